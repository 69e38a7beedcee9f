"""Feedback policies against known answers, and against QuantEcon at equal accuracy."""

from __future__ import annotations

import json
import math
import subprocess
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np

import ocfish as oc
from benchmarks import ROOT, noisy
from benchmarks.peers.contestant import interpreter
from benchmarks.report import Options, Report, Target
from benchmarks.timing import memory, timed

_RACES = {"Brock-Mirman": 1e-6, "Reed": 2e-6, "Brock-Mirman, in logarithms": 1e-6}
"""The accuracy of each race. In the last, QuantEcon is told the coordinate in which the value is linear."""
_FIRST_GRID, _GROWTH, _LARGEST_GRID = 300, 1.2, 4000


class Race(NamedTuple):
    values: list[float]
    seconds: float
    peak: float
    added: float


def run(options: Options) -> Report:
    report = Report()
    for name, known in noisy.KNOWN.items():
        found: list[oc.Policy] = []
        job = _solver(known.build, 1e-6, found)
        seconds = min(timed(job) for _ in range(1 if options.quick else 2))
        policy, (value, control) = found[0], known.errors(found[0])
        row = {"Model": name, "CPU s": seconds, "Nodes": policy.stats.nodes, "Error of the value": value}
        report.rows.append(row | {"Its estimate": policy.error_estimate, "Error of the policy": control})
        if not (value <= min(policy.tol, 10 * policy.error_estimate) and control <= 1e-4):
            report.failures.append(f"{name}: the value errs by {value:.1e} and the policy by {control:.1e}.")
        if name == "Two species":
            report.targets.append(Target("Two species: CPU s", seconds, 5))
    if (python := interpreter("quantecon", options.pythons)) is None:
        report.notes.append("quantecon: skipped, as it is not installed. Add `--install quantecon`.")
    else:
        for name in _RACES:
            _race(report, name, python)
    return report


def _solver(build: Callable[[], oc.Problem], tol: float, found: list[oc.Policy]) -> Callable[[], None]:
    return lambda: found.append(oc.feedback(build(), tol))


def _race(report: Report, name: str, python: Path) -> None:
    accuracy, model = _RACES[name], name.partition(",")[0]
    known = noisy.KNOWN[model]

    def error(race: Race) -> float:
        return float(np.abs(np.array(race.values) / known.values - 1).max())

    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        ours = pool.submit(_own, model, accuracy).result()
    count = float(_FIRST_GRID)
    while True:
        command = [python, "-m", "benchmarks.peers.with_quantecon", name, int(count), *known.states[:, 0]]
        output = subprocess.run(list(map(str, command)), cwd=ROOT, check=True, capture_output=True).stdout
        reply = json.loads(output)
        version, theirs = reply.pop("version"), Race(**reply)
        if error(theirs) <= accuracy or count * _GROWTH > _LARGEST_GRID:
            break
        count *= _GROWTH
    rows = [("ocfish", ours)] * (name == model) + [(f"QuantEcon {version}, {int(count):,} stocks", theirs)]
    for tool, found in rows:
        row = {"Model": name, "Tool": tool, "Error": error(found), "CPU s": found.seconds}
        report.details.append(row | {"Peak MB": found.peak, "Of which the solve": found.added})
    if name == model:
        ratio = theirs.seconds / ours.seconds if error(ours) <= accuracy else math.nan
        report.targets.append(Target(f"{name}: QuantEcon / ocfish", ratio, 5, at_least=True))
    if name == "Reed":
        report.targets.append(Target("Reed: peak memory, ocfish / QuantEcon", ours.peak / theirs.peak, 0.2))


def _own(name: str, accuracy: float) -> Race:
    known, found = noisy.KNOWN[name], list[oc.Policy]()
    oc.feedback(noisy.reed(steps=1))  # the libraries load here, outside the timing
    loaded = memory("VmRSS")
    seconds = min(timed(_solver(known.build, accuracy, found)) for _ in range(3))
    values = found[0].value(**{found[0].problem.states[0].name: known.states[:, 0]})
    return Race(values.tolist(), seconds, memory("VmHWM"), memory("VmHWM") - loaded)
