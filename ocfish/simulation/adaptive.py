"""The steps of a continuous run in which nothing is random, read off an ordinary simulation.

Its integrator chooses its own steps, so it takes a stiff model or a policy's steep ramp in its stride.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ocfish.arrays import Array
from ocfish.numerics.grids import distinct, inside
from ocfish.numerics.polynomials import gauss
from ocfish.results.curves import Curves
from ocfish.simulation.equations import windows
from ocfish.simulation.sampling import reported, term_sizes
from ocfish.simulation.schemes import Step
from ocfish.simulation.track import Track

_LEAST_STEPS = 1_024
"""The share of the time in which a constraint is broken is counted to about one step in so many."""
_POINTS = 4
"""So many Gauss points integrate the simulation's polynomials exactly."""


def simulated_steps(track: Track, path: Curves, period: float) -> Iterator[Step]:
    """`path` holds the states and the running totals."""
    model, curves = track.model, reported(track, path)
    end, count = model.horizon, curves.values.shape[2] - len(model.paths)
    times = [curves.edges, np.arange(0, end, period), np.linspace(0, end, _LEAST_STEPS + 1)]
    edges = np.concatenate([[0], distinct(np.concatenate(times), end), [end]])
    widths, middles = np.diff(edges), (edges[:-1] + edges[1:]) / 2
    pieces = curves.piece(middles)

    columns = curves(edges, np.append(pieces, pieces[-1]))
    within = inside(edges, np.append(middles, middles[-1]))
    sizes = term_sizes(model, within, columns) + np.abs(np.nan_to_num(columns[:, count:])).max(axis=0)
    active = model.graph.cached(windows)(within[:, None], model.known(within), model.p)["active"]
    gained = np.diff(path(edges), axis=0)
    shown: Array = np.zeros((len(widths), count))
    for point, weight in zip(*gauss(_POINTS), strict=True):
        shown += (weight * widths)[:, None] * curves(edges[:-1] + point * widths, pieces)[:, :count]
    totals = np.pad(np.hstack([gained, shown]), ((0, 1), (0, 0)))
    rates = np.pad(columns[:, :count], ((0, 0), (gained.shape[1], 0)))
    uncut = np.zeros((1, len(model.controls)), dtype=bool)
    for k, (start, stop) in enumerate(zip(edges.tolist(), [*edges[1:].tolist(), end], strict=True)):
        instant = {"rates": rates[[k]], "paths": columns[[k], count:], "sizes": sizes, "active": active[[k]]}
        yield Step(start, stop, instant, totals[[k]], uncut)
