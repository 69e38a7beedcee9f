"""Solving again from the last solution, after one parameter has moved by 5%."""

from __future__ import annotations

from functools import partial

import ocfish as oc
from benchmarks.report import Options, Report, Target
from benchmarks.timing import least, timed

CHANGES = {"tac": "B", "clark": "p", "lotka-volterra": "c1", "warming-free": "p", "food-chain": "r"}


def _first(name: str) -> float:
    return timed(lambda: oc.solve(oc.problems.get(name), search="local"))


def _again(name: str, values: dict[str, float], objectives: list[float]) -> float:
    # A new first solve each time, so that nothing is left from an earlier solve with the new value.
    problem = oc.problems.get(name)
    last = oc.solve(problem)
    return timed(lambda: objectives.append(oc.solve(problem.with_values(**values), guess=last).objective))


def run(options: Options) -> Report:
    report = Report()
    for name, parameter in list(CHANGES.items())[: 1 if options.quick else None]:
        values = {parameter: 1.05 * oc.problems.get(name).values[parameter]}
        warm: list[float] = []
        first, again = least(
            [partial(_first, name), partial(_again, name, values, warm)], 8 * options.repeats
        )
        gap = abs(warm[-1] / oc.solve(oc.problems.get(name, **values)).objective - 1)
        report.rows.append(
            {"Problem": name, "Moved": parameter, "First s": first, "Again s": again, "Gap to cold": gap}
        )
        report.targets.append(Target(f"{name}: first / again", first / again, 3, at_least=True))
        if gap > 2e-6:
            report.failures.append(f"{name}: the answers with and without the guess differ by {gap:.1e}.")
    return report
