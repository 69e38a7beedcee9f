"""Oulai, Okou and N'Guessan (2025), "Fishery model influenced by global warming with optimal
harvesting policy".

After the models come the optimality conditions of Proposition 7.4, derived by hand. The solvers never
use them. They are in current value: `costates`, for u and v, are the paper's gammas times exp(discount t).
"""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

import ocfish as oc
from ocfish.arrays import Array

Pair = tuple[Array, Array]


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


def growth_rate(problem: oc.Problem) -> float:
    """The paper's beta: the stock's growth rate, net of deaths at temperature T."""
    d, A, b, T, T_ref = (problem.values[name] for name in ("d", "A", "b", "T", "T_ref"))
    return 1 - d * math.exp(-A / b * (1 / T - 1 / T_ref))


def adjoint(problem: oc.Problem, states: Pair, m1: Array, costates: Pair) -> Pair:
    """The costates' rates of change. They end at 0 in `warming-free`."""
    K, a, alpha = (problem.values[name] for name in ("K", "a", "alpha"))
    (u, v), (stock, fleet), phi = states, costates, _phi(problem, costates)
    by_u = stock * (growth_rate(problem) - 2 * u) + phi * m1 * K * v / (u + K) ** 2
    by_v = phi * m1 * u / (u + K) - a * (1 + alpha * fleet)
    return problem.discount * stock - by_u, problem.discount * fleet - by_v


def switching(problem: oc.Problem, states: Pair, costates: Pair) -> Array:
    """dH/dm1, which has the sign of the paper's phi."""
    u, v = states
    return _phi(problem, costates) * u * v / (u + problem.values["K"])


def control_law(problem: oc.Problem, costates: Pair) -> Array:
    """The bound at which H is largest. Where phi stays at 0, `singular_control` applies instead."""
    return np.where(_phi(problem, costates) > 0, 5.0, 1.0)


def singular_control(problem: oc.Problem, states: Pair) -> Array:
    """The control that keeps phi at 0, which the paper leaves open.

    Differentiating phi = 0 twice gives u' = (beta + alpha a - 2 u) (2 u - beta + discount) / 2,
    which rests at the golden rule u = (beta - discount) / 2.
    """
    K, a, alpha = (problem.values[name] for name in ("K", "a", "alpha"))
    (u, v), beta = states, growth_rate(problem)
    drift = (beta + alpha * a - 2 * u) * (2 * u - beta + problem.discount) / 2
    return ((beta - u) * u - drift) * (u + K) / (u * v)


def _phi(problem: oc.Problem, costates: Pair) -> Array:
    a, p, alpha = (problem.values[name] for name in ("a", "p", "alpha"))
    return a * p * (1 + alpha * costates[1]) - costates[0]
