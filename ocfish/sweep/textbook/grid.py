"""The intervals of the control, the Runge-Kutta steps within them, and how both are refined."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.measure import Measurement
from ocfish.conditions.sample import VISIBLE
from ocfish.model import Model
from ocfish.numerics.grids import subdivide
from ocfish.numerics.polynomials import derivative, lobatto
from ocfish.sweep.guess import Guess

_FIRST_INTERVALS = 40, 160
"""Within these limits, the first grid has an interval for each `_INTERVAL_REACH` times in which the states
respond. The sweeps that a singular arc needs grow with the number of its intervals."""
_INTERVAL_REACH = 2.0
_INTERVALS_PER_TURN = 3
"""A season needs this many between each peak and trough."""
_STEP_REACH = 1.0
"""The most that a step times the rate of the dynamics may be. Runge-Kutta is stable up to 2.78."""
_ERROR_SHARE = 0.5
"""A new grid aims at this share of `tol` and of each threshold, so that it is likely to be the last."""
_LOCAL_ORDER = 3
"""An interval's error falls at least as about this power of its width."""
_MOST_PARTS = 4
"""The most parts that an interval is cut in, as the error of a coarse grid says little of a fine one."""
_LEAST_COSTATE = 0.03
"""A costate that is worth less than this share of the largest is judged as if it were worth that."""


@dataclass(frozen=True, eq=False)
class Grid:
    edges: Array
    """Of the intervals, on each of which a control is constant or linear."""
    substeps: Array
    """The number of equal Runge-Kutta steps in each interval."""

    @cached_property
    def t(self) -> Array:
        """The ends of the steps."""
        return subdivide(self.edges, self.substeps)

    @cached_property
    def interval(self) -> Array:
        """The interval that holds each step."""
        return np.repeat(np.arange(len(self.substeps)), self.substeps)

    def largest(self, by_step: Array) -> Array:
        """The largest value in each interval."""
        return np.maximum.reduceat(by_step, np.cumsum(self.substeps) - self.substeps)

    def cut(self, parts: Array) -> Grid:
        """Each interval in this many parts, with steps no longer than before."""
        return Grid(subdivide(self.edges, parts), np.repeat(-(-self.substeps // parts), parts))

    def stable(self, rates: Array | float) -> Grid:
        """With steps short enough for dynamics that act at these rates on each interval."""
        needed = np.ceil(np.nan_to_num(np.diff(self.edges) * rates / _STEP_REACH).clip(max=2**31))
        return Grid(self.edges, np.maximum(self.substeps, needed.astype(int)))


def even_grid(model: Model, count: float, substeps: int) -> Grid:
    """About `count` intervals, which are even between the model's breaks. In discrete time, its steps."""
    if model.discrete:
        return Grid(np.arange(model.horizon + 1.0), np.ones(int(model.horizon), dtype=int))
    ends = np.concatenate([[0], model.breaks, [model.horizon]])
    edges = subdivide(ends, np.maximum(np.round(np.diff(ends) / model.horizon * count), 1).astype(int))
    return Grid(edges, np.full(len(edges) - 1, substeps))


def resolving_grid(model: Model, guess: Guess) -> Grid:
    """An even grid that resolves the rate and the seasons of the guess."""
    responses = np.clip(guess.rate * model.horizon / _INTERVAL_REACH, *_FIRST_INTERVALS)
    grid = even_grid(model, max(responses, _INTERVALS_PER_TURN * guess.turns), substeps=2)
    return grid if model.discrete else grid.stable(guess.rate)


def refined(grid: Grid, measured: Measurement, tol: float) -> Grid:
    """Cut the intervals that hold the error or fail a check. If only the states are off, halve the steps."""
    shares = np.nan_to_num(
        np.bincount(grid.interval, measured.shares[: len(grid.interval)]), nan=tol, posinf=tol
    )
    excess, defects = grid.largest(measured.excess), grid.largest(measured.defects)
    ratio = np.where(excess > defects, excess / _ERROR_SHARE, 0)
    if measured.error > _ERROR_SHARE * tol:
        # The smallest errors may stay, up to half of what is aimed at.
        ordered = np.sort(shares)
        kept = np.searchsorted(np.cumsum(ordered), _ERROR_SHARE * tol / 2)
        allowed = max(ordered[kept - 1] if kept else 0, _ERROR_SHARE * tol / len(shares))
        ratio = np.maximum(ratio, shares / allowed)
    parts = np.ceil(ratio ** (1 / _LOCAL_ORDER)).clip(1, _MOST_PARTS).astype(int)
    steps = grid.substeps * np.where((parts > 1) | (defects > _ERROR_SHARE), 2, 1)
    stable = Grid(grid.edges, steps).stable(grid.largest(measured.sample.scales.rates))
    return stable.cut(parts)


def sharpened(grid: Grid, measured: Measurement, tol: float) -> Grid:
    """Cut the intervals that blur a switch, which costs the objective little but the costates their corner.

    An interval that averages a jump in a costate's rate is off by up to a quarter of that jump times its
    width.
    """
    sample, nx = measured.sample, len(measured.sample.model.states)
    scales = sample.scales
    costates = sample.duals.curves.values[:, :, :nx] / scales.growth[:, None, None]
    rates = derivative(lobatto(costates.shape[1]))[[0, -1]] @ costates / np.diff(grid.t)[:, None, None]
    sizes = np.maximum(np.abs(costates).max(axis=(0, 1)), _LEAST_COSTATE * scales.value / scales.states)
    visible = sample.model.discount * grid.t[1:-1] < -np.log(VISIBLE)
    jumps = (np.abs(rates[1:, 0] - rates[:-1, 1]) / sizes).max(axis=1) * visible
    at_edges = np.pad(jumps[np.cumsum(grid.substeps)[:-1] - 1], 1) * ~np.isin(grid.edges, sample.model.breaks)
    blur = np.nan_to_num(at_edges[:-1] + at_edges[1:]) * np.diff(grid.edges) / 4
    return grid.cut(np.ceil(blur / (_ERROR_SHARE * np.sqrt(tol))).clip(1, _MOST_PARTS).astype(int))
