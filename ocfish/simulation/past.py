"""Delayed values in every replicate, from a ring of the latest pieces of time."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError
from ocfish.simulation.ensemble import Ensemble

MAX_REMEMBERED = 60_000_000
"""Numbers in the ring, which then takes half a gigabyte."""


class Past:
    """Each piece is a parabola through its start, middle and end; in discrete time, one value."""

    def __init__(self, ensemble: Ensemble, edges: Array) -> None:
        model = ensemble.model
        self._ensemble, self._edges, self._sources, self._count = ensemble, edges, model.sources, 0
        self._lags = ensemble.each(lambda draw: draw.lags)
        reach = np.arange(len(edges)) - np.searchsorted(edges, edges - self._lags.max(initial=0))
        shape = (int(reach.max()) + 2, ensemble.size, len(model.lags), 1 if model.discrete else 3)
        if np.prod(shape) > MAX_REMEMBERED:
            raise ModelError(
                f"The delays of {ensemble.size:,} replicates need {np.prod(shape):,} past values, above the "
                f"limit of {MAX_REMEMBERED:,}. Use fewer replicates."
            )
        self._ring = np.zeros(shape)
        self._rows, self._columns = np.arange(ensemble.size)[:, None], np.arange(len(model.lags))

    def add(self, points: list[Array]) -> None:
        """The next piece, by the states and controls at its points."""
        self._ring[self._count % len(self._ring)] = np.stack([at[:, self._sources] for at in points], axis=-1)
        self._count += 1

    def reaches_controls(self, t: float) -> bool:
        """Whether a delayed value at `t` reads the present controls."""
        recent = t - self._lags >= self._edges[self._count]
        return bool((recent & (self._sources >= len(self._ensemble.model.states))).any())

    def at(self, t: float, present: Array) -> Array:
        """The delayed values at `t`, which lies in the next piece and has these states and controls."""
        edges, count, then = self._edges, self._count, t - self._lags
        piece = np.clip(np.searchsorted(edges, then, side="right") - 1, 0, max(count - 1, 0))
        points = self._ring[piece % len(self._ring), self._rows, self._columns]
        found = points[..., 0]
        if points.shape[-1] > 1:
            s = (then - edges[piece]) / (edges[piece + 1] - edges[piece])
            found = (2 * s - 1) * ((s - 1) * found + s * points[..., 2]) + 4 * s * (1 - s) * points[..., 1]
        if (recent := then >= edges[count]).any():  # a lag shorter than the step reaches into the step itself
            now = present[:, self._sources]
            last = points[..., -1] if count else now
            share = self._lags / (t - edges[count]) if t > edges[count] else 0
            found = np.where(recent, now + share * (last - now), found)
        for j in np.flatnonzero((then < 0).any(axis=0)):
            history = self._ensemble.model.graph.past(np.minimum(then[:, [j]], 0), self._ensemble.p)[
                "history"
            ]
            found[:, j] = np.where(then[:, j] < 0, history[:, self._sources[j]], found[:, j])
        return found
