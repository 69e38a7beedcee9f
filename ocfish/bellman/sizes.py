"""All that the grid takes from a known local optimum: sizes, a time scale and multipliers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.hamiltonian import Path
from ocfish.conditions.scales import Scales, scales_of
from ocfish.model import Model
from ocfish.model.frozen import Bounds
from ocfish.results.curves import Curves
from ocfish.results.solution import Solution

FADED = 7.0
"""In units of 1/discount. Later times weigh under a thousandth, and hold the end effects of a long horizon.
They count in the value, but neither set a scale nor tell basins apart."""


class Unresolved(Exception):
    """The grid cannot resolve the model, or not within its share of work. The message says why."""


@dataclass(frozen=True, eq=False)
class Sizes:
    scales: Scales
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
        return cls(
            scales_of(path, solution.objective),
            visited.min(axis=(0, 1)),
            visited.max(axis=(0, 1)),
            _admissible(model.sense * duals.integrals, model.integrals),
            _admissible(model.sense * duals.terminals, model.terminals),
        )


def priced_limits(prices: Array, limits: Bounds) -> Array:
    """The limit that each multiplier prices: the upper if it is positive, the lower if negative, else 0."""
    return np.where(prices > 0, limits.upper, np.where(prices < 0, limits.lower, 0.0))


def _admissible(prices: Array, limits: Bounds) -> Array:
    """Without the multipliers to which rounding gave the wrong sign, and which would give no relaxation."""
    return np.where(np.isfinite(priced_limits(prices, limits)), prices, 0.0)
