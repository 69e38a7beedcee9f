"""M. Ibrahim, "Numerical simulation and optimal fishing effort for a fishery with total allowable catch"."""

from __future__ import annotations

import ocfish as oc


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
