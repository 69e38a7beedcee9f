"""How the sweeps approach their answers, or fail to."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocfish.errors import ModelError, unknown_name
from ocfish.present.canvas import BLUE, GREEN, ORANGE, PURPLE, RED, add_key, canvas, dress
from ocfish.present.summary import solved
from ocfish.results.solution import Solution

_VERIFIED = ((ORANGE, "-"), (GREEN, (0, (4, 1.5))), (BLUE, (0, (1, 1))))
_UNVERIFIED = ((PURPLE, "-"), (RED, (0, (4, 1.5))))
"""Colours and dashes. An attempt is drawn thinner and underneath, so that it hides no answer."""
_JAGGED: dict[str, Any] = {"linestyle": "-", "linewidth": 0.9}
"""For histories, in whose zigzags a dash would be lost."""
_OUTLIERS = 3
"""Per cent of a history at each end that may lie off the scale: early iterates can be very far out."""
_LEAST_RESIDUAL = 1e-12
"""A residual of 0 has no logarithm, and is drawn here."""


def plot_convergence(
    solutions: Mapping[str, Solution], control: str | None = None, *, pyplot: bool = True
) -> Figure:
    """The objective and the residual by iteration, and the last control with its switching function.

    Parameters
    ----------
    solutions
        Answers to one problem, by label. The `.solution` of a `NotConverged` may be among them.
    control
        The name of the control to show. By default the first.
    pyplot
        Whether pyplot manages the figure, so that it shows in scripts and notebooks. Otherwise it is only
        for saving.
    """
    control = _checked(solutions, control)
    made, (objective, residual, policy, switching) = canvas(4, pyplot)
    styles = {True: cycle(_VERIFIED), False: cycle(_UNVERIFIED)}
    for label, solution in solutions.items():
        verified, history = solved(solution), np.array(solution.stats.history)
        colour, dash = next(styles[verified])
        style: dict[str, Any] = {"color": colour, "linestyle": dash, "linewidth": 1.4 if verified else 0.8}
        style |= {"zorder": 2 + verified, "label": label if verified else f"{label} (not verified)"}
        count = np.arange(1, len(history) + 1)
        objective.plot(count, history[:, 0], **style | _JAGGED)
        residual.plot(count, np.maximum(history[:, 1], _LEAST_RESIDUAL), **style | _JAGGED)
        style["drawstyle"] = "steps-post" if solution.problem.discrete else "default"
        policy.plot(solution.t, solution[control], **style)
        switching.plot(solution.t, solution.switching(control), **style)
        if not verified:
            _draw_aim(policy, solution, control, colour)
    time = "step" if solution.problem.discrete else "time"
    dress(objective, "iteration", "objective")
    dress(residual, "iteration", "residual")
    dress(policy, time, control)
    dress(switching, time, f"∂H/∂{control}")
    objective.set_xscale("log")
    residual.set(xscale="log", yscale="log")
    _frame(objective)
    switching.axhline(0, color="0.6", linewidth=0.6, zorder=1, gid="guide")
    return add_key(made)


def _checked(solutions: Mapping[str, Solution], control: str | None) -> str:
    """The name of the control, if every solution has it, and a history."""
    if not isinstance(solutions, Mapping) or not solutions:
        raise ModelError("plot_convergence takes a dict of solutions by label, with at least one.")
    for label, solution in solutions.items():
        if not isinstance(solution, Solution) or not solution.stats.history or solution.duals is None:
            raise ModelError(f"{label!r} has no history of iterations. Pass a result of solve.")
        names = [q.name for q in solution.problem.controls]
        control = names[0] if control is None else control
        if control not in names:
            raise unknown_name("control", control, names)
    return str(control)


def _draw_aim(ax: Axes, attempt: Solution, control: str, colour: str) -> None:
    """Where H is linear in the control, its maximiser: the bound that the switching function points to."""
    (bounds,) = (q for q in attempt.problem.controls if q.name == control)
    linear = attempt.structure and any(arc.kind == "singular" for arc in attempt.arcs(control))
    if linear and np.isfinite(bounds.upper - bounds.lower):
        aim = np.where(attempt.problem.sense * attempt.switching(control) > 0, bounds.upper, bounds.lower)
        ax.plot(
            attempt.t, aim, color=colour, linewidth=0.7, linestyle=":", zorder=1, label="its maximiser of H"
        )


def _frame(ax: Axes) -> None:
    """Limits that hold every last value, and all but the outliers before it."""
    curves = [np.asarray(line.get_ydata(), dtype=float) for line in ax.lines]
    ends = [[*np.nanpercentile(y, [_OUTLIERS, 100 - _OUTLIERS]), y[-1]] for y in curves]
    low, high = np.nanmin(ends), np.nanmax(ends)
    if np.isfinite(high - low) and high > low:
        ax.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
