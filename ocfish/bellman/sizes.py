"""All that the grid takes from a known local optimum: sizes, a time scale and multipliers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array, magnitude
from ocfish.conditions.hamiltonian import Path
from ocfish.conditions.scales import Scales, scales_of
from ocfish.model import Model
from ocfish.model.frozen import Bounds
from ocfish.results.curves import Curves
from ocfish.results.solution import Solution
from ocfish.starts.stepping import evaluate

FADED = 7.0
"""In units of 1/discount. Later times weigh under a thousandth, and hold the end effects of a long horizon.
They count in the value, but neither set a scale nor tell basins apart."""
_TRIALS = np.geomspace(1, 1e18, 37)
"""Multiples of a control's size, enough to get from rounding error to a size that matters."""
_NOTICEABLE = 0.03
"""The relative change of the state or of the objective at which a control begins to matter."""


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
