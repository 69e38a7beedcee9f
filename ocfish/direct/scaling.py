"""Choose first guesses among the trials, and learn the model's sizes and time scale from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array, magnitude
from ocfish.conditions.hamiltonian import Path
from ocfish.conditions.scales import TINY, Ends, scales_of
from ocfish.direct.layout import Sizes
from ocfish.direct.transfer import Trajectory
from ocfish.model import Model
from ocfish.model.frozen import Bounds
from ocfish.results.curves import Curves
from ocfish.starts.constant import Trials
from ocfish.starts.guess import Start
from ocfish.starts.stepping import evaluate

_OFF_BOUND = 0.1
"""The domain is probed with the controls raised by this share of their reach, so that their terms count."""
_BELOW_ZERO = 1e-3
"""It is probed this share of each initial state below 0, about as far as a coarse mesh errs."""
_UNDERFLOW_MARGIN = 1e20
"""A size within this factor of `TINY` comes from that guard alone, and is replaced by 1."""
_FINAL_TIMES = 24
"""Candidates for a free final time, spaced geometrically since its order of magnitude is unknown."""
_LEAST_SPREAD = 1e-3
"""Objectives that differ by less than this share count as alike, so that feasibility decides."""
_MERIT_WIDTH = 4
"""The merit levels off this many spreads below the best objective, so that outliers do not dominate."""
_VIOLATION_WEIGHT = 5
"""The objective spans 1 in merit, so violations outweigh it."""
_UNDEFINED_COST = 1e6
"""A trial that is NaN ranks below all others."""
_UNSOUND_COST = 100
"""Leaving the model's domain outweighs any violation."""
_DYING = 0.05
"""A stock below this share of its peak so far is near extinction."""
_MOST_MISSED = 2
"""The cap on a relative violation, so that it never outweighs leaving the domain."""


@dataclass(frozen=True, eq=False)
class Scaling:
    best: Trajectory
    sizes: Sizes
    rate: float
    """How fast the dynamics typically act."""
    linear: bool
    """Whether some control that changes freely enters the model linearly."""


def find_scaling(model: Model, start: Start | None, unstable: bool = False) -> Scaling:
    """If the dynamics are `unstable`, the states stay at their initial values rather than run away."""
    nx = len(model.states)
    with np.errstate(all="ignore"):
        trials = Trials.of(model, start, rough=True)
        t, x, u = trials.t, trials.x, trials.u
        merit, stops = _merit(model, trials, model.free_time and not (start and start.final_time))
        best, x = int(merit.argmax()), np.broadcast_to(model.x0, x.shape) if unstable else x
        initial = _seed(model, t[: stops[best] + 1], x[best], u[best])
        curves = initial.curves
        dual = Curves(curves.edges, np.zeros((len(curves.values), 1, nx + len(model.paths))))
        scales = scales_of(Path(model, curves, dual, np.zeros(len(model.integrals)), initial.end), 0.0)
    if start and start.solution and start.solution.final_time == initial.end:
        initial = Trajectory.of(start.solution)
    seen = np.abs(x[best]).max(axis=0)
    if not (seen > 0).all():
        seen = np.where(seen > 0, seen, np.median(np.abs(x).max(axis=1), axis=0))
    sizes = Sizes(
        _positive(seen),
        _positive(np.maximum(np.abs(u[best]).max(axis=0), trials.reach / 2)),
        _positive(scales.integrands),
        _positive(scales.terminals),
        _positive(scales.paths),
        float(_positive(np.array(scales.gross))),
        _defined_below_zero(
            model, np.minimum(u[[0, -1], 0] + _OFF_BOUND * trials.reach, model.controls.upper)
        ),
    )
    return Scaling(initial, sizes, max(1 / scales.time, float(scales.rates.mean())), trials.linear)


@np.errstate(all="ignore")
def _defined_below_zero(model: Model, u: Array) -> Array:
    """For each state, whether the model is still defined just below its 0, under each of these controls."""
    x0 = model.x0
    x = np.repeat(
        np.where(np.eye(len(x0), dtype=bool), -_BELOW_ZERO * np.where(x0 != 0, x0, 1.0), x0), len(u), axis=0
    )
    at = evaluate(model, np.zeros(len(x)), x, np.tile(u, (len(x0), 1)))
    values = np.column_stack([at[name] for name in ("dynamics", "running", "integrands", "paths")])
    return np.isfinite(values).reshape(len(x0), -1).all(axis=1)


def _positive(sizes: Array) -> Array:
    return np.where(np.isfinite(sizes) & (sizes > _UNDERFLOW_MARGIN * TINY), sizes, 1.0)


def _merit(model: Model, simulated: Trials, choose_end: bool) -> tuple[Array, Array]:
    """Each trial's objective, from -1 to 0, less its violations; and the step at which it should stop."""
    t, x, u, good = simulated.t, simulated.x, simulated.u, simulated.good
    trials, steps = u.shape[:2]
    at = evaluate(
        model, np.tile(t[:-1], trials), x[:, :-1].reshape(trials * steps, -1), u.reshape(trials * steps, -1)
    )
    at = {name: a.reshape(trials, steps, a.shape[1]) for name, a in at.items()}
    stops = np.array([steps])
    if choose_end:
        stops = np.flatnonzero(t >= max(model.shortest, t[1]))
        stops = stops[np.unique(np.geomspace(1, len(stops), _FINAL_TIMES).round().astype(int) - 1)]
    end = np.tile(t[stops], trials)
    final = x[:, stops].reshape(len(end), -1)
    ends = model.graph.cached(Ends).batch(end[:, None], final, model.known(end), model.p)["value"]
    ends = ends.reshape(trials, len(stops), -1)

    widths, factor = np.diff(t), np.exp(-model.discount * t)
    earned = np.cumsum(at["running"][:, :, 0] * widths * factor[:-1], axis=1)[:, stops - 1]
    earned = model.sense * (earned + factor[stops] * ends[:, :, 0])
    finite = np.isfinite(earned) & np.isfinite(at["dynamics"].sum(axis=(1, 2)))[:, None]
    sound = finite & good[:, stops]
    pool = earned[sound if sound.any() else finite]
    spread = max(pool.max() - np.median(pool), _LEAST_SPREAD * np.abs(pool).max(), TINY) if pool.size else 1.0
    merit = np.tanh((earned - (pool.max() if pool.size else 0)) / spread / _MERIT_WIDTH)

    sums = np.zeros((trials, len(model.integrals)))
    np.add.at(sums.T, model.integrals.rows(t[:-1]), (at["integrands"] * widths[:, None]).transpose(1, 2, 0))
    # Trials that wander far must not make the whole way to a target look short, or the earliest end wins.
    way = np.maximum(-model.terminals.room(ends[:, 0, 1:]), 0).mean(axis=0) * choose_end
    missed = _missed(ends[:, :, 1:], model.terminals, np.where(way > 0, way, np.inf))
    missed = missed + _missed(sums, model.integrals)[:, None]
    missed = missed + np.maximum.accumulate(_missed(at["paths"], model.paths), axis=1)[:, stops - 1]
    merit = (
        np.where(finite, merit - _VIOLATION_WEIGHT * np.nan_to_num(missed, nan=1), -_UNDEFINED_COST)
        - _UNSOUND_COST * ~good[:, stops]
    )
    # Near extinction a stock ignores its control, which leaves IPOPT nothing to steer by.
    dying = (x < _DYING * np.maximum.accumulate(x, axis=1)) & (x >= 0).all(axis=1, keepdims=True)
    merit = merit + (good.mean(axis=1) - dying.mean(axis=1).max(axis=1))[:, None]
    return merit.max(axis=1), stops[merit.argmax(axis=1)]


def _missed(values: Array, limits: Bounds, largest: Array | float = np.inf) -> Array:
    """The worst violation along the last axis, relative to the mean size or to `largest` if that is less."""
    if not values.size:
        return np.zeros(values.shape[:-1])
    outside = np.maximum(np.maximum(values - limits.upper, limits.lower - values), 0)
    sizes = magnitude(values).reshape(-1, values.shape[-1])
    relative = outside / (np.minimum(sizes.mean(axis=0), largest) + TINY)
    return np.minimum(relative, _MOST_MISSED).max(axis=-1, initial=0)


def _seed(model: Model, t: Array, x: Array, u: Array) -> Trajectory:
    steps = len(t) - 1
    if model.discrete:
        values = np.column_stack([x, np.vstack([u, u[-1:]])])[:, None]
        return Trajectory(Curves(np.append(t, t[-1] + 1), values), t[-1])
    ends = [np.column_stack([x[i : steps + i], u[:steps]]) for i in (0, 1)]
    return Trajectory(Curves(t.copy(), np.stack(ends, axis=1)), t[-1])
