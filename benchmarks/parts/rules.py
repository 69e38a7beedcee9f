"""What 1,000 replicates of 50 years cost, in single simulations of the same model and rule."""

from __future__ import annotations

from functools import partial
from typing import Any

import casadi as ca
import numpy as np

import ocfish as oc
from benchmarks.report import Options, Report, Target
from benchmarks.timing import least, timed

YEARS, REPLICATES = 50, 1_000
MOST_SIMULATIONS = 20


def reed(steps: float) -> tuple[oc.Problem, ca.SX]:
    problem = oc.Problem("Reed", steps=steps, discount=0.05)
    x = problem.state("x", initial=0.5, lower=0)
    h = problem.control("h", lower=0, upper=x)
    problem.dynamics(x=ca.exp(0.3 * problem.noise("e") - 0.045) * 2 * (x - h) / (1 + x - h))
    problem.maximize(h)
    return problem, x


def logistic(horizon: float) -> tuple[oc.Problem, ca.SX]:
    problem = oc.Problem("stochastic logistic", horizon=horizon, discount=0.05)
    x, q = problem.state("x", initial=0.5, lower=0), problem.control("q", lower=0)
    problem.dynamics(x=0.5 * x * (1 - x) - q)
    problem.diffusion(x=0.3 * x)
    problem.maximize(-1 / q - 0.2 * q / x**2)
    return problem, x


def ages() -> tuple[oc.Problem, ca.SX]:
    """Twenty classes, with lognormal recruitment."""
    problem = oc.Problem("20 ages", steps=YEARS, discount=0.05)
    age = np.arange(20)
    N, F = problem.state("N", initial=np.exp(-0.3 * age), lower=0), problem.control("F", lower=0)
    weight, selected = (1 - np.exp(-0.2 * (age + 1))) ** 3, np.minimum(age / 4, 1)
    ssb, caught = problem.output("ssb", (weight * selected) @ N), N * (1 - np.exp(-selected * F))
    recruits = ca.exp(0.5 * problem.noise("e") - 0.125) * 1.2 * ssb / (0.1 + ssb)
    problem.dynamics(N=[recruits, (0.8 * (N - caught))[:-1]])
    problem.path("floor", ssb, lower=0.2)
    problem.maximize(problem.output("catch", weight @ caught))
    return problem, ssb


def cases(quick: bool) -> list[tuple[oc.Problem, str, Any]]:
    problem, x = reed(YEARS)
    problem.path("floor", x, lower=0.3)
    found = [
        (problem, "expression", {"h": ca.fmax(x - 0.38, 0)}),
        (problem, "Policy", oc.feedback(reed(np.inf)[0])),
        (problem, "NumPy function", {"h": lambda t, state: np.maximum(state["x"] - 0.38, 0)}),
        (problem, "Python function", {"h": lambda t, state: max(state["x"] - 0.38, 0)}),
    ]
    if quick:
        return found
    (diffusion, x), (structured, ssb) = logistic(YEARS), ages()
    return [
        *found,
        (diffusion, "expression", {"q": 0.23 * x}),
        (diffusion, "Policy", oc.feedback(logistic(np.inf)[0], 1e-5)),
        (structured, "expression", {"F": 0.25 * ca.fmin(1, ssb / 0.3)}),
    ]


def run(options: Options) -> Report:
    report = Report()
    for problem, kind, rule in cases(options.quick):
        jobs = (
            partial(oc.simulate, problem, rule, seed=0),
            partial(oc.evaluate, problem, {kind: rule}, REPLICATES),
        )
        single, many = least([partial(timed, job) for job in jobs], options.repeats)
        report.rows.append(
            {
                "Model": problem.name,
                "Rule": kind,
                "simulate, s": single,
                "evaluate, s": many,
                "Ratio": many / single,
            }
        )
        if "function" not in kind:
            name = f"{problem.name}, {kind}: {REPLICATES:,} replicates / one simulation"
            report.targets.append(Target(name, many / single, MOST_SIMULATIONS))
    return report
