"""Phase portraits: the flow, nullclines, equilibria and trajectories."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocfish.arrays import Array
from ocfish.errors import ModelError
from ocfish.model import Problem, freeze
from ocfish.present.canvas import BLUE, GREEN, ORANGE, add_key, canvas, chosen, dress, title
from ocfish.results.solution import Solution
from ocfish.stability.equilibria import equilibria
from ocfish.stability.steady import Controls, Steady

_GRID = 201
_NULLCLINES: tuple[dict[str, Any], ...] = (
    {"color": BLUE, "linestyle": "-"},
    {"color": ORANGE, "linestyle": "--"},
)


@np.errstate(all="ignore")
def plot_phase(
    problem: Problem,
    controls: Controls = None,
    *,
    states: Sequence[str] | None = None,
    trajectories: Sequence[Solution] = (),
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
        Results of `simulate` or `solve`.
    pyplot
        Whether pyplot manages the figure, so that it shows in scripts and notebooks. Otherwise it is only
        for saving.
    """
    steady = Steady(freeze(problem), controls)
    model, shown = steady.model, chosen(steady.model, states, 2)
    if len(set(shown)) != min(steady.n, 2) or len(shown) > 2:
        raise ModelError(f"A phase portrait needs two different states, not {states!r}. Name a pair.")
    paths = [trajectories] if isinstance(trajectories, Solution) else list(trajectories)
    if not all(isinstance(path, Solution) for path in paths):
        raise ModelError("trajectories must be a list of results of simulate or solve.")
    names, found = [steady.names[i] for i in shown], equilibria(problem, controls)
    limits = [
        _limits(steady, i, np.concatenate([[e.state[name] for e in found], *(path[name] for path in paths)]))
        for i, name in zip(shown, names, strict=True)
    ]

    made, (ax,) = canvas(1, pyplot, height=3.8)
    labels = [title(model, name) for name in names]
    if steady.n == 1:
        x = np.linspace(*limits[0], _GRID)
        ax.axhline(0, color="0.8", linewidth=0.6, gid="guide")
        ax.plot(x, _change(steady, shown, [x])[0], color=BLUE, gid="guide")
        labels.append(f"change of {names[0]} per {'step' if model.discrete else 'unit of time'}")
    elif steady.n == 2:
        _field(ax, steady, shown, limits)
    for path in paths:
        x, y = path[names[0]], path[names[1]] if steady.n > 1 else np.zeros(len(path.t))
        ax.plot(x, y, ".-" if model.discrete else "-", color=GREEN, linewidth=0.9, label="trajectory")
        ax.plot(x[:1], y[:1], "s", color=GREEN, markersize=4, label="start")
    for each in found:
        label = "stable" if each.stable else "not stable" if each.isolated else "one of a continuum"
        place = [each.state[names[0]]], [each.state[names[1]] if steady.n > 1 else 0.0]
        fill = "black" if each.stable else "white" if each.isolated else "0.6"
        ax.plot(*place, "o", color=fill, markeredgecolor="black", label=label, zorder=5, clip_on=False)
    for key, (low, high) in zip(("xlim", "ylim"), limits, strict=False):
        ax.set(**{key: (low - 0.03 * (high - low), high)})
    dress(ax, *labels)
    return add_key(made)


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


def _field(ax: Axes, steady: Steady, shown: list[int], limits: list[tuple[float, float]]) -> None:
    # Just inside the limits: a change that is zero all along an edge would make contours of rounding error.
    inside = np.linspace(1e-6, 1 - 1e-6, _GRID)
    x, y = (low + inside * (high - low) for low, high in limits)
    changes = _change(steady, shown, np.meshgrid(x, y))
    if not steady.model.discrete and not steady.model.lags.any():
        ax.streamplot(
            x, y, changes[0], changes[1], color="0.8", linewidth=0.6, density=0.9, arrowsize=0.7, zorder=0
        )
    for axis, (i, change, style) in enumerate(zip(shown, changes, _NULLCLINES, strict=True)):
        ax.plot([], [], label=f"{steady.names[i]} at rest", linewidth=1.4, **style)
        if change.min() < 0 < change.max():
            ax.contour(
                x, y, change, [0], colors=style["color"], linestyles=style["linestyle"], linewidths=1.4
            )
        for wall in steady.walls[:, i][~np.isnan(steady.walls[:, i])]:
            ends = [[wall, wall], limits[1 - axis]]
            ax.plot(ends[axis], ends[1 - axis], linewidth=1.4, gid="guide", **style)
