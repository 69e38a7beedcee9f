"""The sweep against the direct method on each paper's problem, at default tolerances."""

from __future__ import annotations

import math
from functools import partial

import ocfish as oc
from benchmarks.report import Options, Report, Target
from benchmarks.timing import least, timed

# The models of the paper on delays have no control.
PAPERS = ("tac", "warming", "warming-free", "food-chain", "food-chain-profit", "two-zone", "two-zone-full")
_PATIENCE = 20


def _trial(name: str, method: str, unsolved: dict[str, str]) -> float:
    if method not in unsolved:
        try:
            return timed(
                lambda: oc.solve(oc.problems.get(name), method, time_limit=_PATIENCE, search="local")
            )
        except oc.NotConverged as error:
            unsolved[method] = str(error)
    return math.nan


def run(options: Options) -> Report:
    report = Report()
    for name in PAPERS[:1] if options.quick else PAPERS:
        unsolved: dict[str, str] = {}
        trials = [partial(_trial, name, method, unsolved) for method in ("direct", "sweep")]
        direct, sweep = least(trials, min(options.repeats, 3))
        report.rows.append({"Problem": name, "Direct s": direct, "Sweep s": sweep})
        report.targets.append(Target(f"{name}: sweep / direct", sweep / direct, 10))
        report.notes += [f"{name} by {method}: not solved. {why}" for method, why in unsolved.items()]
    return report
