"""Noisy models with closed forms, and their policies written out by hand."""

import math
from dataclasses import replace

import casadi as ca
import numpy as np

import ocfish as oc
from ocfish.model import freeze
from ocfish.results.describe import describe
from ocfish.results.panels import Axis, Table, grid_points
from ocfish.results.policy import Band, Snapshot

ESCAPEMENT, REED_ABOVE = 0.3833363986, 2.853268041854
"""Reed's optimal escapement, and what the value adds to a stock above it."""
LOGISTIC_RATE, LOGISTIC_VALUE = 0.22761676792, -229.2182316804


def symbols(problem):
    spec = problem._spec
    return {v.name: v.symbol for v in (*spec.states, *spec.controls)} | dict(spec.parameters)


def reed(steps=math.inf, floor=0.3):
    problem = oc.Problem("reed", steps=steps, discount=-math.log(0.95))
    sigma, growth = problem.parameters(sigma=0.3, growth=2)
    x = problem.state("x", initial=0.5, lower=0)
    h = problem.control("h", lower=0, upper=x)
    left = x - problem.output("catch", h)
    problem.dynamics(x=ca.exp(sigma * problem.noise("e") - sigma**2 / 2) * growth * left / (1 + left))
    if floor:
        problem.path("floor", x, lower=floor)
    problem.maximize(h)
    return problem


def logistic(horizon=math.inf):
    problem = oc.Problem("logistic", horizon=horizon, discount=0.05)
    x, q = problem.state("x", initial=0.5), problem.control("q", lower=0)
    problem.dynamics(x=0.5 * x * (1 - x) - q)
    problem.diffusion(x=0.3 * x)
    problem.maximize(-1 / q - 0.2 * q / x**2)
    return problem


def gompertz():
    """Its logarithm is an autoregression, so that its risks are known."""
    problem = oc.Problem("gompertz", steps=20)
    B, F = problem.state("B", initial=0.4), problem.control("F", lower=0)
    problem.dynamics(B=(B * ca.exp(-F)) ** 0.7 * ca.exp(0.2 * problem.noise("e") - 0.02))
    problem.maximize(problem.output("catch", (1 - ca.exp(-F)) * B))
    problem.path("floor", B, lower=0.3)
    return problem


def tabulated(problem, edges, controls, value=lambda *x: sum(x)):
    """A policy that is linear between the edges, which are the same for every state."""
    model = freeze(problem, noisy=True)
    n, edges = len(model.states), np.array(edges, dtype=float)
    axes, x = (Axis(edges, None, 1),) * n, grid_points([edges] * n).T
    bands = (Band(edges[0], edges[-1], ("interior",), False),) * (n == 1)
    shot = Snapshot(0, Table(axes, value(*x)[:, None]), Table(axes, controls(*x)[:, None]), bands)
    ends = ((edges[0],) * n, (edges[-1],) * n)
    times = [0] if model.horizon == math.inf else range(int(model.horizon) + (not model.discrete))
    errors, usual = (("controls", 0.0),), ((0.2, 1.0),) * n
    shots = tuple(replace(shot, t=t) for t in times)
    return oc.Policy(describe(model), tuple(model.x0), 0, 0, 1e-6, errors, *ends, usual, shots)


def reed_policy():
    return tabulated(reed(), [0, ESCAPEMENT, 20], lambda x: np.maximum(x - ESCAPEMENT, 0))
