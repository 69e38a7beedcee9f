"""Plots of studies: a result of a scan against what the cases vary, and elasticities as ranked bars."""

from __future__ import annotations

import math
from array import array
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.present.canvas import BLUE, FONT, RED, add_key, canvas, dress, plain, ramp
from ocfish.present.text import counted, number
from ocfish.results.scan import Columns, Record

_LABELS = 30
_LINES = 8
_PANELS = 8
"""More labels, lines or panels than these could not be told apart."""
_FAILED: dict[str, Any] = {
    "marker": "x",
    "color": RED,
    "linestyle": "",
    "label": "not solved",
    "clip_on": False,
}


class Points:
    """Collects only the numbers that the plot needs, so that the rows themselves can be dropped."""

    def __init__(self, name: str, columns: Columns, column: str = "objective") -> None:
        if column not in columns.results:
            raise unknown_name("result", column, columns.results)
        self._name, self._column, self._inputs = name, column, columns.inputs
        self._numbers = array("d")
        self._labels: list[str] = []

    def add(self, record: Record) -> None:
        for name in (self._column, *self._inputs):
            value = record[name]
            self._numbers.append(value if isinstance(value, int | float) and abs(value) < 1e300 else math.nan)
        if len(self._labels) <= _LABELS:
            self._labels.append(record.get("label") or "")

    def figure(self, pyplot: bool) -> Figure:
        y, *inputs = np.array(self._numbers).reshape(-1, 1 + len(self._inputs)).T
        varied = {name: x for name, x in zip(self._inputs, inputs, strict=True) if len(np.unique(x)) > 1}
        if any(self._labels) and len(y) <= _LABELS:
            made, (ax,) = canvas(1, pyplot, 0.9 + 0.22 * len(y))
            self._by_label(ax, y)
        elif grid := _grid(varied):
            made, (ax,) = canvas(1, pyplot, 3.3)
            (across, x), (other, z) = grid
            levels = np.unique(z)
            for level, colour in zip(levels, ramp(len(levels)), strict=True):
                _line(ax, x[z == level], y[z == level], colour, f"{other} = {number(level)}")
            self._finish(ax, across, x, y)
        else:
            shown = list(varied.items())[:_PANELS] or [("case", np.arange(1.0, len(y) + 1))]
            made, axes = canvas(len(shown), pyplot)
            for ax, (across, x) in zip(axes, shown, strict=True):
                if len(varied) == 1:
                    _line(ax, x, y, BLUE, "solved")
                else:
                    ax.plot(x, y, ".", color=BLUE, markersize=4, label="solved", rasterized=len(y) > 5000)
                self._finish(ax, across, x, y)
        caption = f"{self._name}: {counted(len(y), 'case')}"
        if len(made.axes) == _PANELS < len(varied):
            caption += f"; first {_PANELS} of {len(varied)} values that vary"
        made.supxlabel(plain(caption), fontsize=FONT, color="0.35")
        return add_key(made) if np.isnan(y).any() or len(made.axes[0].lines) > 1 else made

    def _by_label(self, ax: Axes, y: Array) -> None:
        places = np.arange(len(y))
        ax.plot(y, places, "o", color=BLUE, markersize=5, label="solved")
        if len(failed := places[np.isnan(y)]):
            ax.plot(0 * failed, failed, transform=ax.get_yaxis_transform(), **_FAILED)
        dress(ax, self._column, "")
        labels = [" ".join(text.split()) or f"case {i + 1}" for i, text in enumerate(self._labels)]
        ax.set_yticks(places, [plain(text if len(text) <= 30 else f"{text[:27]}...") for text in labels])
        ax.set_ylim(len(y) - 0.5, -0.5)
        ax.grid(axis="y", color="0.9")
        ax.tick_params(axis="y", length=0, pad=7)
        ax.locator_params(axis="x", nbins=3)

    def _finish(self, ax: Axes, across: str, x: Array, y: Array) -> None:
        if len(failed := x[np.isnan(y)]):
            ax.plot(failed, 0 * failed, transform=ax.get_xaxis_transform(), **_FAILED)
        dress(ax, across, self._column)


def _grid(varied: dict[str, Array]) -> list[tuple[str, Array]]:
    """Two values of which the second takes only a few levels, or nothing."""
    pair = sorted(varied.items(), key=lambda item: -len(np.unique(item[1])))
    if len(pair) != 2:
        return []
    levels = len(np.unique(pair[1][1]))
    return pair if levels <= min(_LINES, len(pair[1][1]) / 2) else []


def _line(ax: Axes, x: Array, y: Array, colour: object, label: str) -> None:
    order = np.argsort(x)  # a failed case leaves a gap
    ax.plot(x[order], y[order], ".-", color=colour, linewidth=1.2, markersize=5, label=label)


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
