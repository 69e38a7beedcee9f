"""Draw one solution, or several overlaid, at the width of a journal page."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ocfish.arrays import Array
from ocfish.present.canvas import (
    BLUE,
    FONT,
    ORANGE,
    THRESHOLD,
    blank,
    draw_key,
    dress_axis,
    dress_frame,
    plain,
    ramp,
    time_ticks,
    typeset,
)
from ocfish.present.panels import Panel, layout
from ocfish.present.summary import solved
from ocfish.present.text import number, time_label
from ocfish.results.solution import Solution

# They differ in dash as well as colour, for colour-blind readers and for print in grey.
_LINES: tuple[dict[str, Any], ...] = (
    {"color": BLUE, "linewidth": 1.7},
    {"color": ORANGE, "linewidth": 1.3, "linestyle": (0, (3, 2.5))},
    {"color": "#000000", "linewidth": 1.0, "linestyle": (0, (5, 2, 1, 2))},
)
_BOUND: dict[str, Any] = {"color": "0.35", "linewidth": 0.8, "linestyle": ":", "zorder": 1}
_FLOOR: dict[str, Any] = THRESHOLD | {"zorder": 1}
_TIME_BINS = 6
_LONG = 8
"""A vector of so many entries is a heat map, since its lines could not be told apart. Overlays keep lines."""
_SHADES = {"singular": ("#e8e8e8", "singular arc"), "boundary": ("#d9efe3", "constraint binds")}
_LOGARITHMIC = 100
"""Positive values that span more than this ratio, as numbers at age do, get a logarithmic scale."""
_DEPTH = 1e-6
"""That scale reaches this far below the largest value, so that a nearly empty class does not flatten it."""
_SIGNED = 1e-3
"""Values have both signs if the smaller side reaches this share of the larger."""


def figure(
    solutions: Sequence[Solution],
    names: Sequence[str] | None = None,
    *,
    pyplot: bool = True,
    columns: int = 2,
) -> Figure:
    """With `pyplot`, the figure shows in scripts and notebooks. Without, it is only for saving."""
    panels = layout(solutions, names)
    made, axes = time_panels(len(panels), solutions, pyplot, columns)
    key: dict[str, Any] = {}
    for solution, style in zip(solutions, _LINES, strict=False):
        if unverified(solution):
            key[f"{solution.method} (not verified)"] = Line2D([], [], **style)
        elif len(solutions) > 1:
            key[solution.method] = Line2D([], [], **style)
    for ax, panel in zip(axes, panels, strict=True):
        _draw(ax, panel, solutions, key)
    draw_key(made, key, 3 * min(columns, len(panels)) - 1)
    return made


def unverified(solution: Solution) -> bool:
    return solution.duals is not None and not solved(solution)


def time_panels(
    count: int,
    solutions: Sequence[Solution],
    pyplot: bool,
    columns: int = 2,
    label: str | None = None,
    finite: bool = False,
) -> tuple[Figure, list[Axes]]:
    """Empty panels that share the time axis. If `finite`, that ends with the last finite horizon, if any."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    size = (3.6 * columns, 0.8 + rows * (1.7 if rows < 4 else 1.4))
    engine = ConstrainedLayoutEngine(rect=(0, 0, 0.985, 1))  # room for the last label of a hanging axis
    made = blank(size, pyplot, engine)

    spanned = [s for s in solutions if not finite or s.problem.longest < math.inf] or solutions
    about = min((s.problem for s in spanned), key=lambda about: about.discrete)
    start = min(s.problem.origin or 0 for s in solutions)
    end = max((s.problem.origin or 0) + s.final_time for s in spanned)
    endless = " (start of an infinite horizon)" if about.longest == math.inf else ""
    label = time_label(about) + endless if label is None else typeset(label)
    axes: list[Axes] = []
    for i in range(count):
        ax = made.add_subplot(rows, columns, i + 1, sharex=axes[0] if axes else None)
        # A short first or last arc must not hide behind the frame.
        ax.set_xlim(start - 0.015 * (end - start), end + 0.015 * (end - start))
        time_ticks(ax.xaxis, about, _TIME_BINS)
        ax.tick_params(labelbottom=i // columns == rows - 1)
        if i // columns == rows - 1:
            ax.set_xlabel(label, fontsize=FONT)
        axes.append(ax)
    if count % columns:
        # The labels above the empty corner hang into it, rather than push the last row down.
        hanging = axes[-2].secondary_xaxis("bottom")
        hanging.set_in_layout(False)
        time_ticks(hanging.xaxis, about, _TIME_BINS)
        hanging.set_xlabel(label, fontsize=FONT)
        hanging.tick_params(labelsize=FONT - 1)
    for column in range(columns):
        made.align_ylabels(axes[column::columns])
    return made, axes


def _draw(ax: Axes, panel: Panel, solutions: Sequence[Solution], key: dict[str, Any]) -> None:
    values, count = panel.values(solutions), len(panel.quantities)
    about, origin = solutions[0].problem, solutions[0].problem.origin or 0
    if panel.vector and count >= _LONG and len(solutions) == 1:
        _heat_map(ax, origin + solutions[0].t, values[0], plain(panel.label), panel.kind == "state")
        return
    colours = _colour_bar(ax, panel) if count > 1 else None
    for solution, columns, line in zip(solutions, values, _LINES, strict=False):
        style = {**line, **marks(solution, panel, dots=line is _LINES[0])}
        for j in range(count):
            own = {} if colours is None else {"color": colours[j], "linewidth": 0.9, "marker": ""}
            if colours is not None and line is not _LINES[0]:
                own = {"linewidth": 0.5, "marker": ""}
            ax.plot(origin + solution.t, columns[:, j], **(style | own))

    low, high = panel.span(solutions[0], values)
    ax.set_ylim(low, high)
    beyond = []
    for side, bound in panel.bounds().items():
        if low <= bound <= high:
            ax.axhline(bound, **_BOUND)
            key["bound"] = Line2D([], [], **_BOUND)
        elif panel.kind == "control":
            beyond.append(f"{side} bound {number(bound)}")
    for floor in panel.floors(about):
        if low <= floor <= high:
            ax.axhline(floor, **_FLOOR)
            key["floor"] = Line2D([], [], **_FLOOR)
        else:
            beyond.append(f"floor {number(floor)}")
    if beyond:
        ax.set_title(f"off scale: {', '.join(beyond)}", loc="right", fontsize=7, color="0.35", pad=3)
    if panel.kind == "switching":
        ax.axhline(0, color="0.6", linewidth=0.6, zorder=1)
    if panel.kind in ("control", "switching") and count == 1:
        _shade(ax, solutions[0], panel.quantities[0].name, key)
    dress_panel(ax, panel)


def dress_panel(ax: Axes, panel: Panel) -> None:
    label = "\n".join(textwrap.fill(line, 26, max_lines=3) for line in panel.label.split("\n"))
    ax.ticklabel_format(axis="y", useOffset=False, useMathText=True, scilimits=(-4, 5))
    dress_axis(ax.yaxis, label)
    dress_frame(ax)


def marks(solution: Solution, panel: Panel, dots: bool) -> dict[str, Any]:
    """In discrete time, a flow lasts for its step, and a stock is counted at the step's start."""
    if not solution.problem.discrete:
        return {}
    if panel.kind in ("state", "costate"):
        return {"marker": "o", "markersize": 2.8} if dots and len(solution.t) <= 61 else {}
    return {"drawstyle": "steps-post"}


def _colour_bar(ax: Axes, panel: Panel) -> Any:
    """Name many curves on a colour bar, where a legend would cover them. Returns their colours."""
    count = len(panel.quantities)
    colours = ramp(count, 0.92)
    scale = ScalarMappable(Normalize(-0.5, count - 0.5), ListedColormap(colours))
    ticks = np.linspace(0, count - 1, min(count, 8)).round().astype(int).tolist()
    bar = ax.figure.colorbar(scale, cax=ax.inset_axes((1.03, 0, 0.035, 1)))
    bar.set_ticks(ticks, labels=[plain(panel.quantities[i].name[:16]) for i in ticks], fontsize=FONT - 2)
    return colours


def _shade(ax: Axes, solution: Solution, name: str, key: dict[str, Any]) -> None:
    for arc in solution.arcs(name) if solution.duals and solution.structure else ():
        if arc.kind in _SHADES:
            colour, label = _SHADES[arc.kind]
            origin, end = solution.problem.origin or 0, min(arc.end, solution.final_time)
            ax.axvspan(origin + arc.start, origin + end, color=colour, linewidth=0, zorder=0)
            key[label] = Patch(color=colour)


def _heat_map(ax: Axes, t: Array, values: Array, label: str, stock: bool) -> None:
    """A long vector over time. `values` has a column for each entry, and each lasts until the next time."""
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
    bar.ax.yaxis.get_offset_text().set(fontsize=FONT - 2, horizontalalignment="left")
    bar.ax.tick_params(labelsize=FONT - 2)
    ax.set_title(label.replace("\n", " "), loc="left", fontsize=FONT, pad=3)
    ax.set_ylabel("entry", fontsize=FONT)
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
    ax.tick_params(labelsize=FONT - 1)
