"""Oulai, Okou and N'Guessan (2025), "Fishery model influenced by global warming with optimal harvesting policy"."""

from __future__ import annotations

import casadi as ca

import ocfish as oc


def warming() -> oc.Problem:
    """Stock and fleet in warming water; the stock must end at its MSY level or above (Oulai et al.)."""
    return _build("warming", constrained=True)


def warming_free() -> oc.Problem:
    """The same with free final states, as the paper's transversality conditions assume."""
    return _build("warming-free", constrained=False)


def _build(name: str, constrained: bool) -> oc.Problem:
    problem = oc.Problem(name, horizon=150, discount=0.05)
    d, b, K, T, T_ref, A = problem.parameters(d=0.3, b=8.314, K=0.3, T=301.925, T_ref=298.25, A=90)
    p, a, alpha, u0, v0 = problem.parameters(p=0.775, a=2.5, alpha=0.35, u0=0.63, v0=0.11)
    u = problem.state("u", initial=u0, lower=0)
    v = problem.state("v", initial=v0, lower=0)
    m1 = problem.control("m1", lower=1, upper=5)
    beta = 1 - d * ca.exp(-A / b * (1 / T - 1 / T_ref))
    catch = problem.output("catch", m1 * u * v / (u + K))
    profit = problem.output("profit", a * (p * catch - v))
    problem.dynamics(u=(beta - u) * u - catch, v=alpha * profit)
    problem.maximize(profit)
    if constrained:
        problem.terminal("stock", u - beta / 2, lower=0)
        problem.terminal("fleet", v, upper=1)
    return problem
