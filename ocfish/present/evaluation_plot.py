"""Draw harvest rules side by side: fan charts over time, and the objective against a risk."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ocfish.errors import ModelError
from ocfish.names import place
from ocfish.present.canvas import (
    BLUE,
    FONT,
    GREEN,
    ORANGE,
    PURPLE,
    THRESHOLD,
    blank,
    draw_key,
    dress,
    labelled,
    plain,
    time_ticks,
)
from ocfish.present.evaluation import constraints, has_objective
from ocfish.present.panels import limits_on
from ocfish.present.text import time_label
from ocfish.results.evaluation import Evaluation, Performance
from ocfish.results.records import Quantity

_STOCKS = ("ssb", "biomass", "stock")
_CATCHES = ("catch", "harvest", "yield")
"""The names by which an output is taken for the stock or the catch."""
_MOST_COLUMNS = 4
_MOST_ROWS = 8
"""More fan charts than this would be too small to read."""
_LONGEST_NAME = 40
"""Characters of a rule's name that fit above one panel."""
_PRECAUTIONARY = 5.0
"""The percentage of risk up to which fisheries advice calls a rule precautionary."""
_SHOWN = 3.0
"""An infinite horizon is shown for so many times 1 / discount, after which 5% of the weight is left."""
_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, "0.3")
_MARKERS = "osD^vP"
_BANDS = {"5 to 95%": (0, 4, 0.18), "25 to 75%": (1, 3, 0.35)}
"""The columns of the quantiles that bound each band, and its opacity."""


def evaluation_figure(
    result: Evaluation, names: Sequence[str] | None = None, risk: str | None = None, *, pyplot: bool = True
) -> Figure:
    quantities, rules = _chosen(result, names), list(result.values())[:_MOST_ROWS]
    if risk is not None:
        result.best.risk(risk)
    elif has_objective(result):
        risk = next(iter(constraints(result)), None)
    heights = [1.45] * len(rules) + [2.9] * (risk is not None)
    made = blank((7.2, 0.9 + sum(heights)), pyplot)
    grid = made.add_gridspec(len(heights), len(quantities), height_ratios=heights)
    key: dict[str, Any] = {"median": Line2D([], [], color="0.3")}
    key |= {label: Patch(color="0.3", alpha=alpha, linewidth=0) for label, (*_, alpha) in _BANDS.items()}
    for j, quantity in enumerate(quantities):
        axes: list[Axes] = []
        limits = [end for q in limits_on(result.problem, quantity) for end in (q.lower, q.upper)]
        for i, (rule, colour) in enumerate(zip(rules, cycle(_COLOURS), strict=False)):
            first = axes[0] if axes else None
            axes.append(ax := made.add_subplot(grid[i, j], sharex=first, sharey=first))
            _fan(ax, result, rule, quantity, colour)
            for limit in filter(math.isfinite, limits):
                key["limit"] = ax.axhline(limit, **THRESHOLD)
            if j == 0:
                ax.set_title(_short(rule.name), loc="left", fontsize=FONT, fontweight="bold", pad=3)
        for ax in axes:
            lowest = ax is axes[-1]
            dress(ax, time_label(result.problem) if lowest else "", textwrap.fill(labelled(quantity), 22))
            time_ticks(ax.xaxis, result.problem)
            ax.tick_params(labelbottom=lowest)
    if risk is not None:
        _trade_off(made.add_subplot(grid[-1, :]), result, risk)
    if len(result) > len(rules):
        key[f"the first {len(rules)} of {len(result):,} rules"] = Line2D([], [], linestyle="")
    draw_key(made, key, 5)
    return made


def _chosen(result: Evaluation, names: Sequence[str] | None) -> list[Quantity]:
    about = result.problem
    known = (*about.states, *about.controls, *about.outputs)
    if names is None:
        stock, catch = ([q for q in known if q.name.lower() in usual][:1] for usual in (_STOCKS, _CATCHES))
        controls = [q for q in about.controls if q.name not in about.decisions]
        return list(dict.fromkeys([*(stock or about.states[:2]), *(catch or controls[:1])]))
    places = [
        int(i)
        for name in ([names] if isinstance(names, str) else names)
        for i in np.ravel(place(name, result.best.names, "state, control or output"))
    ]
    if not 1 <= len(places) <= _MOST_COLUMNS:
        raise ModelError(f"Name from 1 to {_MOST_COLUMNS} states, controls or outputs, not {len(places):,}.")
    return [known[i] for i in places]


def _fan(ax: Axes, result: Evaluation, rule: Performance, quantity: Quantity, colour: str) -> None:
    about, end = result.problem, result.span
    if about.longest == math.inf and result.span == result.end:
        end = min(end, max(_SHOWN / about.discount, rule.t[1])) if about.discount else end
    shown = rule.t <= end * (1 + 1e-9)
    t, bands = (about.origin or 0) + rule.t[shown], rule.quantiles(quantity.name)[shown]
    bands = np.where(np.isfinite(bands), bands, np.nan)
    # In discrete time a flow lasts for its step, and the last one is shown to its end.
    flow = about.discrete and quantity not in about.states and quantity.name.lower() not in _STOCKS
    if flow:
        bands[-1] = bands[-2]
    for low, high, alpha in _BANDS.values():
        edges = bands[:, low], bands[:, high]
        ax.fill_between(t, *edges, color=colour, alpha=alpha, linewidth=0, step="post" if flow else None)
    ax.plot(t, bands[:, 2], color=colour, linewidth=1.4, drawstyle="steps-post" if flow else "default")
    ax.margins(x=0)


def _trade_off(ax: Axes, result: Evaluation, name: str) -> None:
    marks = {}
    for rule, colour, marker in zip(result.values(), cycle(_COLOURS), cycle(_MARKERS), strict=False):
        risk, finite = rule.risk(name), math.isfinite(rule.objective)
        point = (100 * risk.worst, rule.objective) if finite else (np.nan, np.nan)
        errors = (2 * rule.standard_error, 200 * risk.worst_error) if finite else ()
        drawn = ax.errorbar(*point, *errors, color=colour, marker=marker, linestyle="", linewidth=1)
        marks[rule.name if finite else f"{rule.name} ({rule.objective})"] = drawn[0]
    marks[f"{_PRECAUTIONARY:g}% risk"] = ax.axvline(_PRECAUTIONARY, color="0.5", linewidth=0.8, linestyle=":")
    ax.set_xlim(left=-0.02 * ax.get_xlim()[1])
    dress(ax, f"risk of breaking {name!r} at the worst time (%); bars are two standard errors", "objective")
    columns = math.ceil(len(marks) / _MOST_ROWS)
    ax.legend(list(marks.values()), list(map(_short, marks)), loc="best", ncols=columns, fontsize=FONT)


def _short(name: str) -> str:
    return plain(name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}...")
