"""Elasticities as ranked bars."""

from __future__ import annotations

import math
from collections.abc import Mapping

from matplotlib.figure import Figure

from ocfish.errors import ModelError
from ocfish.present.canvas import BLUE, FONT, RED, canvas, dress, plain
from ocfish.present.text import number


def elasticity_figure(ranked: Mapping[str, float], most: int, pyplot: bool) -> Figure:
    if not ranked or most < 1:
        raise ModelError("There is nothing to draw. The problem needs a parameter, and most at least 1.")
    names, values = zip(*list(ranked.items())[:most], strict=True)
    made, (ax,) = canvas(1, pyplot, 0.4 + 0.26 * len(names))
    widths = [0 if math.isnan(v) else v for v in values]
    bars = ax.barh(range(len(names)), widths, 0.65, color=[RED if w < 0 else BLUE for w in widths])
    labels = ["none" if math.isnan(v) else number(round(v, 6), 3) for v in values]
    ax.bar_label(bars, [text.replace("-", "\N{MINUS SIGN}") for text in labels], padding=3, fontsize=FONT - 1)
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.2)
    ax.set_ylim(len(names) - 0.4, -0.6)
    dress(ax, "elasticity: % change in the objective for 1% more", "")
    ax.set_yticks(range(len(names)), [plain(name) for name in names], fontsize=FONT)
    if len(names) < len(ranked):
        ax.set_title(f"The largest {len(names)} of {len(ranked):,}", fontsize=FONT)
    return made
