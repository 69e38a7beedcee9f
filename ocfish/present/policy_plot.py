"""Draw a feedback policy and its value: curves for one state, maps for two, and slices for three."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.model.expressions import real
from ocfish.present.canvas import (
    BLUE,
    FONT,
    THRESHOLD,
    blank,
    canvas,
    draw_key,
    dress,
    labelled,
    plain,
    ramp,
)
from ocfish.present.text import moment, number
from ocfish.results.panels import grid_points
from ocfish.results.policy import Policy

Ranges = Mapping[str, tuple[float, float]]
_CURVE_POINTS = 401
_MAP_POINTS = 61
"""Along each side of a map."""
_MOST_CONTROLS = 7
"""With the value, four rows of two panels."""
_LEFT = (1.0, 0.5, 0.2, 0.08, 0.03)
"""The shares of a finite horizon that are left at the times shown. A policy changes most near the end."""
_MARGIN = 0.15
"""The share of the usual range that is added on each side."""
_NEAR = 2.0
"""A threshold within so many widths of the usual range is brought into view."""
_GAP = 1e-3
"""The share of the view that is left out on each side of a jump, where a table has a steep ramp."""
_FLAT = 1e-9
"""A quantity that varies by under this share of its size is drawn as a constant."""
_USUAL = "#e8e8e8"
_START: dict[str, Any] = {"color": "white", "markeredgecolor": "black", "marker": "o", "linestyle": ""}


def policy_figure(
    policy: Policy, t: float | None = None, ranges: Ranges | None = None, *, pyplot: bool = True
) -> Figure:
    views = _views(policy, {} if ranges is None else ranges)
    titles = [*map(labelled, policy.problem.controls[:_MOST_CONTROLS]), "value"]
    _columns(policy, 0 if t is None else t, views[None, :, 0])  # a bad time is refused before a figure opens
    if len(views) == 1:
        return _curves(policy, _times(policy) if t is None else [t], views[0], titles, pyplot)
    return _maps(policy, t or 0, views, titles, pyplot)


def _columns(policy: Policy, t: float, x: Array) -> Array:
    return np.column_stack([policy._controls(t, x)[:, :_MOST_CONTROLS], policy._value(t, x)])


def _views(policy: Policy, given: Ranges) -> Array:
    """The ends of each state's axis. The solved range is far wider than where the state goes."""
    names, found = list(policy.range), []
    if not isinstance(given, Mapping):
        raise ModelError(f"ranges must be a dict such as {{{names[0]!r}: (low, high)}}, not {given!r}.")
    for (low, high), start, solved in zip(policy.usual, policy.initial, policy.range.values(), strict=True):
        low, high = min(low, start), max(high, start)
        reach = _NEAR * max(high - low, abs(low) / 2, abs(high) / 2)
        marks = [low, high, *(x for x in policy.thresholds if low - reach < x < high + reach)]
        low, high = min(marks), max(marks)
        margin = _MARGIN * max(high - low, abs(high) / 2) or np.inf
        # Not down to 0, where the value of a logarithmic payoff would flatten all the rest.
        found.append(np.clip([max(low - margin, low / 2 if low > 0 else -np.inf), high + margin], *solved))
    for name, ends in given.items():
        if name not in names:
            raise unknown_name("state", name, names)
        if np.shape(ends) != (2,) or not real(ends[0], "A range") < real(ends[1], "A range"):
            raise ModelError(f"The range of {name!r} must be (low, high), not {ends!r}.")
        found[names.index(name)] = np.array(ends, dtype=float)
    policy._value(0, np.array(found).T)  # refuses a range that was not solved
    return np.array(found)


def _times(policy: Policy) -> list[float]:
    end = policy.problem.longest
    times = np.array([snapshot.t for snapshot in policy.snapshots if snapshot.t < end])
    if len(times) == 1:
        return [0]
    wanted = [*(end * (1 - left) for left in _LEFT), *[end - 1] * policy.problem.discrete]
    return sorted({float(times[np.abs(times - t).argmin()]) for t in wanted})


def _curves(policy: Policy, times: list[float], view: Array, titles: list[str], pyplot: bool) -> Figure:
    about, (low, high) = policy.problem, view
    made, axes = canvas(len(titles), pyplot)
    key: dict[str, Any] = {}
    marked = {}
    colours = ramp(len(times)) if len(times) > 1 else [BLUE]
    for t, colour in zip(times, colours, strict=True):
        shot = min(policy.snapshots, key=lambda snapshot: abs(snapshot.t - t))
        bands = [band for band in shot.bands[1:] if low < band.start < high]
        sides = np.add.outer([band.start for band in bands], _GAP * (high - low) * np.array([-1, 0, 1]))
        x = np.union1d(np.linspace(low, high, _CURVE_POINTS), np.clip(sides, low, high))
        columns = _columns(policy, t, x[:, None])
        for band, (left, _, right) in zip(bands, sides, strict=True):
            columns[(left < x) & (x < right) & band.jump, :-1] = np.nan
        for ax, column in zip(axes, columns.T, strict=True):
            (line,) = ax.plot(x, column, color=colour, linewidth=1.7, zorder=3 + (t == times[0]))
            for band in bands if t == times[0] else ():
                ax.axvline(band.start, **THRESHOLD)
        if len(policy.snapshots) > 1:
            key[moment(about, t)] = line
        if bands and t == times[0]:
            marks = "; ".join(number(band.start, 4) for band in bands[:3]) + (
                "; ..." if len(bands) > 3 else ""
            )
            when = f" at {moment(about, t)}" if len(times) > 1 else ""
            marked[f"threshold{'s' * (len(bands) > 1)}{when}: {marks}"] = Line2D([], [], **THRESHOLD)
    for ax, title in zip(axes, titles, strict=True):
        ax.axvspan(*policy.usual[0], color=_USUAL, linewidth=0, zorder=0)
        ax.set_xlim(low, high)
        dress(ax, labelled(about.states[0]), title)
    draw_key(made, key | marked | {"usual range": Patch(color=_USUAL)}, 4)
    return made


def _maps(policy: Policy, t: float, views: Array, titles: list[str], pyplot: bool) -> Figure:
    about, lines = policy.problem, [np.linspace(low, high, _MAP_POINTS) for low, high in views[:2]]
    if len(views) == 2:
        made, flat = canvas(len(titles), pyplot, height=3.2)
        rows = [[ax] for ax in flat]
    else:
        lines.append(np.linspace(views[2, 0], views[2, 1], 5)[1:-1])
        made = blank((7.2, 0.6 + 1.9 * len(titles)), pyplot)
        rows = np.reshape(made.subplots(len(titles), 3, sharex=True, sharey=True), (-1, 3)).tolist()
    columns = _columns(policy, t, grid_points(lines)).reshape(_MAP_POINTS, _MAP_POINTS, -1, len(titles))
    for j, (row, title) in enumerate(zip(rows, titles, strict=True)):
        _map_row(made, row, lines, columns[..., j], title)
        for k, ax in enumerate(row):
            dress(ax, labelled(about.states[0]), labelled(about.states[1]))
            if len(views) == 2:
                ax.plot(*policy.initial, **_START)
                continue
            ax.label_outer()
            if j == 0:
                ax.set_title(plain(f"{about.states[2].name} = {number(lines[2][k], 3)}"), fontsize=FONT)
    key = {"initial state": Line2D([], [], **_START)} if len(views) == 2 else {}
    if len(policy.snapshots) > 1:
        key[f"at {moment(about, t)}"] = Line2D([], [], linestyle="")
    draw_key(made, key, 2)
    return made


def _map_row(made: Figure, row: list[Axes], lines: list[Array], values: Array, title: str) -> None:
    """Slices of one quantity, on one scale of colours."""
    least, most = float(values.min()), float(values.max())
    flat = most - least <= _FLAT * abs(most)
    levels = MaxNLocator(12).tick_values(*((least - 1, most + 1) if flat else (least, most)))
    values = np.clip(values, levels[0], levels[-1])  # beyond them by rounding, a region would stay white
    for k, ax in enumerate(row):
        filled = ax.contourf(lines[0], lines[1], values[:, :, k].T, levels, cmap="viridis")
    bar = made.colorbar(filled, ax=row)
    bar.set_label(plain(title), fontsize=FONT)
    bar.ax.tick_params(labelsize=FONT - 1)
