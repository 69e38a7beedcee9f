"""Equilibria against one quantity: bifurcation diagrams, and yield against effort."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocfish.arrays import Array
from ocfish.model import Problem, freeze
from ocfish.present.canvas import GREEN, ORANGE, PURPLE, RED, add_key, canvas, chosen, curve, dress, title
from ocfish.present.stability import labelled
from ocfish.stability.bifurcations import Diagram, diagram
from ocfish.stability.branch import Branch
from ocfish.stability.reference import Yields
from ocfish.stability.spectrum import spectrum
from ocfish.stability.steady import Controls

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
    shown = chosen(freeze(problem), states, 4)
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
            curve(ax, points[:, -1], points[:, i], [s.spectrum.stable for s in samples])
        for each in found.bifurcations:
            _mark(ax, each.value, each.state[steady.names[i]], each.kind)
        ax.set_xlim(low - 0.02 * (high - low), high + 0.02 * (high - low))
        _trim(ax, curves, i, found.span)
        dress(ax, title(steady.model, str(steady.name)), title(steady.model, steady.names[i]))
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
    rows = {yields.catch: title(model, model.graph.spec.outputs[yields.catch].name)}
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
            curve(ax, along[:, -1], np.array([yields.value(row, p) for p in along]), stable)
    for ax, (row, label) in zip(axes, rows.items(), strict=True):
        for name, point in marks.items():
            _mark(ax, point.effort, point.catch if row == yields.catch else point.profit or 0.0, name)
        ax.axhline(0, color="0.8", linewidth=0.6, zorder=0, gid="guide")
        ax.set_xlim(low - 0.02 * (end - low), end)
        if row == yields.profit and points.mey and (most := points.mey.profit or 0) > 0:
            ax.set_ylim(max(ax.get_ylim()[0], -2 * most), 1.15 * most)
        dress(ax, title(model, points.name), label)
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
