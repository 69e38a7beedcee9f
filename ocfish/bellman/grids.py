"""The grids of time, of the controls and of the state, sized from a known local optimum."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array, magnitude
from ocfish.conditions.hamiltonian import Path
from ocfish.conditions.scales import Scales, scales_of
from ocfish.model import Model
from ocfish.model.frozen import Bounds
from ocfish.numerics.grids import subdivide
from ocfish.results.curves import Curves
from ocfish.results.panels import grid_points
from ocfish.results.solution import Solution
from ocfish.starts.stepping import evaluate, turning_points

FADED = 7.0
"""In units of 1/discount. Later times weigh under a thousandth, and hold the end effects of a long horizon.
They count in the value, but neither set a scale nor tell basins apart."""
_TRIALS = np.geomspace(1, 1e18, 37)
"""Multiples of a control's size, enough to get from rounding error to a size that matters."""
_NOTICEABLE = 0.03
"""The relative change of the state or of the objective at which a control begins to matter."""

_FEWEST_STEPS = 24
"""The loss from switching only at grid times falls with the square of the step, to about 1e-3 here."""
_STEP = 0.5
"""The longest step, in units of the time over which things change. Shorter ones interpolate more often."""
_STRIDE = 0.6
"""Another basin may move faster than the known one. So the step is shortened until no bounded control changes
the state by more than this share of its size."""
_MOST_SHORTENING = 6
"""The step is shortened by at most this factor."""
_STEPS_PER_TURN = 5
"""For each rise or fall of a season."""
_STEPS_PER_EVENT = 4
"""Between two breaks, unless there are so many that they resolve time by themselves."""

_LEVELS = {1: 13, 2: 9, 3: 5}
"""Evenly spaced values of each control, by the number of controls. Odd, so that the middle is one."""
MOST_CONTROLS = max(_LEVELS)
_CLOSER = 3
"""Levels lie this many times closer where alternating between two cannot make up for a missing one: over
whole periods, and under a mixed constraint."""
_WIDE = 6.0
"""A range this many times a control's size is too wide for even spacing alone."""
_NEAR = 3.0
"""A ladder of levels is fine up to this many times the size in use."""
_FAR = 3.0
"""Beyond that, each rung is this many times the last."""
_FAR_RUNGS = 6
"""There are so many of those rungs."""

_CELL, _FEWEST_CELLS, _MOST_CELLS = 0.025, 96, 320
"""The width of a cell relative to the state, and limits on their number."""
_TAIL = np.cumsum(0.05 * 1.7 ** np.arange(18))
"""Ever wider cells beyond an open end, in units of the width of the core: out to 1,000 times that."""
_PROBES = np.geomspace(1e-4, 1e4, 121)
"""Where the dynamics are sampled to find the reachable states, in units of the state's size."""
_PROBE_TIMES = 12
"""A state that gets further at other times leaves the core, which is then widened."""
_AT_REST = 1e-6
"""A state that starts at 0 and stays within this of it shows no size: it may be rounding error alone."""


class Unresolved(Exception):
    """The grid cannot resolve the model, or not within its share of work. The message says why."""


@dataclass(frozen=True, eq=False)
class Sizes:
    scales: Scales
    controls: Array
    """The size of each control: that in use or, if it is idle, that at which it begins to matter."""
    least: Array
    most: Array
    """The range of the state and then of each control."""
    integral_prices: Array
    terminal_prices: Array
    """Multipliers in present value, for the objective as one to maximise."""

    @classmethod
    def of(cls, model: Model, solution: Solution) -> Sizes:
        duals = solution.duals
        assert duals is not None
        edges = solution.curves.edges
        pieces = max(int((model.discount * edges[:-1] <= FADED).sum()), 1 + model.discrete)
        primal, dual = (
            Curves(edges[: pieces + 1], c.values[:pieces]) for c in (solution.curves, duals.curves)
        )
        path = Path(model, primal, dual, duals.integrals, float(edges[pieces - model.discrete]))
        visited = primal.values[:, :, : 1 + len(model.controls)]
        scales = scales_of(path, solution.objective)
        return cls(
            scales,
            _control_sizes(path, scales),
            visited.min(axis=(0, 1)),
            visited.max(axis=(0, 1)),
            _admissible(model.sense * duals.integrals, model.integrals),
            _admissible(model.sense * duals.terminals, model.terminals),
        )


def _control_sizes(path: Path, scales: Scales) -> Array:
    model, sizes = path.model, scales.controls.copy()
    piece = len(path.primal.values) // 2
    t, z = path.primal.edges[piece : piece + 1], path.primal.values[piece, 0, : 1 + len(sizes)]
    t = np.minimum(t, model.horizon - model.discrete)
    for j, (lower, upper) in enumerate(zip(model.controls.lower, model.controls.upper, strict=True)):
        if upper - lower <= 2 * sizes[j]:
            continue
        trials = np.tile(z, (1 + len(_TRIALS), 1))
        direction = 1 if upper - z[1 + j] >= z[1 + j] - lower else -1
        trials[1:, 1 + j] = np.clip(z[1 + j] + direction * sizes[j] * _TRIALS, lower, upper)
        at = evaluate(model, t.repeat(len(trials)), trials[:, :1], trials[:, 1:])
        move, gain = (magnitude(at[name][1:, 0] - at[name][0, 0]) for name in ("dynamics", "running"))
        effect = gain * path.end / scales.gross
        if model.x0[0]:  # a state that starts at 0 may have stayed there, and then has no size either
            effect = np.maximum(effect, move * scales.time / scales.states[0])
        sizes[j] = min(sizes[j] * _TRIALS[np.argmax(effect >= _NOTICEABLE)], upper - lower)
    return sizes


def priced_limits(prices: Array, limits: Bounds) -> Array:
    """The limit that each multiplier prices: the upper if it is positive, the lower if negative, else 0."""
    return np.where(prices > 0, limits.upper, np.where(prices < 0, limits.lower, 0.0))


def _admissible(prices: Array, limits: Bounds) -> Array:
    """Without the multipliers to which rounding gave the wrong sign, and which would give no relaxation."""
    return np.where(np.isfinite(priced_limits(prices, limits)), prices, 0.0)


def by_periods(model: Model) -> bool:
    """Whether the steps belong to the model, and so add no error."""
    return model.discrete or bool(model.holds.any())


def time_edges(model: Model, sizes: Sizes, controls: Controls) -> Array:
    """The times at which the controls may change."""
    if model.holds.any():
        return model.periods(0)
    if model.discrete:
        return np.arange(model.horizon + 1.0)
    turns = turning_points(model, sizes.most, model.horizon)
    step = min(model.horizon / max(_FEWEST_STEPS, _STEPS_PER_TURN * turns), _STEP * sizes.scales.time)
    step /= np.clip(step * _fastest(model, sizes, controls) / _STRIDE, 1, _MOST_SHORTENING)
    if model.free_time:
        step = min(step, model.horizon / (4 * _FEWEST_STEPS))  # the final time is found only to a step
    edges = np.unique(np.concatenate([[0, model.shortest, model.horizon], model.breaks]))
    least = 1 if model.graph.autonomous or len(edges) > _FEWEST_STEPS else _STEPS_PER_EVENT
    return subdivide(edges, np.maximum(np.ceil(np.diff(edges) / step - 1e-9), least).astype(int))


def scattered(count: int) -> Array:
    """Shares of the horizon. Their spacing is irrational, so that they do not fall in step with a season."""
    return np.arange(count) * math.sqrt(0.5) % 1


def _fastest(model: Model, sizes: Sizes, controls: Controls) -> float:
    """The greatest relative speed of the initial state, with each unbounded control at its least."""
    bounded = np.isfinite(model.controls.upper - model.controls.lower)
    u = np.where(bounded, controls.points, sizes.least[1:])
    speeds = evaluate(model, np.zeros(len(u)), np.tile(model.x0, (len(u), 1)), u)["dynamics"]
    if not model.x0[0] and sizes.scales.states[0] < _AT_REST:
        return 0.0
    size = abs(model.x0[0]) if model.x0[0] * sizes.least[0] > 0 else sizes.scales.states[0]
    return float(magnitude(speeds).max() / size)


@dataclass(frozen=True, eq=False)
class Controls:
    """A tensor grid."""

    shape: tuple[int, ...]
    points: Array
    """Shape (points, controls)."""
    near: Array
    """Which points the integrator has to resolve. The others are tried where it does."""
    outermost: Array
    """Which points end a ladder that no bound ends."""

    @classmethod
    def of(cls, model: Model, sizes: Sizes, refinement: int = 1) -> Controls:
        count, bounds, size = len(model.controls), model.controls, sizes.controls
        sharp = by_periods(model) or model.graph.mixed.any()
        cells = (_LEVELS[count] - 1) * refinement * (_CLOSER if sharp and count == 1 else 1)
        axes = [
            _levels(bounds.lower[j], bounds.upper[j], size[j], sizes.least[1 + j], cells, count)
            for j in range(count)
        ]
        points = grid_points(axes)
        bounded = np.isfinite(bounds.upper - bounds.lower)
        ends = (points == points.min(axis=0)) | (points == points.max(axis=0))
        return cls(
            tuple(map(len, axes)),
            points,
            (bounded | (np.abs(points) <= _NEAR * size)).all(axis=1),
            (ends & (points != bounds.lower) & (points != bounds.upper)).any(axis=1),
        )


def neighbours(values: Array, shape: tuple[int, ...], beyond: float) -> Array:
    """For values on a tensor grid (the last axis), the previous and the next one along each axis in turn."""
    grid = values.reshape(*values.shape[:-1], *shape)
    found = []
    for axis in range(values.ndim - 1, grid.ndim):
        for shift, wrapped in ((1, 0), (-1, -1)):
            moved = np.roll(grid, shift, axis)
            np.moveaxis(moved, axis, 0)[wrapped] = beyond
            found.append(moved.reshape(values.shape))
    return np.array(found)


def _levels(lower: float, upper: float, size: float, least: float, cells: int, count: int) -> Array:
    """Even levels over a range of about the control's size, or else a ladder, which `count` controls thin."""
    bounded = math.isfinite(upper - lower)
    if bounded and upper - lower <= _WIDE * size:
        return np.unique(np.linspace(lower, upper, cells + 1))
    foot = float(np.clip(least / _NEAR, size / 1000, size / 10))
    decades = math.log10(_NEAR * size / foot)
    fine = np.geomspace(foot, _NEAR * size, round(decades * cells / count) + 1)
    far = _FAR ** np.arange(count, _FAR_RUNGS + 1, count)
    ladder = np.concatenate([[] if bounded else foot / far, fine, fine[-1] * far])
    even = np.linspace(lower, upper, cells + 1) if bounded else np.array([lower, upper])
    levels = np.concatenate([-ladder, [0.0], ladder, even])
    return np.unique(levels[np.isfinite(levels) & (levels >= lower) & (levels <= upper)])


@dataclass(frozen=True, eq=False)
class States:
    """Nodes that are evenly spaced in asinh(x) over a core, with a coarse tail beyond each open end."""

    nodes: Array
    core: tuple[float, float]
    position: Array
    """Of each node, from 0 to 1 over the core. Distances between paths are measured in it."""

    @classmethod
    def of(cls, model: Model, controls: Controls, visited: Array, refinement: int = 1) -> States:
        """The core holds the states that can be reached or, if they go on and on, well over `visited`."""
        x0, least, most = float(model.x0[0]), float(visited.min()), float(visited.max())
        size = max(abs(least), abs(most))
        at_rest = not x0 and size < _AT_REST
        low, high = _reachable(model, controls, 1.0 if at_rest else size)
        if not x0 and math.isfinite(high - low):
            size = max(size, (high - low) / _WIDE) or 1.0
        elif at_rest:
            raise Unresolved("nothing gives the state a size")
        low, high = min(low, least), max(high, most)
        # Up to a limit, the core takes in all that can be reached: far basins are what it is there for.
        reach = _WIDE**2 * size
        bottom = low if low > -reach else least - _NEAR * size
        top = high if high < reach else most + _NEAR * size
        if top - bottom < _CELL * size:
            bottom, top = bottom - _CELL * size, top + _CELL * size
        bottom, top = max(bottom, model.states.lower[0]), min(top, model.states.upper[0])
        widest = max(abs(bottom), abs(top))
        knee = min(abs(x0) or size, widest / 4) / 2 if bottom * top >= 0 else size / 2
        ends = np.arcsinh(np.array([bottom, top]) / knee)
        cells = refinement * int(np.clip((ends[1] - ends[0]) / _CELL, _FEWEST_CELLS, _MOST_CELLS))
        core = knee * np.sinh(np.linspace(ends[0], ends[1], cells + 1))
        core[[0, -1]] = bottom, top
        tail = (top - bottom) * _TAIL
        below, above = np.maximum(bottom - tail, min(low, bottom)), np.minimum(top + tail, max(high, top))
        nodes = np.unique(np.concatenate([below, core, above]))
        return cls(nodes, (bottom, top), (np.arcsinh(nodes / knee) - ends[0]) / (ends[1] - ends[0]))

    def locate(self, x: Array) -> Array:
        return np.interp(x, self.nodes, self.position)


def _reachable(model: Model, controls: Controls, size: float) -> tuple[float, float]:
    """An interval that the state does not leave under any control, by the extremes of the dynamics."""
    x0, lower, upper = model.x0[0], model.states.lower[0], model.states.upper[0]
    x = np.unique(np.clip(np.concatenate([-size * _PROBES, [0, x0], size * _PROBES]), lower, upper))
    t = model.horizon * scattered(1 if model.graph.autonomous else _PROBE_TIMES)
    t = np.floor(t) if model.discrete else t
    u = controls.points
    rows = np.repeat(x, len(u))[:, None], np.tile(u, (len(x), 1)), np.empty(0)
    f = np.column_stack(
        [
            model.graph.values(np.array([s]), *rows, k, model.p)["dynamics"].reshape(len(x), -1)
            for s, k in zip(t, model.known(t), strict=True)
        ]
    )
    least, most = np.fmin.reduce(f, axis=1), np.fmax.reduce(f, axis=1)
    if model.discrete:
        low, high = _invariant_interval(x, least, most, x0)
    else:
        low = -_farthest(-x[::-1], -least[::-1], -x0, model.horizon)
        high = _farthest(x, most, x0, model.horizon)
    return max(low, lower), min(high, upper)


def _farthest(x: Array, speed: Array, x0: float, horizon: float) -> float:
    """The first node above `x0` that the greatest speed does not pass within the horizon."""
    x, speed = x[x >= x0], np.nan_to_num(speed[x >= x0])
    crossing = np.diff(x) / np.maximum(np.maximum(speed[1:], speed[:-1]), 0)
    beyond = (np.cumsum(np.abs(crossing)) > horizon) | (speed[1:] <= 0)
    return float(x[1:][beyond][0]) if beyond.any() else math.inf


def _invariant_interval(x: Array, least: Array, most: Array, x0: float) -> tuple[float, float]:
    """The smallest interval between nodes that holds `x0`, and that the map takes into itself."""
    first = last = int(np.searchsorted(x, x0))
    while True:
        low = np.fmin.reduce(least[first : last + 1], initial=x[first])
        high = np.fmax.reduce(most[first : last + 1], initial=x[last])
        wider = (
            max(int(np.searchsorted(x, low, "right")) - 1, 0),
            min(int(np.searchsorted(x, high)), len(x) - 1),
        )
        if wider == (first, last):
            return (-math.inf if low < x[0] else x[first]), (math.inf if high > x[-1] else x[last])
        first, last = wider
