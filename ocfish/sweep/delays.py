"""Delayed values as linear functions of the earlier ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.model import Model
from ocfish.numerics.polynomials import lagrange
from ocfish.sweep.scheme import Scheme


@dataclass(frozen=True, eq=False)
class Lookback:
    """Piece `later[i]` gains `blocks[i] @ (values at the nodes of piece earlier[i])` at its nodes."""

    later: Array
    earlier: Array
    blocks: Array
    history: Array
    """What the time before 0 adds: shape (pieces, nodes)."""


def lookback(model: Model, rule: Scheme, edges: Array, lag: float, source: int) -> Lookback:
    """Project the delayed curve on the polynomials of each piece, integrating exactly between both grids.

    The transpose then projects the advanced term of the adjoint in the same way, on any grid. That of
    plain interpolation is right only where the lag maps the grid onto itself.
    """
    widths = np.diff(edges)
    cuts = np.unique(np.concatenate([edges, np.minimum(edges + lag, edges[-1])]))
    lengths, middle = np.diff(cuts), (cuts[1:] + cuts[:-1]) / 2
    t = cuts[:-1, None] + lengths[:, None] * rule.nodes
    later, earlier = (np.searchsorted(edges[1:-1], at, side="right") for at in (middle, middle - lag))

    def basis(times: Array, piece: Array) -> Array:
        local = np.clip((times - edges[piece, None]) / widths[piece, None], 0, 1)
        return lagrange(rule.nodes, local.ravel()).reshape(*t.shape, -1)

    share = (lengths / widths[later])[:, None, None] * rule.weights / rule.weights[:, None]
    project = basis(t, later).transpose(0, 2, 1) * share
    early, history = middle < lag, np.zeros((len(widths), len(rule.nodes)))
    if early.any():
        past = model.history((t[early] - lag).ravel())[:, source].reshape(-1, len(rule.nodes), 1)
        np.add.at(history, later[early], (project[early] @ past)[:, :, 0])
    blocks = project @ basis(t - lag, earlier)
    return Lookback(later[~early], earlier[~early], blocks[~early], history)


def propagated_breaks(model: Model, times: Array, generations: int, most: int) -> Array:
    """Times, at most `most` per generation, to which the lags carry a kink forward or backward."""
    lags = np.unique(model.lags[model.lags > 0])
    found = [np.empty(0)]
    for _ in range(generations):
        times = np.unique(times[:, None] + np.concatenate([lags, -lags]))
        times = times[(times > 0) & (times < model.horizon)]
        if len(times) > most:
            break
        found.append(times)
    return np.concatenate(found)
