"""Problems past the size limits must be refused at once, and before any large allocation."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import ocfish as oc
from benchmarks import models
from benchmarks.isolated import solve_alone
from benchmarks.report import Options, Report, Target


def _many_holds() -> oc.Problem:
    problem = oc.Problem("held", horizon=1e9)
    x, u = problem.state("x", initial=0.5), problem.control("u", lower=0, upper=1, hold=1)
    problem.dynamics(x=x * (1 - x - u))
    problem.maximize(u * x)
    return problem


def _many_quotas() -> oc.Problem:
    problem = oc.Problem("quotas", horizon=1e9)
    x, u = problem.state("x", initial=0.5), problem.control("u", lower=0, upper=1)
    problem.dynamics(x=x * (1 - x - u))
    problem.maximize(u * x)
    problem.integral("quota", u * x, upper=0.2, per=1)
    return problem


TOO_LARGE: dict[str, Callable[[], oc.Problem]] = {
    "a billion steps": partial(models.monthly, 10**9),
    "a billion periods of a held control": _many_holds,
    "a billion quotas": _many_quotas,
    "a million patches": partial(models.patches, 10**6),
    "50 classes over 100,000 steps": partial(models.ages, True, years=100_000),
}


def run(options: Options) -> Report:
    report, seconds, added = Report(), [], []
    for name, build in list(TOO_LARGE.items())[: 1 if options.quick else None]:
        found = solve_alone(build, limit=5)
        report.rows.append(
            {"Problem": name, "Raises": found.raised, "CPU s": found.seconds, "Added MB": found.added}
        )
        if found.raised == "ModelError":
            seconds.append(found.seconds)
            added.append(found.added)
        else:
            report.failures.append(f"{name}: not refused. {found.message}")
    if not report.failures:
        report.targets += [
            Target("slowest refusal, s", max(seconds), 1),
            Target("most added MB", max(added), 50),
        ]
    return report
