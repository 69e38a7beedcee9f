"""Rough simulation on a fixed grid, for many policies at once. Every lag is taken as 0."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.model import Graph, Model
from ocfish.model.batch import call

BLOCK = 16
"""Steps per compiled call."""
EULER_STEPS = 4
"""So few steps are quicker by Euler's method in NumPy than by compiling a stepper."""
_RUNAWAY = 1e6
"""A state that has grown by this factor is taken to have blown up."""


def evaluate(model: Model, t: Array, x: Array, u: Array) -> dict[str, Array]:
    """The model at these points."""
    late = np.column_stack([x, u])[:, model.sources]
    return model.graph.values(t[:, None], x, u, late, model.known(t), model.p)


def rollout(model: Model, t: Array, u: Array, stiff: bool = False) -> tuple[Array, Array]:
    """The states under controls of shape (policies, steps, controls), and where they are still sound.

    From the first state that is not finite or has left its domain, a trajectory stands still.
    """
    x, trials, steps = _march(model, t, u, stiff), len(u), len(t) - 1
    lower, upper = model.states.lower, model.states.upper
    ceiling = _RUNAWAY * np.where(model.x0 != 0, np.abs(model.x0), np.inf)
    sound = (np.abs(x) < ceiling) & ((x >= 0) | (lower < 0))
    good = np.logical_and.accumulate(sound.all(axis=2), axis=1)
    last = good.sum(axis=1, keepdims=True) - 1
    x = x[np.arange(trials)[:, None], np.minimum(np.arange(steps + 1), last)]
    return np.clip(x, np.where(lower == 0, 0, -np.inf), np.where(upper == 0, 0, np.inf)), good


def _runge_kutta(graph: Graph) -> ca.Function:
    """`BLOCK` steps of the map, or of the classical Runge-Kutta method."""
    spec, h = graph.spec, ca.SX.sym("h")
    rest = ca.vertcat(graph.u, graph.k, graph.p)
    f = ca.Function("f", [graph.t, graph.x, rest], [graph.undelayed(graph.dynamics)])
    following = slope = f(graph.t, graph.x, rest)
    if not spec.discrete:
        following = graph.x + h / 6 * slope
        for share, weight in ((0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):
            slope = f(graph.t + share * h, graph.x + share * h * slope, rest)
            following += weight * h * slope
    step = ca.Function("step", [graph.x, ca.vertcat(graph.t, h, rest)], [ca.densify(following)])
    return step.mapaccum("steps", BLOCK, {"base": BLOCK})


def _linearly_implicit(graph: Graph) -> ca.Function:
    """`BLOCK` steps of the linearly implicit Euler method, which is stable on stiff dynamics."""
    h, nx, f = ca.SX.sym("h"), graph.x.numel(), graph.undelayed(graph.dynamics)
    data = ca.vertcat(graph.t, h, graph.u, graph.k, graph.p)
    system = ca.Function(
        "system", [graph.x, data], [ca.SX.eye(nx) - h * ca.jacobian(f, graph.x), ca.densify(h * f)]
    )
    x, given = ca.MX.sym("x", nx), ca.MX.sym("data", data.numel())
    matrix, change = system(x, given)
    # A failed factorisation would be reported on the terminal, so NaN goes round it.
    finite = ca.sumsqr(matrix) < np.inf
    matrix = ca.project(ca.if_else(finite, matrix, ca.MX.eye(nx)), matrix.sparsity())
    step = ca.Function("step", [x, given], [x + ca.solve(matrix, change, "qr", {"eps": 0.0})])
    return step.mapaccum("steps", BLOCK, {"base": BLOCK})


def _march(model: Model, t: Array, u: Array, stiff: bool) -> Array:
    trials, steps, nx = len(u), len(t) - 1, len(model.states)
    blocks = -(-steps // BLOCK)
    x = np.empty((trials, blocks * BLOCK + 1, nx))
    x[:, 0] = model.x0
    if steps == EULER_STEPS and not model.discrete:
        for k in range(steps):
            slope = evaluate(model, np.full(trials, t[k]), x[:, k], u[:, k])["dynamics"]
            x[:, k + 1] = x[:, k] + (t[k + 1] - t[k]) * slope
        return x[:, : steps + 1]
    shared: Array = np.column_stack([t[:-1], np.diff(t), model.known(t[:-1]), np.tile(model.p, (steps, 1))])
    shared = np.broadcast_to(shared, (trials, *shared.shape))
    data = np.concatenate([shared[:, :, :2], u, shared[:, :, 2:]], axis=2)
    data = data[:, np.minimum(np.arange(blocks * BLOCK), steps - 1)]
    stepper = model.graph.cached(_linearly_implicit if stiff else _runge_kutta).map(trials)
    for first in range(0, steps, BLOCK):
        (found,) = call(stepper, [x[:, first], data[:, first : first + BLOCK]])
        x[:, first + 1 : first + 1 + BLOCK] = found.reshape(trials, BLOCK, nx)
    return x[:, : steps + 1]
