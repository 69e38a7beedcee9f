"""Trajectories under constant controls of every useful size."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.model import Graph, Model
from ocfish.model.batch import call
from ocfish.starts.guess import Start

_LEVELS = np.array([0, 0.03, 0.1, 0.2, 0.35, 0.6, 1, 2, 5])
_DECADES = 10.0 ** np.arange(-14, 15)
_BLOCK, _FEW = 16, 4
_MOST_STEPS = 2048


class Levels(NamedTuple):
    levels: Array
    """Constant controls to try, in order of size."""
    reach: Array
    """For each control, the change that matters."""
    rate: float
    """How fast the dynamics act at the start."""
    flat: bool
    """Whether some control that changes freely enters the model linearly."""


@dataclass(frozen=True, eq=False)
class Trials:
    t: Array
    x: Array
    """Shape (trials, times, states). From the first unsound state on, they stand still."""
    u: Array
    good: Array
    """Whether a trial is still finite and in its domain at each time."""
    reach: Array
    flat: bool

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, model: Model, start: Start | None, rough: bool = False) -> Trials:
        """The user's guess replaces the constants for the controls that it names.

        If `rough`, a horizon that is short beside the dynamics gets only a few of Euler's steps.
        """
        levels, reach, rate, flat = control_levels(model, model.horizon)
        steps = model.horizon if model.discrete else np.clip(2 * rate * model.horizon, _BLOCK, _MOST_STEPS)
        short = not model.discrete and not model.free_time and model.graph.autonomous and model.x0.all()
        if rough and short and start is None and rate * model.horizon <= _FEW / 2:
            steps = _FEW
        t = np.linspace(0, model.horizon, int(steps) + 1)
        u = np.repeat(levels[:, None], len(t) - 1, axis=1)
        if start is not None:
            given = start.controls(t[:-1] if model.discrete else (t[:-1] + t[1:]) / 2)
            u = np.where(np.isnan(given), u, given)[: None if np.isnan(given).any() else 1]
        x, good = rollout(model, t, u)
        if start is not None and start.solution is not None:
            x[0] = start.solution.curves(np.minimum(t, start.solution.final_time))[:, : len(model.states)]
            good[:] = True
        return cls(t, x, u, good, reach, flat)


def evaluate(model: Model, t: Array, x: Array, u: Array) -> dict[str, Array]:
    """The model with every lag taken as 0, which is near enough for a guess."""
    late = np.column_stack([x, u])[:, model.sources]
    return model.graph.values(t[:, None], x, u, late, model.known(t), model.p)


@np.errstate(all="ignore")
def control_levels(model: Model, horizon: float) -> Levels:
    """Find the scale of each control by scanning the powers of ten at the initial state."""
    lower, upper, nx, nu = model.controls.lower, model.controls.upper, len(model.states), len(model.controls)
    base = np.clip(0, lower, upper)
    sign = np.where(upper - base >= base - lower, 1, -1)
    span, size = np.maximum(upper - base, base - lower), np.where(model.x0 != 0, np.abs(model.x0), np.inf)
    moves = np.minimum(_DECADES[:, None, None], span) * np.eye(nu)
    u = np.vstack([np.tile(base, (nx + 1, 1)), (base + sign * moves).reshape(-1, nu)])
    u += sign * np.minimum(span, 1) * 1e-20  # off the bound, where a logarithm is infinite
    x = np.tile(model.x0, (len(u), 1))
    x[1 : nx + 1] *= 1 - 1e-4 * np.eye(nx)
    at = evaluate(model, np.full(len(u), 0.0 if model.discrete else 0.37 * horizon), x, u)
    change = np.abs(at["dynamics"] - at["dynamics"][0]) / size
    motion = np.abs(at["dynamics"][0]) / size
    rate = (
        1.0 if model.discrete else float(np.nan_to_num(1e4 * change[1 : nx + 1].sum(axis=0) + motion).max())
    )
    rate = min(rate, 1e12 / horizon)

    # The change of each control that moves a state by its own size in the time that the dynamics take.
    effect = change[nx + 1 :].max(axis=1).reshape(len(_DECADES), nu) / max(rate, 1 / horizon)
    effect = np.fmax.accumulate(np.nan_to_num(effect, nan=np.inf), axis=0)
    reach = np.where(np.isfinite(span), span, 1.0)
    payoff = np.nan_to_num(model.sense * at["running"][nx + 1 :].reshape(-1, nu), nan=-np.inf)
    for j in range(nu):
        goal = min(1.0, 0.9 * effect[-1, j])
        if 0 < goal < np.inf:
            k = int(np.argmax(effect[:, j] >= goal))
            reach[j] = min(_DECADES[k], span[j]) * max(goal / effect[k, j], 0.1)
        elif 0 < payoff[:, j].argmax() < len(_DECADES) - 1 and np.isinf(span[j]):
            reach[j] = _DECADES[payoff[:, j].argmax()]
    shares = _LEVELS
    if ((base > lower) & (base < upper)).any():
        shares = np.concatenate([-_LEVELS[:0:-2], _LEVELS[::2]])
    levels = np.clip(base + sign * shares[:, None] * reach, lower, upper)
    levels = levels[np.append(True, np.diff(levels, axis=0).any(axis=1))]

    # A control is linear if three equally spaced values give equally spaced results.
    steps = np.array([0.2, 0.5, 0.8])[:, None, None] * np.eye(nu) * sign * reach
    u = (base + 0.1 * sign * reach + steps).reshape(-1, nu)
    x = np.tile(np.where(model.x0 != 0, model.x0, 0.1), (len(u), 1))
    at = evaluate(model, np.full(len(u), 0.0 if model.discrete else 0.37 * horizon), x, u)
    y = np.column_stack([at["dynamics"], at["running"], at["integrands"]]).reshape(3, nu, -1)
    linear = (np.abs(y[0] - 2 * y[1] + y[2]) <= 1e-3 * np.abs(y[2] - y[0])).all(axis=1)
    return Levels(levels, reach, rate, bool((linear & (model.holds == 0)).any()))


def _stepper(graph: Graph) -> ca.Function:
    """`_BLOCK` steps of the map, or of the classical Runge-Kutta method."""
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
    return step.mapaccum("steps", _BLOCK, {"base": _BLOCK})


def _march(model: Model, t: Array, u: Array) -> Array:
    trials, steps, nx = len(u), len(t) - 1, len(model.states)
    blocks = -(-steps // _BLOCK)
    x = np.empty((trials, blocks * _BLOCK + 1, nx))
    x[:, 0] = model.x0
    if steps == _FEW and not model.discrete:  # quicker than compiling a stepper
        for k in range(steps):
            slope = evaluate(model, np.full(trials, t[k]), x[:, k], u[:, k])["dynamics"]
            x[:, k + 1] = x[:, k] + (t[k + 1] - t[k]) * slope
        return x[:, : steps + 1]
    shared: Array = np.column_stack([t[:-1], np.diff(t), model.known(t[:-1]), np.tile(model.p, (steps, 1))])
    shared = np.broadcast_to(shared, (trials, *shared.shape))
    data = np.concatenate([shared[:, :, :2], u, shared[:, :, 2:]], axis=2)
    data = data[:, np.minimum(np.arange(blocks * _BLOCK), steps - 1)]
    stepper = model.graph.cached(_stepper).map(trials)
    for first in range(0, steps, _BLOCK):
        (found,) = call(stepper, [x[:, first], data[:, first : first + _BLOCK]])
        x[:, first + 1 : first + 1 + _BLOCK] = found.reshape(trials, _BLOCK, nx)
    return x[:, : steps + 1]


def rollout(model: Model, t: Array, u: Array) -> tuple[Array, Array]:
    """The `x` and `good` of `Trials` for these controls."""
    x, trials, steps = _march(model, t, u), len(u), len(t) - 1
    lower, upper = model.states.lower, model.states.upper
    ceiling = 1e6 * np.where(model.x0 != 0, np.abs(model.x0), np.inf)
    sound = (np.abs(x) < ceiling) & ((x >= 0) | (lower < 0))
    good = np.logical_and.accumulate(sound.all(axis=2), axis=1)
    last = good.sum(axis=1, keepdims=True) - 1
    x = x[np.arange(trials)[:, None], np.minimum(np.arange(steps + 1), last)]
    return np.clip(x, np.where(lower == 0, 0, -np.inf), np.where(upper == 0, 0, np.inf)), good
