"""Depensation, under which mining a stock and conserving it can both be local optima."""

from __future__ import annotations

from itertools import product

import numpy as np

from ocfish.arrays import Array
from ocfish.model import Model
from ocfish.model.graph import depends
from ocfish.starts.stepping import evaluate


@np.errstate(all="ignore")
def _trap_controls(model: Model, levels: Array) -> Array:
    """The controls that act on a depensatory stock.

    Once small, such a stock grows no faster than the discount, though it does better when larger.
    """
    stocks, shares = np.flatnonzero(model.x0 > 0)[:20], np.array([1e-3, 0.1, 0.3, 0.6, 1, 2])
    if not stocks.size:
        return stocks
    own = np.eye(len(model.states), dtype=bool)[stocks]
    x = np.where(own, shares[:, None, None], 1) * model.x0
    x, u = np.repeat(x.reshape(-1, own.shape[1]), len(levels), axis=0), np.tile(levels, (x[..., 0].size, 1))
    growth = evaluate(model, np.zeros(len(x)), x, u)["dynamics"] / x - model.discrete
    growth = np.fmax.reduce(growth.reshape(len(shares), len(stocks), len(levels), -1), axis=2)[:, own]
    trapped = (growth[0] <= model.discount) & (growth[1:].max(axis=0) > np.maximum(growth[0], 0))
    if not trapped.any():
        return stocks[:0]
    acting = depends(model.graph.dynamics, model.graph.u)[stocks[trapped]].sum(axis=0)
    return np.flatnonzero(acting) if acting.any() else np.arange(len(acting))


def trap_starts(model: Model, levels: Array, ends: Array, usual: Array) -> list[Array]:
    """Constant controls to start from, or none if no stock is depensatory.

    Each control that acts on such a stock takes one of its two `ends`: in every mix for up to three
    controls, or else one against the rest. The others keep their `usual` value.
    """
    chosen = _trap_controls(model, levels)
    if not chosen.size:
        return []
    mixes = list(product((0, 1), repeat=len(chosen))) if len(chosen) <= 3 else []
    alone = np.eye(len(chosen), dtype=int)[:6]
    corners = []
    for mix in mixes or [0 * alone[0], 1 + 0 * alone[0], *alone, *(1 - alone)]:
        corners.append(usual.copy())
        corners[-1][chosen] = ends[list(mix), chosen]
    return corners
