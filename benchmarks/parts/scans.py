"""A scan of `tac` against separate solves, on one core and on two, and its memory when streamed."""

from __future__ import annotations

import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import ocfish as oc
from benchmarks.report import Options, Report, Target
from benchmarks.timing import ONE_THREAD, cpu_seconds

_RANGES = {"r": (1.2, 1.6), "x0": (600_000, 900_000), "B": (300_000, 400_000)}
_TOL = 1e-6
_PEAK = """
import sys
from pathlib import Path
from ocfish.cli import main
status, memory = main(sys.argv[1:]), Path("/proc/self/status")
print(memory.read_text().split("VmHWM:")[1].split()[0] if memory.exists() else "nan")
sys.exit(status)
"""


def _cases(count: int) -> list[dict[str, float]]:
    random = np.random.default_rng(0)
    return [{name: random.uniform(*span) for name, span in _RANGES.items()} for _ in range(count)]


def _measured(job: Callable[[], list[float]]) -> tuple[float, float, np.ndarray]:
    """Wall seconds, CPU seconds and objectives."""
    wall, cpu = time.perf_counter(), cpu_seconds()
    objectives = np.array(job())
    return time.perf_counter() - wall, cpu_seconds() - cpu, objectives


def _separate(cases: list[dict[str, float]], search: str = "auto") -> list[float]:
    return [oc.solve(oc.problems.get("tac", **case), tol=_TOL, search=search).objective for case in cases]


def _scanned(cases: list[dict[str, float]], workers: int, search: str = "auto") -> list[float]:
    rows = oc.scan(oc.problems.get("tac"), cases, workers=workers, tol=_TOL, search=search)
    return [row.solution.objective if row.solution else math.nan for row in rows]


def _peak(count: int) -> float:
    """In MB, of the command in a new process that solves every case itself."""
    with tempfile.TemporaryDirectory() as folder:
        lines = [",".join(_RANGES), *(",".join(map(repr, case.values())) for case in _cases(count))]
        (table := Path(folder, "cases.csv")).write_text("\n".join(lines), encoding="utf-8")
        command = [sys.executable, "-c", _PEAK, "scan", "tac", str(table), "--workers", "1", "--out", folder]
        done = subprocess.run(command, env=os.environ | ONE_THREAD, capture_output=True, text=True)
    return float(done.stdout.split()[-1]) * 1024 / 1e6 if done.returncode == 0 else math.nan


def run(options: Options) -> Report:
    report, cases = Report(), _cases(200 if options.quick else 1000)
    oc.solve(oc.problems.get("tac"))  # loads the libraries

    jobs = {
        "separate solves": partial(_separate, cases),
        "scan, one process": partial(_scanned, cases, 1),
        "scan, two processes": partial(_scanned, cases, 2),
        "separate solves, local": partial(_separate, cases, "local"),
        "scan, one process, local": partial(_scanned, cases, 1, "local"),
    }
    walls, cpus, (expected, first, second, *_) = zip(*map(_measured, jobs.values()), strict=True)
    for name, wall, cpu in zip(jobs, walls, cpus, strict=True):
        report.rows.append({"Run": name, "Cases": len(cases), "Wall s": wall, "CPU s": cpu})
    small, large = _peak(len(cases) // 10), _peak(len(cases))
    report.rows.append({"Run": "command", "Cases": len(cases) // 10, "Peak MB": small})
    report.rows.append({"Run": "command", "Cases": len(cases), "Peak MB": large})
    report.targets += [
        Target("separate / scan, CPU time", cpus[0] / cpus[1], 2, at_least=True),
        Target("separate / scan, CPU time, local", cpus[3] / cpus[4], 3, at_least=True),
        Target("one process / two, wall time", walls[1] / walls[2], 1.6, at_least=True),
        Target("peak memory, ten times the cases", large / small, 1.05),
    ]
    gap = float(np.abs(first / expected - 1).max())
    report.notes.append(f"The largest relative gap to a separate solve is {gap:.1e}.")
    if not gap <= _TOL:
        report.failures.append(f"The scan differs from separate solves by {gap:.1e}.")
    if not np.array_equal(first, second):
        report.failures.append("The answers depend on the number of processes.")
    return report
