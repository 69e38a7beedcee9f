"""M. Ibrahim, "Numerical simulation and optimal fishing effort for a fishery with total allowable catch".

After the models come the optimality conditions, derived by hand, in current value. The solvers never
use them. `costate` is the paper's lambda1, and `rent` is its -lambda2: the quota's shadow price times
exp(discount t), or 0 without a quota.
"""

from __future__ import annotations

import numpy as np

import ocfish as oc
from ocfish.arrays import Array


def tac() -> oc.Problem:
    """Ghana's sardinella under a yearly quota, with a quadratic cost of effort (Ibrahim)."""
    problem = oc.Problem("tac", horizon=1, discount=0.15)
    catch = _sardinella(problem, c2=2.47e-4, x0=750_000)
    problem.integral("quota", catch, equal=problem.parameter("B", 355_000))
    return problem


def clark() -> oc.Problem:
    """The same stock with a linear cost and no quota: Clark's most rapid approach."""
    problem = oc.Problem("clark", horizon=10, discount=0.15)
    _sardinella(problem, c2=0, x0=250_000)
    return problem


def _sardinella(problem: oc.Problem, **own: float) -> object:
    r, K, q, p, c1 = problem.parameters(r=1.42, K=1e6, q=1.8e-6, p=600, c1=195)
    c2, E_max, x0 = problem.parameters(c2=own["c2"], E_max=800_000, x0=own["x0"])
    x = problem.state("x", initial=x0, lower=0, unit="t")
    E = problem.control("E", lower=0, upper=E_max, unit="trips")
    catch = problem.output("catch", q * E * x, unit="t/yr")
    problem.dynamics(x=r * x * (1 - x / K) - catch)
    problem.maximize(p * catch - c1 * E - c2 / 2 * E**2)
    return catch


def adjoint(problem: oc.Problem, x: Array, E: Array, costate: Array, rent: Array) -> Array:
    """The costate's rate of change, equation (3.1). The costate ends at 0."""
    r, K, q, p = (problem.values[name] for name in ("r", "K", "q", "p"))
    return (problem.discount - r + 2 * r * x / K) * costate - (p - costate - rent) * q * E


def switching(problem: oc.Problem, x: Array, E: Array, costate: Array, rent: Array) -> Array:
    """dH/dE: what one more trip earns, net of the fish and the quota that it uses up."""
    q, p, c1, c2 = (problem.values[name] for name in ("q", "p", "c1", "c2"))
    return (p - costate - rent) * q * x - c1 - c2 * E


def control_law(problem: oc.Problem, x: Array, costate: Array, rent: Array) -> Array:
    """The effort that maximises H when c2 > 0, equation (3.5)."""
    margin = switching(problem, x, np.zeros_like(x), costate, rent)
    return np.clip(margin / problem.values["c2"], 0, problem.values["E_max"])


def golden_rule(problem: oc.Problem) -> tuple[float, float]:
    """The stock and effort on the singular arc of `clark`, where c2 = 0 and dH/dE stays at 0."""
    r, K, q, p, c1 = (problem.values[name] for name in ("r", "K", "q", "p", "c1"))
    break_even, impatience = c1 / (p * q * K), problem.discount / r
    b = 1 + break_even - impatience
    x = K / 4 * (b + (b**2 + 8 * break_even * impatience) ** 0.5)
    return x, r / q * (1 - x / K)
