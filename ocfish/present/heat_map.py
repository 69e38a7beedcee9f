"""A long vector over time, as a heat map."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from ocfish.arrays import Array

_LOGARITHMIC = 100
"""Positive values that span more than this ratio, as numbers at age do, get a logarithmic scale."""
_DEPTH = 1e-6
"""That scale reaches this far below the largest value, so that a nearly empty class does not flatten it."""
_SIGNED = 1e-3
"""Values have both signs if the smaller side reaches this share of the larger."""


def heat_map(ax: Axes, t: Array, values: Array, label: str, stock: bool, font: float) -> None:
    """`values` has a column for each entry. Each lasts until the next time."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    colours, scale = "viridis", Normalize(low, high)
    if min(-low, high) > _SIGNED * max(-low, high):
        colours, scale = "RdBu", CenteredNorm(0, max(-low, high))
    elif stock and high > _LOGARITHMIC * low > 0:
        scale = LogNorm(max(low, _DEPTH * high), high)
    rows = np.arange(values.shape[1] + 1) - 0.5
    mesh = ax.pcolormesh(t, rows, values[:-1].T, cmap=colours, norm=scale, rasterized=True)
    bar = ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.035, 1)))
    bar.ax.yaxis.get_offset_text().set(fontsize=font - 2, horizontalalignment="left")
    bar.ax.tick_params(labelsize=font - 2)
    ax.set_title(label.replace("\n", " "), loc="left", fontsize=font, pad=3)
    ax.set_ylabel("entry", fontsize=font)
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
    ax.tick_params(labelsize=font - 1)
