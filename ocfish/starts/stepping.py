"""Rough looks at a model, for many policies at once: its values, its paths and its seasons. Lags count as
0."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.model import Graph, Model
from ocfish.model.batch import Bound, dense
from ocfish.numerics.runge_kutta import runge_kutta

EULER_STEPS = 4
"""So few steps are quicker by Euler's method in NumPy than by compiling a stepper."""
_RUNAWAY = 1e6
"""A state that has grown by this factor is taken to have blown up."""
_SAMPLES = 4096
"""Enough to count a thousand seasons."""
_GOLDEN = 0.618034
"""Jitter by the golden ratio keeps the samples from falling in step with a season."""
_OFF_REST, _OFF_ZERO = 1.01, 1e-9
"""The controls are scaled and shifted a little, so that a seasonal term in them does not vanish or cancel."""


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
    """One step of the map, or of the classical Runge-Kutta method."""
    h, point = ca.SX.sym("h"), ca.vertcat(graph.t, graph.x)
    following = f = dense(graph.undelayed(graph.dynamics) if graph.d.numel() else graph.dynamics)

    def rate(node: float, state: ca.SX) -> ca.SX:
        return ca.substitute(f, point, ca.vertcat(graph.t + node * h, state))

    if not graph.spec.discrete:
        following = graph.x + runge_kutta(rate, graph.x, h, first=f).change
    return ca.Function("step", [graph.x, ca.vertcat(graph.t, h, graph.u, graph.k, graph.p)], [following])


def _linearly_implicit(graph: Graph) -> ca.Function:
    """One step of the linearly implicit Euler method, which is stable on stiff dynamics."""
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
    return ca.Function("step", [x, given], [x + ca.solve(matrix, change, "qr", {"eps": 0.0})])


def _march(model: Model, t: Array, u: Array, stiff: bool) -> Array:
    trials, steps, nx = len(u), len(t) - 1, len(model.states)
    x = np.empty((trials, steps + 1, nx))
    x[:, 0] = model.x0
    if steps == EULER_STEPS and not model.discrete:
        for k in range(steps):
            slope = evaluate(model, np.full(trials, t[k]), x[:, k], u[:, k])["dynamics"]
            x[:, k + 1] = x[:, k] + (t[k + 1] - t[k]) * slope
        return x
    data = np.empty((steps, trials, 2 + u.shape[2] + model.graph.k.numel() + len(model.p)))
    data[:, :, 0], data[:, :, 1] = t[:-1, None], np.diff(t)[:, None]
    controls, first = slice(2, 2 + u.shape[2]), data.shape[2] - len(model.p)
    data[:, :, controls], data[:, :, first:] = u.transpose(1, 0, 2), model.p
    data[:, :, controls.stop : first] = model.known(t[:-1])[:, None]
    state, given = x[:, 0].copy(), data[0].copy()
    step = Bound(
        model.graph.cached(_linearly_implicit if stiff else _runge_kutta).map(trials), [state, given]
    )
    for k in range(steps):
        given[:] = data[k]
        x[:, k + 1] = state[:] = step().reshape(trials, nx)
    return x


def turning_points(model: Model, z: Array, end: float) -> int:
    """Twice the number of seasons up to `end`, with the states and controls kept at `z`."""
    if model.graph.autonomous:
        return 0
    t = end * (np.arange(_SAMPLES) + np.arange(_SAMPLES) * _GOLDEN % 1) / _SAMPLES
    nx = len(model.states)
    u = np.clip(
        z[nx : nx + len(model.controls)] * _OFF_REST + _OFF_ZERO, model.controls.lower, model.controls.upper
    )
    known = model.known(t[:1])[0] * np.tile([1, 0], len(model.graph.spec.series))
    at = model.graph.values(t[:, None], z[:nx], u, np.append(z[:nx], u)[model.sources], known, model.p)
    changes = np.diff(np.column_stack([at[name] for name in ("dynamics", "running", "paths")]), axis=0)
    return int((changes[1:] * changes[:-1] < 0).sum(axis=0).max())
