"""Draw a paper's panels as one figure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import cycle

from matplotlib.figure import Figure
from ocfish.problems.papers.claims import Panel

_FONT = 8
_COLUMNS = 3
_LINES = (("#0072b2", "-"), ("#e69f00", "--"), ("#009e73", "-."), ("#cc79a7", ":"))


def draw(panels: Sequence[Panel]) -> Figure:
    rows = math.ceil(len(panels) / _COLUMNS)
    figure = Figure(figsize=(3 * _COLUMNS, 2.4 * rows), layout="constrained")
    for i, panel in enumerate(panels):
        ax = figure.add_subplot(rows, _COLUMNS, i + 1)
        for (label, (x, y)), (colour, dash) in zip(panel.curves.items(), cycle(_LINES)):
            (line,) = ax.plot(x, y, color=colour, linestyle=dash, linewidth=1.3, label=label)
            if panel.style == "steps":
                line.set_drawstyle("steps-post")
            elif panel.style == "log":
                line.set_marker("o")
                ax.set(xscale="log", yscale="log")
        ax.set_title(panel.title, fontsize=_FONT + 0.5, loc="left")
        ax.set_xlabel(panel.x, fontsize=_FONT)
        ax.set_ylabel(panel.y, fontsize=_FONT)
        ax.tick_params(labelsize=_FONT - 1)
        ax.spines[["top", "right"]].set_visible(False)
        if len(panel.curves) > 1:
            columns, (low, high) = 2 if len(panel.curves) > 3 else 3, ax.get_ylim()
            ax.set_ylim(low, high + 0.11 * math.ceil(len(panel.curves) / columns) * (high - low))
            ax.legend(fontsize=_FONT - 1, frameon=False, loc="upper center", ncols=columns, borderaxespad=0)
    return figure
