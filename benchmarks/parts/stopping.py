"""How soon a solve returns after its time limit, and after Ctrl-C."""

from __future__ import annotations

import signal
import subprocess
import sys
from itertools import product

from benchmarks import ROOT
from benchmarks.report import METHODS, Options, Report, Target

MODELS = {
    "400 coupled stocks": "models.coupled(400)",
    "400 patches in a row": "models.patches(400)",
    "algal_bacterial": "CASES['algal_bacterial'].build()",
    "cubic_thrust": "CASES['cubic_thrust'].build()",
}
_AFTER = (1, 4)
"""Seconds: while a large model is still being differentiated, and later."""
_PROMPT = 2
_SCRIPT = """
import os, signal, threading, time
import ocfish as oc
from benchmarks import models
from benchmarks.cases import CASES
problem, began = {model}, time.monotonic()
if {interrupt}:
    threading.Timer({after}, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    oc.solve(problem, "{method}", time_limit=None if {interrupt} else {after})
except (oc.OcfishError, KeyboardInterrupt):
    pass
print(max(time.monotonic() - began - {after}, 0), flush=True)
os._exit(0)
"""


def _overrun(model: str, method: str, after: float, interrupt: bool) -> float:
    script = _SCRIPT.format(model=model, method=method, after=after, interrupt=interrupt)
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT, check=True
    )
    return float(done.stdout)


def run(options: Options) -> Report:
    report, kinds = Report(), {"Past the time limit, s": False}
    if hasattr(signal, "SIGALRM"):  # elsewhere os.kill ends the process
        kinds["Past Ctrl-C, s"] = True
    for (name, model), method in product(list(MODELS.items())[: 1 if options.quick else None], METHODS):
        late = {
            kind: max(_overrun(model, method, after, flag) for after in _AFTER)
            for kind, flag in kinds.items()
        }
        report.rows.append({"Problem": name, "Method": method} | late)
    report.targets += [Target(kind, max(row[kind] for row in report.rows), _PROMPT) for kind in kinds]
    return report
