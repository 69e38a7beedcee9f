"""Chouayakh, Rachik, Satori, El Bekkali and Elmouki (2019), "Stability of fixed points for a discrete
grazer-predator model and optimal controls for the environmental sustainability and bioeconomy".

The paper gives no initial state, weights or discount rate. Those here are assumed.

After the models come the optimality conditions, derived by hand, in current value. The solvers never
use them. `states` is (v, x, y) at a step, and `ahead` holds their costates at the next step.
"""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

import ocfish as oc
from ocfish.arrays import Array

Columns = tuple[Array, ...]


def food_chain() -> oc.Problem:
    """Vegetation, grazers and predators in discrete time, with weighted catches (Chouayakh et al.)."""
    problem = oc.Problem("food-chain", steps=30)
    e1, e2, h1, h2 = _chain(problem, r=0.2, q1=0.02, q2=0.002)
    a0, b1, A, B = problem.parameters(a0=0.01, b1=0.99, A=0.001, B=0.001)
    problem.maximize(a0 * h1 + b1 * h2 - A * e1**2 - B * e2**2)
    return problem


def food_chain_profit() -> oc.Problem:
    """The same chain fished for discounted profit."""
    problem = oc.Problem("food-chain-profit", steps=30, discount=0.05)
    e1, e2, h1, h2 = _chain(problem, r=0.6, q1=0.002, q2=0.02)
    p1, p2, c1, c2 = problem.parameters(p1=100, p2=600, c1=5, c2=6)
    problem.maximize(p1 * h1 + p2 * h2 - c1 * e1 - c2 * e2)
    return problem


def _chain(problem: oc.Problem, **own: float) -> tuple[ca.SX, ...]:
    r, K, m, m1, m2 = problem.parameters(r=own["r"], K=10, m=1e-7, m1=1e-4, m2=1e-5)
    alpha, beta, gamma, delta = problem.parameters(alpha=0.1, beta=0.001, gamma=1, delta=0.02)
    q1, q2, v0, x0, y0 = problem.parameters(q1=own["q1"], q2=own["q2"], v0=4, x0=1, y0=1)
    v = problem.state("v", initial=v0, lower=0, unit="g/m²")
    x = problem.state("x", initial=x0, lower=0, unit="g/m²")
    y = problem.state("y", initial=y0, lower=0, unit="g/m²")
    e1 = problem.control("e1", lower=0, upper=1)
    e2 = problem.control("e2", lower=0, upper=1)
    h1 = problem.output("h1", q1 * e1 * x, unit="g/m²/day")
    h2 = problem.output("h2", q2 * e2 * y, unit="g/m²/day")
    problem.dynamics(
        v=v + r * v * (1 - v / K) - gamma * x * v - m * v,
        x=x + delta * x * v - alpha * x * y - m1 * x - h1,
        y=y + beta * x * y - m2 * y - h2,
    )
    return e1, e2, h1, h2


def adjoint(problem: oc.Problem, states: Columns, controls: Columns, ahead: Columns) -> Columns:
    """The costates at this step, psi[k] = dH/d(state). They end at 0.

    The paper prints psi[k+1] - psi[k] = -dH/d(state), which counts psi[k+1] twice, as H holds the whole map.
    """
    r, K, m, m1, m2 = (problem.values[name] for name in ("r", "K", "m", "m1", "m2"))
    alpha, beta, gamma, delta = (problem.values[name] for name in ("alpha", "beta", "gamma", "delta"))
    (v, x, y), (e1, e2), (gain1, gain2) = states, controls, _gains(problem, ahead)
    psi1, psi2, psi3 = (math.exp(-problem.discount) * psi for psi in ahead)
    return (
        psi1 * (1 + r - 2 * r * v / K - gamma * x - m) + psi2 * delta * x,
        gain1 * e1 - psi1 * gamma * v + psi2 * (1 + delta * v - alpha * y - m1) + psi3 * beta * y,
        gain2 * e2 - psi2 * alpha * x + psi3 * (1 + beta * x - m2),
    )


def switching(problem: oc.Problem, states: Columns, controls: Columns, ahead: Columns) -> Columns:
    """dH/de1 and dH/de2."""
    values, (_, x, y), (e1, e2), (gain1, gain2) = problem.values, states, controls, _gains(problem, ahead)
    if "A" in values:
        return gain1 * x - 2 * values["A"] * e1, gain2 * y - 2 * values["B"] * e2
    return gain1 * x - values["c1"], gain2 * y - values["c2"]


def control_law(problem: oc.Problem, states: Columns, ahead: Columns) -> Columns:
    """The efforts that maximise H: equations (12) and (13), or (23) for profit, off any singular step."""
    values, idle = problem.values, np.zeros_like(states[0])
    first, second = switching(problem, states, (idle, idle), ahead)
    if "A" in values:
        return np.clip(first / (2 * values["A"]), 0, 1), np.clip(second / (2 * values["B"]), 0, 1)
    return np.where(first > 0, 1.0, 0.0), np.where(second > 0, 1.0, 0.0)


def _gains(problem: oc.Problem, ahead: Columns) -> Columns:
    """For grazers and predators: catchability times the worth of a unit caught rather than left."""
    values, factor = problem.values, math.exp(-problem.discount)
    worth = (values["a0"], values["b1"]) if "A" in values else (values["p1"], values["p2"])
    return values["q1"] * (worth[0] - factor * ahead[1]), values["q2"] * (worth[1] - factor * ahead[2])
