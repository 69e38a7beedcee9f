"""Models of real size against bare single shooting and Opti, and how a discrete one grows."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import ocfish as oc
from benchmarks import models
from benchmarks.cases import CASES
from benchmarks.isolated import solve_alone
from benchmarks.peers.large import by_opti, by_shooting
from benchmarks.report import Options, Report, Target
from benchmarks.timing import least, timed


class Race(NamedTuple):
    build: Callable[[], oc.Problem]
    limit: float
    """On the time of ocfish over that of shooting."""
    substeps: int = 0
    """Of shooting in continuous time: enough to keep its explicit steps stable."""
    ftol: float = 1e-15


RACES = {
    "age_patches": Race(CASES["age_patches"].build, 5),
    "ages, discrete": Race(partial(models.ages, True), 5),
    "size_spectrum": Race(CASES["size_spectrum"].build, 1, 24, 1e-10),
    "neubert_reserve": Race(CASES["neubert_reserve"].build, 5, 6, 1e-10),
}
_SIZES = (50, 100), (500, 100), (50, 10)
"""Classes and years: the base, ten times the states, and a tenth of the steps."""
_TOL = 1e-6


def run(options: Options) -> Report:
    report = Report()
    for name, race in list(RACES.items())[: 1 if options.quick else None]:
        _race(report, name, race, options)
    base, wide, short = (
        solve_alone(partial(models.ages, True, *size), repeats=options.repeats, search="local")
        for size in _SIZES
    )
    for (classes, years), found in zip(_SIZES, (base, wide, short), strict=True):
        report.details.append(
            {"Age classes": classes, "Years": years, "CPU s": found.seconds, "Peak MB": found.peak}
        )
        if not found.certified:
            report.failures.append(f"{classes} classes over {years} years are not solved. {found.message}")
    report.targets += [
        Target("500 classes: peak GB", wide.peak / 1000, 1),
        Target("ten times the states: time", wide.seconds / base.seconds, 30),
        Target("ten times the steps: time", base.seconds / short.seconds, 15),
    ]
    return report


def _race(report: Report, name: str, race: Race, options: Options) -> None:
    best = oc.solve(race.build(), search="local").objective
    reached: dict[str, float] = {}

    def trial(tool: str, job: Callable[[], float]) -> Callable[[], float]:
        return partial(timed, lambda: reached.update({tool: job()}))

    own, shooting = least(
        [
            trial("ocfish", lambda: oc.solve(race.build(), search="local").objective),
            trial("shooting", partial(by_shooting, race.build, best, race.substeps, race.ftol)),
        ],
        min(options.repeats, 2) if race.substeps else options.repeats,
    )
    row = {"Model": name, "ocfish s": own, "Shooting s": shooting}
    row["Shooting's gap"] = abs(reached["shooting"] / best - 1)
    for solver in () if race.substeps or options.quick else ("ipopt", "fatrop"):
        row[f"Opti, {solver} s"] = trial(solver, partial(by_opti, race.build, best, solver))()
    report.rows.append(row)
    report.targets.append(Target(f"{name}: ocfish / shooting", own / shooting, race.limit))
    for tool, objective in reached.items() if not race.substeps else ():
        if not math.isclose(objective, best, rel_tol=_TOL):
            report.failures.append(f"{name}: {tool} reaches {objective:.10g}, and ocfish {best:.10g}.")
