"""How the time of a robust policy grows with the draws, with a stock floor in each of them."""

from __future__ import annotations

from functools import partial
from itertools import product
from typing import Any

import numpy as np

import ocfish as oc
from benchmarks.isolated import solve_alone
from benchmarks.report import Options, Report, Target

EFFORTS: dict[str, dict[str, Any]] = {
    "yearly effort": {"hold": 1},
    "free effort, quadratic cost": {"quadratic_cost": 2.47e-4},
    "free effort, linear cost": {},
}


def sardinella(count: int, aim: str, **options: Any) -> oc.Problem:
    """Ten years, with log-normal draws of r and K."""
    problem = oc.schaefer(
        1.42, 1e6, 1.8e-6, 600, 195, horizon=10, initial=7e5, max_effort=8e5, floor=4.5e5, **options
    )
    values = np.random.default_rng(0).lognormal(np.log([1.42, 1e6]), [0.15, 0.08], (count, 2))
    return oc.robust(problem, [{"r": r, "K": K} for r, K in values], aim)


def run(options: Options) -> Report:
    report = Report()
    for effort, aim in product(list(EFFORTS)[: 1 if options.quick else None], ("mean", "worst")):
        name, seconds = f"{effort}, {aim}", []
        for count in (10, 100):
            found = solve_alone(
                partial(sardinella, count, aim, **EFFORTS[effort]), repeats=options.repeats, search="local"
            )
            report.rows.append(
                {
                    "Model": name,
                    "Draws": count,
                    "Iterations": found.stats.iterations,
                    "Unknowns": found.stats.unknowns,
                    "CPU s": found.seconds,
                    "Peak MB": found.peak,
                }
            )
            if not found.certified:
                report.notes.append(f"{name}, {count} draws: not solved. {found.message}")
            seconds.append(found.seconds if found.certified else np.nan)
        report.targets.append(Target(f"{name}: time, 100 draws / 10", seconds[1] / seconds[0], 15))
    return report
