"""The first grid, and each finer one."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.measure import Measurement
from ocfish.model import Model
from ocfish.model.frozen import distinct
from ocfish.results.curves import subdivide
from ocfish.results.solution import Solution
from ocfish.sweep.delays import echoes
from ocfish.sweep.layout import Grid

_FINEST = 1e-9
"""The narrowest piece, as a share of the horizon."""


def fixed_times(model: Model, end: float) -> Array:
    """The times that are edges of every grid: the breaks, and where the lags carry them and both ends."""
    breaks = model.breaks
    if len(model.lags):
        carried = echoes(model, np.concatenate([[0.0, end], breaks]), 3, 50 + 4 * len(breaks))
        breaks = _add(np.concatenate([[0.0], breaks, [end]]), carried, 1e-7 * end)
    return np.concatenate([[0.0], distinct(breaks, end), [end]])


def first_grid(model: Model, end: float, pieces: int) -> Grid:
    if model.discrete:
        return Grid(np.arange(end + 1), np.empty(0, dtype=int))
    fixed = fixed_times(model, end)
    return Grid(
        subdivide(fixed, np.ceil(np.diff(fixed) * pieces / end - 1e-9).astype(int).clip(1)),
        np.empty(0, dtype=int),
    )


def refine(model: Model, solution: Solution, measured: Measurement, switches: Array, fresh: Array) -> Grid:
    """Put an edge at each switch, and cut the pieces where the conditions are not met.

    A piece next to a `fresh` switch, which had no edge, is left whole: the new edge may be all it needs.
    """
    edges, end = solution.curves.edges, solution.final_time
    need = measured.excess
    if measured.error > solution.tol / 2:
        need = np.maximum(
            need,
            measured.shares
            * np.count_nonzero(measured.shares > 0.1 * measured.shares.mean())
            / (solution.tol / 2),
        )
    counts = np.where(need > 0.5, np.clip(np.ceil((2 * need) ** 0.25), 2, 4), 1).astype(int)
    near = solution.curves.piece(fresh)
    counts[np.clip(near[:, None] + np.arange(-1, 2), 0, len(counts) - 1)] = 1
    counts[np.diff(edges) < 4 * _FINEST * end] = 1
    edges, fixed = subdivide(edges, counts), fixed_times(model, end)
    if len(model.lags):
        switches = np.concatenate([switches, echoes(model, switches, 1, 200)])
    switches = np.setdiff1d(_add(fixed, switches, _FINEST * end), fixed)
    # A switch takes over the nearest edge if that would otherwise leave a sliver.
    piece = np.searchsorted(edges[1:-1], switches, side="right")
    nearest = piece + (switches > (edges[piece] + edges[piece + 1]) / 2)
    taken = nearest[np.abs(edges[nearest] - switches) < 0.35 * np.diff(edges)[piece]]
    edges = _add(np.union1d(fixed, switches), np.delete(edges, taken), _FINEST * end)
    return Grid(edges, np.searchsorted(edges, switches[: 0 if len(model.lags) else None]))


def _add(times: Array, more: Array, gap: float) -> Array:
    """The sorted `times`, and those of `more` between them that are at least `gap` from any other."""
    more = np.sort(more[(more > times[0]) & (more < times[-1])])
    after = np.searchsorted(times, more)
    apart = np.minimum(times[after] - more, more - times[after - 1]) >= gap
    return np.union1d(times, more[apart & (np.diff(more, prepend=-np.inf) >= gap)])
