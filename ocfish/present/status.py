"""B/Bmsy and F/Fmsy, over time and against each other."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ocfish.arrays import Array
from ocfish.model import Problem
from ocfish.present.canvas import BLUE, FONT, GREEN, ORANGE, RED, add_key, canvas, dress, time_ticks
from ocfish.present.text import date, number, time_label
from ocfish.results.solution import Solution
from ocfish.study.status import status_ratios

_BIOMASS = "B / Bmsy"
_MORTALITY = "F / Fmsy"
_YELLOW = "#f0e442"


def plot_status(problem: Problem, solution: Solution, catch: str = "catch", *, pyplot: bool = True) -> Figure:
    """B/Bmsy and F/Fmsy over time.

    Parameters
    ----------
    problem
        A model of one stock B and one control, or one from `age_structured`, where B is the spawning
        biomass. Bmsy and Fmsy follow from its parameters.
    solution
        A solution or simulation of it.
    catch
        The name of the output which, divided by B, is F.
    pyplot
        Whether pyplot manages the figure, so that it shows in scripts and notebooks. Otherwise it is only
        for saving.
    """
    t, biomass, mortality = status_ratios(problem, solution, catch)
    discrete = solution.problem.discrete
    t = t + (solution.problem.origin or 0)
    made, (left, right) = canvas(2, pyplot, 2.4)
    for ax, values, name, unsafe in ((left, biomass, _BIOMASS, 0), (right, mortality, _MORTALITY, np.inf)):
        top = _top(values)
        ax.plot(t, values, color=BLUE, linewidth=1.7, drawstyle="steps-post" if discrete else "default")
        ax.axhline(1, color="0.45", linewidth=0.9, linestyle=(0, (3, 2.5)))
        ax.axhspan(1, min(unsafe, top), color=RED, alpha=0.08, linewidth=0)
        ax.set(xlim=(t[0], t[-1]), ylim=(-0.02 * top, top))
        dress(ax, time_label(solution.problem), name)
        if solution.problem.origin is not None:
            time_ticks(ax.xaxis, solution.problem)
    return made


def plot_kobe(problem: Problem, solution: Solution, catch: str = "catch", *, pyplot: bool = True) -> Figure:
    """The path of F/Fmsy against B/Bmsy over the four Kobe quadrants.

    Parameters
    ----------
    problem
        A model of one stock B and one control, or one from `age_structured`, where B is the spawning
        biomass. Bmsy and Fmsy follow from its parameters.
    solution
        A solution or simulation of it.
    catch
        The name of the output which, divided by B, is F.
    pyplot
        Whether pyplot manages the figure, so that it shows in scripts and notebooks. Otherwise it is only
        for saving.
    """
    t, biomass, mortality = status_ratios(problem, solution, catch)
    discrete = solution.problem.discrete
    made, (ax,) = canvas(1, pyplot, 3.8)
    right, top = max(2, _top(biomass)), max(2, _top(mortality))
    for x, y, colour, name in (
        (0, top, RED, "overfished,\noverfishing"),
        (right, top, ORANGE, "overfishing"),
        (0, 0, _YELLOW, "overfished"),
        (right, 0, GREEN, "neither"),
    ):
        ax.fill([1, x, x, 1], [1, 1, y, y], color=colour, alpha=0.3, linewidth=0)
        sides: dict[str, Any] = {"ha": "right" if x else "left", "va": "top" if y else "bottom"}
        shift = (-5 if x else 5, -5 if y else 7)
        ax.annotate(name, (x, y), shift, textcoords="offset points", fontsize=FONT - 1, color="0.3", **sides)
    ax.plot(biomass, mortality, ".-" if discrete else "-", color="0.15", lw=1.4, gid="guide", clip_on=False)
    known = np.flatnonzero(np.isfinite(mortality))
    for ends, marker, face in ((known[:1], "o", "white"), (known[-1:], "s", BLUE)):
        for i in ends:
            label = (
                f"t = {number(t[i], 4)}" if solution.problem.origin is None else date(solution.problem, t[i])
            )
            ax.plot(biomass[i], mortality[i], marker, color="0.15", mfc=face, label=label, clip_on=False)
    ax.set(xlim=(0, right), ylim=(0, top))
    dress(ax, _BIOMASS, _MORTALITY)
    return add_key(made)


def _top(values: Array) -> float:
    return 1.15 * float(values[np.isfinite(values)].max(initial=1))
