"""How time and memory grow with the horizon, the steps and the states, at default settings."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import ocfish as oc
from benchmarks import models
from benchmarks.isolated import Run, solve_alone
from benchmarks.report import Options, Report, Target

TENFOLD: dict[str, tuple[Callable[[int], oc.Problem], int, str]] = {
    "seasonal, quadratic cost": (models.seasonal, 10, "years"),
    "seasonal, linear cost": (partial(models.seasonal, crowding=0), 5, "years"),
    "monthly": (models.monthly, 240, "steps"),
    "chain": (models.patches, 2, "patches"),
}
_LEAST_MB = 1.0
"""A small solve fits in pages that the allocator already holds, and would seem to need nothing."""


def run(options: Options) -> Report:
    report = Report()

    def measure(name: str, size: str, build: Callable[[], oc.Problem]) -> Run:
        found = solve_alone(build, repeats=options.repeats, search="local")
        report.rows.append(
            {
                "Model": name,
                "Size": size,
                "Iterations": found.stats.iterations,
                "Unknowns": found.stats.unknowns,
                "CPU s": found.seconds,
                "Added MB": found.added,
                "Peak MB": found.peak,
            }
        )
        if not found.certified:
            crashed = found.raised == "ChildProcessError"
            (report.failures if crashed else report.notes).append(
                f"{name}, {size}: not solved. {found.message}"
            )
        return found if found.certified else Run()

    for name, (build, size, unit) in list(TENFOLD.items())[: 1 if options.quick else None]:
        small, large = (measure(name, f"{n} {unit}", partial(build, n)) for n in (size, 10 * size))
        memory = math.nan if math.isnan(small.added) else large.added / max(small.added, _LEAST_MB)
        report.targets.append(Target(f"{name}: time, large / small", large.seconds / small.seconds, 15))
        report.targets.append(Target(f"{name}: added memory, large / small", memory, 15))
    for kind in ("discrete",) if options.quick else ("discrete", "continuous"):
        found = measure(f"ages, {kind}", "50 classes, 100 years", partial(models.ages, kind == "discrete"))
        report.targets.append(Target(f"ages, {kind}: peak GB", found.peak / 1000, 1))
    return report
