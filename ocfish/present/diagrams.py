"""Plots of equilibria: phase portraits, bifurcation diagrams, and yield against effort."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby, pairwise, zip_longest
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.model import Model, Problem, freeze
from ocfish.present.canvas import BLUE, GREEN, ORANGE, PURPLE, RED, add_key, canvas, dress, plain, typeset
from ocfish.present.overlay import Labels, draw_captions, named_runs
from ocfish.present.stability import labelled
from ocfish.present.text import with_unit
from ocfish.results.solution import Solution
from ocfish.stability.bifurcations import Diagram, diagram
from ocfish.stability.branch import Branch
from ocfish.stability.equilibria import equilibria
from ocfish.stability.reference import Yields
from ocfish.stability.spectrum import spectrum
from ocfish.stability.steady import Controls, Steady

_GRID = 201
_NULLCLINES: tuple[dict[str, Any], ...] = (
    {"color": BLUE, "linestyle": "-"},
    {"color": ORANGE, "linestyle": "--"},
)
_QUIET_NULLCLINES: tuple[dict[str, Any], ...] = (
    {"color": "0.6", "linestyle": "-"},
    {"color": "0.6", "linestyle": "--"},
)
"""They leave the colours to named trajectories."""
_TRAJECTORY: dict[str, Any] = {"color": GREEN, "linewidth": 0.9, "label": "trajectory"}
_CURVES: dict[bool, dict[str, Any]] = {
    True: {"color": BLUE, "linewidth": 1.7, "label": "stable"},
    False: {"color": "0.45", "linewidth": 1.1, "linestyle": (0, (3, 2.5)), "label": "not stable"},
}
_MARKS = {
    "hopf": ("o", RED),
    "neimark-sacker": ("o", RED),
    "fold": ("s", ORANGE),
    "transcritical": ("D", GREEN),
    "flip": ("^", PURPLE),
    "MSY": ("o", RED),
    "MEY": ("s", ORANGE),
    "open access": ("D", GREEN),
}


@np.errstate(all="ignore")
def plot_phase(
    problem: Problem,
    controls: Controls = None,
    *,
    states: Sequence[str] | None = None,
    trajectories: Sequence[Solution] | Mapping[str, Solution] = (),
    labels: Labels = None,
    pyplot: bool = True,
) -> Figure:
    """The plane of two states, with the equilibria and the given trajectories.

    A model of two states also shows its nullclines, and its flow unless it is a map or has lags.
    For a model of one state, the plot is of its change against the state.

    Parameters
    ----------
    problem
        A model whose dynamics do not depend on time.
    controls
        A constant value for each control, by name.
    states
        The names of the two to show. By default the first two.
    trajectories
        Results of `simulate` or `solve`. In a dict, each has a line of its own and its name in the legend.
    labels
        What to write in place of the name of a state or a trajectory, as in `plot`.
    pyplot
        Whether pyplot manages the figure, so that it shows in scripts and notebooks. Otherwise it is only
        for saving.
    """
    steady = Steady(freeze(problem), controls)
    model, shown = steady.model, _chosen(steady.model, states, 2)
    if len(set(shown)) != min(steady.n, 2) or len(shown) > 2:
        raise ModelError(f"A phase portrait needs two different states, not {states!r}. Name a pair.")
    runs = named_runs(trajectories if isinstance(trajectories, Mapping) else {}, labels, steady.names)
    if isinstance(trajectories, Mapping):
        trajectories = list(trajectories.values())
    paths, labels = [trajectories] if isinstance(trajectories, Solution) else list(trajectories), labels or {}
    if not all(isinstance(path, Solution) for path in paths):
        raise ModelError("trajectories must be a list or a dict of results of simulate or solve.")
    names, found = [steady.names[i] for i in shown], equilibria(problem, controls)
    limits = [
        _limits(steady, i, np.concatenate([[e.state[name] for e in found], *(path[name] for path in paths)]))
        for i, name in zip(shown, names, strict=True)
    ]

    made, (ax,) = canvas(1, pyplot, height=3.8)
    titles = [_title(model, name) for name in names]
    if steady.n == 1:
        x = np.linspace(*limits[0], _GRID)
        ax.axhline(0, color="0.8", linewidth=0.6, gid="guide")
        ax.plot(x, _change(steady, shown, [x])[0], color=BLUE, gid="guide")
        titles.append(f"change of {names[0]} per {'step' if model.discrete else 'unit of time'}")
    elif steady.n == 2:
        _field(ax, steady, shown, limits, _QUIET_NULLCLINES if runs else _NULLCLINES)
    for path, run in zip_longest(paths, runs):
        x, y = path[names[0]], path[names[1]] if steady.n > 1 else np.zeros(len(path.t))
        style = run.style | {"gid": "guide", "label": run.caption} if run else _TRAJECTORY
        ax.plot(x, y, marker="." if model.discrete else "", **style)
        ax.plot(x[:1], y[:1], "s", color="black" if run else GREEN, markersize=4, label="start")
    for each in found:
        label = "stable" if each.stable else "not stable" if each.isolated else "one of a continuum"
        place = [each.state[names[0]]], [each.state[names[1]] if steady.n > 1 else 0.0]
        fill = "black" if each.stable else "white" if each.isolated else "0.6"
        ax.plot(*place, "o", color=fill, markeredgecolor="black", label=label, zorder=5, clip_on=False)
    for key, (low, high) in zip(("xlim", "ylim"), limits, strict=False):
        ax.set(**{key: (low - 0.03 * (high - low), high)})
    dress(ax, *titles)
    for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=False):
        if name in labels:
            axis.set_label_text(typeset(labels[name]))
    if not runs:
        return add_key(made)
    marks = {plain(str(line.get_label())): line for line in ax.lines if line.get_gid() != "guide"}
    own = [(Line2D([], [], **run.style), run.caption) for run in runs]
    draw_captions(made, own + [(line, caption) for caption, line in marks.items()])
    return made


def _limits(steady: Steady, state: int, values: Array) -> tuple[float, float]:
    values = np.append(values, steady.start[state])
    pad = 0.25 * (np.ptp(values) or steady.scale[state])
    low, high = values.min() - pad, values.max() + pad
    if steady.lower[state] == 0:
        low, high = 0.0, max(high, 1.25 * values.max())
    return max(low, steady.lower[state]), min(high, steady.upper[state])


def _change(steady: Steady, shown: list[int], grids: Sequence[Array]) -> list[Array]:
    points = np.zeros((grids[0].size, steady.n + 1))
    points[:, shown] = np.column_stack([grid.ravel() for grid in grids])
    change = steady.balance(points).change
    return [np.ma.masked_invalid(change[:, i].reshape(grids[0].shape)) for i in shown]


def _field(
    ax: Axes,
    steady: Steady,
    shown: list[int],
    limits: list[tuple[float, float]],
    styles: Sequence[dict[str, Any]],
) -> None:
    # Just inside the limits: a change that is zero all along an edge would make contours of rounding error.
    inside = np.linspace(1e-6, 1 - 1e-6, _GRID)
    x, y = (low + inside * (high - low) for low, high in limits)
    changes = _change(steady, shown, np.meshgrid(x, y))
    if not steady.model.discrete and not steady.model.lags.any():
        ax.streamplot(
            x, y, changes[0], changes[1], color="0.8", linewidth=0.6, density=0.9, arrowsize=0.7, zorder=0
        )
    for axis, (i, change, style) in enumerate(zip(shown, changes, styles, strict=True)):
        ax.plot([], [], label=f"{steady.names[i]} at rest", linewidth=1.4, **style)
        if change.min() < 0 < change.max():
            ax.contour(
                x, y, change, [0], colors=style["color"], linestyles=style["linestyle"], linewidths=1.4
            )
        for wall in steady.walls[:, i][~np.isnan(steady.walls[:, i])]:
            ends = [[wall, wall], limits[1 - axis]]
            ax.plot(ends[axis], ends[1 - axis], linewidth=1.4, gid="guide", **style)


def plot_bifurcations(
    problem: Problem,
    name: str,
    span: tuple[float, float],
    controls: Controls = None,
    *,
    states: Sequence[str] | None = None,
    pyplot: bool = True,
) -> Figure:
    """The equilibria against `name`, with a panel for each state.

    Parameters
    ----------
    problem
        A model whose dynamics do not depend on time.
    name
        The parameter, which may be a lag, or the control to vary.
    span
        Its lowest and highest value. Both belong to the range.
    controls
        A constant value for each control but `name`.
    states
        The names of those to show. By default the first four.
    pyplot
        Whether pyplot manages the figure, so that it shows in scripts and notebooks. Otherwise it is only
        for saving.
    """
    shown = _chosen(freeze(problem), states, 4)
    return bifurcation_figure(diagram(problem, name, span, controls), shown, pyplot)


def bifurcation_figure(found: Diagram, shown: Sequence[int], pyplot: bool) -> Figure:
    steady, (low, high) = found.steady, found.span
    made, axes = canvas(len(shown), pyplot)
    curves = [
        np.array([s.point if steady.allowed(s.point) else s.point * np.nan for s in samples])
        for samples in found.curves
    ]
    for ax, i in zip(axes, shown, strict=True):
        for points, samples in zip(curves, found.curves, strict=True):
            _curve(ax, points[:, -1], points[:, i], [s.spectrum.stable for s in samples])
        for each in found.bifurcations:
            _mark(ax, each.value, each.state[steady.names[i]], each.kind)
        ax.set_xlim(low - 0.02 * (high - low), high + 0.02 * (high - low))
        _trim(ax, curves, i, found.span)
        dress(ax, _title(steady.model, str(steady.name)), _title(steady.model, steady.names[i]))
    return add_key(made)


def _trim(ax: Axes, curves: list[Array], column: int, span: tuple[float, float]) -> None:
    """Keep a branch that runs off to infinity from flattening the others."""
    values = [line.get_ydata() for line in ax.lines if line.get_marker() != "None"]
    cuts = np.linspace(*span, 21)[1:-1] + 1e-3 * (span[1] - span[0])
    for points in curves:
        sides = points[:, -1, None] > cuts
        values.append(points[:-1][(sides[1:] != sides[:-1]).any(axis=1), column])
    usual = np.nan_to_num(np.concatenate([[0.0], *values]))
    (bottom, top), width = ax.get_ylim(), np.ptp(usual)
    if top - bottom > 5 * width > 0:
        ax.set_ylim(usual.min() - 0.05 * width, usual.max() + 0.3 * width)


@np.errstate(all="ignore")
def plot_yield(
    problem: Problem,
    catch: str,
    effort: str,
    controls: Controls = None,
    *,
    stocks: Sequence[str] | None = None,
    pyplot: bool = True,
) -> Figure:
    """Sustainable catch and profit against effort, with the points that `reference_points` gives.

    Parameters
    ----------
    problem
        The model. Its running payoff, not discounted, is the profit.
    catch
        The name of an output.
    effort
        The name of a control or a state, which is held constant anywhere within its bounds.
    controls
        A constant value for each other control, by name.
    stocks
        The states that must be at rest: by default all but the effort. Any other keeps its initial value.
    pyplot
        Whether pyplot manages the figure, so that it shows in scripts and notebooks. Otherwise it is only
        for saving.
    """
    return yield_figure(Yields(problem, catch, effort, controls, stocks), pyplot)


@np.errstate(all="ignore")
def yield_figure(yields: Yields, pyplot: bool) -> Figure:
    steady, points = yields.steady, yields.points()
    model, (low, high) = steady.model, steady.span
    rows = {yields.catch: _title(model, model.graph.spec.outputs[yields.catch].name)}
    if yields.profit is not None:
        rows[yields.profit] = "profit"
    marks = {label: point for label, point in labelled(points).items() if point}
    # The effort's range may be endless, so stop soon after the catch does, or well past the last mark.
    fished = [p[-1] for b in yields.branches for p in b.points if yields.value(yields.catch, p) > 0]
    last = max((p.effort for p in marks.values()), default=low)
    reach = min(1.1 * (max(fished, default=high) - low), 4 * (last - low) or np.inf)
    end = min(high, low + (reach or 1.0))

    made, axes = canvas(len(rows), pyplot)
    for branch in yields.branches:
        along = _smooth(branch, end)
        stable = [not np.isnan(p[0]) and spectrum(steady, p).stable for p in along]
        for ax, row in zip(axes, rows, strict=True):
            _curve(ax, along[:, -1], np.array([yields.value(row, p) for p in along]), stable)
    for ax, (row, label) in zip(axes, rows.items(), strict=True):
        for name, point in marks.items():
            _mark(ax, point.effort, point.catch if row == yields.catch else point.profit or 0.0, name)
        ax.axhline(0, color="0.8", linewidth=0.6, zorder=0, gid="guide")
        ax.set_xlim(low - 0.02 * (end - low), end)
        if row == yields.profit and points.mey and (most := points.mey.profit or 0) > 0:
            ax.set_ylim(max(ax.get_ylim()[0], -2 * most), 1.15 * most)
        dress(ax, _title(model, points.name), label)
    return add_key(made)


def _smooth(branch: Branch, end: float) -> Array:
    """More points along the branch, as far as this effort."""
    gap, found = np.full(branch.points.shape[1], np.nan), []
    for a, b in pairwise(branch.points):
        parts = 6 if branch.distance(a, b) > 0.01 and abs(b[-1] - a[-1]) > 1e-3 * abs(end) else 1
        shown = min(a[-1], b[-1]) <= end
        found += [branch.between(a, b, k / parts) if shown else gap for k in range(parts)]
    found.append(branch.points[-1] if branch.points[-1, -1] <= end else gap)
    return np.array([point for point in found if point is not None])


def _mark(ax: Axes, x: float, y: float, label: str) -> None:
    shape, colour = _MARKS[label]
    ax.plot(
        [x], [y], shape, color=colour, markeredgecolor="black", markeredgewidth=0.6, label=label, zorder=4
    )


def _chosen(model: Model, states: Sequence[str] | None, most: int) -> list[int]:
    """The indices of the named states, or of the first few."""
    known = model.states.names
    names = known[:most] if states is None else [states] if isinstance(states, str) else list(states)
    if not names:
        raise ModelError("There is nothing to draw. Name at least one state in states.")
    for name in names:
        if name not in known:
            raise unknown_name("state", name, known)
    return [known.index(name) for name in names]


def _title(model: Model, name: str) -> str:
    """A name with its unit."""
    spec = model.graph.spec
    units = {q.name: q.unit for q in (*spec.states, *spec.controls)} | {q.name: q.unit for q in spec.outputs}
    return with_unit(name, units.get(name, ""))


def _curve(ax: Axes, x: Array, y: Array, stable: Sequence[bool]) -> None:
    """A branch of equilibria, solid where it is stable."""
    start = 0
    for firm, run in groupby(stable):
        stop = start + len(list(run))
        ax.plot(x[start : stop + 1], y[start : stop + 1], **_CURVES[firm])
        start = stop
