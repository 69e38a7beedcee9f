"""What `import ocfish` costs, and what the command line imports."""

from __future__ import annotations

import subprocess
import sys
from functools import partial

from benchmarks.report import Options, Report, Target
from benchmarks.timing import least


def _python(*arguments: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)


def _import_seconds(package: str) -> float:
    code = f"from time import process_time as now; began = now(); import {package}; print(now() - began)"
    return float(_python("-c", code).stdout)


def run(options: Options) -> Report:
    packages = ("casadi", "ocfish")
    seconds = least([partial(_import_seconds, package) for package in packages], 2 * options.repeats)
    report = Report([{"Import": name, "CPU s": s} for name, s in zip(packages, seconds, strict=True)])
    report.targets.append(Target("import ocfish / import casadi", seconds[1] / seconds[0], 2))
    log = _python("-X", "importtime", "-m", "ocfish", "solve", "tac", "--json").stderr
    imported = [line.rpartition("|")[2].strip().partition(".")[0] for line in log.splitlines()]
    if "casadi" not in imported:
        report.failures.append("The log of imports could not be read.")
    for package in ("matplotlib", "scipy"):  # the direct method uses no part of SciPy
        name = f"modules of {package} imported by `ocfish solve tac --json`"
        report.targets.append(Target(name, imported.count(package), 0))
    return report
