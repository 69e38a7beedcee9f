"""What the search for better optima costs, and whether it finds the global one on both sides of a
threshold."""

from __future__ import annotations

from functools import partial
from itertools import product

import numpy as np

import ocfish as oc
from benchmarks.cases import CASES
from benchmarks.report import METHODS, Options, Report, Target
from benchmarks.timing import least, timed

CATALOGUE = (
    "tac",
    "clark",
    "lotka-volterra",
    "warming",
    "warming-free",
    "food-chain",
    "food-chain-profit",
    "two-zone",
)
THRESHOLDS = {"shallow_lake": np.linspace(0.5, 1.5, 21), "allee": np.linspace(101_000, 135_000, 18)}
"""Initial states on both sides of the Skiba point."""
_DEAREST = 4


def _seconds(name: str, method: str, search: str) -> float:
    return timed(lambda: oc.solve(oc.problems.get(name), method, search=search))


def _best_of_both_sides(problem: oc.Problem, control: oc.Solution) -> float:
    """Without the search: from no use of the control, and from more than the answer ever takes."""
    name = control.problem.controls[0].name
    found = []
    for guess in (0.02 * control[name].mean(), 4 * control[name].max()):
        try:
            found.append(oc.solve(problem, guess={name: guess}).objective)
        except oc.NotConverged:
            continue
    return max(found, default=-np.inf)


def run(options: Options) -> Report:
    report = Report()
    for name in CATALOGUE[: 2 if options.quick else None]:
        row = {"Problem": name, "Optimality": oc.solve(oc.problems.get(name)).optimality}
        for method in METHODS:
            local, auto = least(
                [partial(_seconds, name, method, s) for s in ("local", "auto")], options.repeats
            )
            row |= {f"{method}, local s": local, f"{method}, auto / local": auto / local}
        report.rows.append(row)
    for method in METHODS:
        dearest = max(row[f"{method}, auto / local"] for row in report.rows)
        report.targets.append(Target(f"{method}: largest auto / local", dearest, _DEAREST))
    for (name, starts), method in product(THRESHOLDS.items(), METHODS):
        shown, starts = 0, starts[:: 10 if options.quick else 1].tolist()
        for x0 in starts:
            problem = CASES[name].build(x0=x0)
            best = oc.solve(problem, method)
            shown += best.optimality == "global"
            if _best_of_both_sides(problem, best) > best.objective + 2 * best.tol * abs(best.objective):
                report.failures.append(f"{method} returns a lesser optimum of {name} from {x0:g}.")
        report.targets.append(
            Target(f"{method}: starts of {name} shown global", shown, len(starts), at_least=True)
        )
    return report
