"""Named solutions and simulations on shared axes, as in a paper's figure "with and without control"."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ocfish.errors import ModelError, unknown_name
from ocfish.names import entries, stem
from ocfish.present.canvas import BLUE, GREEN, ORANGE, PURPLE, RED, draw_key, plain, ramp, typeset
from ocfish.present.panels import Panel
from ocfish.present.plots import dress_panel, marks, time_panels, unverified
from ocfish.present.text import listing
from ocfish.results.records import Quantity
from ocfish.results.solution import Solution

Labels = Mapping[str, str] | None
# Runs differ in dash as well as colour, for colour-blind readers and for print in grey.
_COLOURS = (BLUE, ORANGE, "#000000", GREEN, RED, PURPLE)
_DASHES = ("-", (0, (4, 2)), (0, (1, 1.5)), (0, (5, 1.5, 1, 1.5)), (0, (8, 2)), (0, (4, 1.5, 1, 1.5, 1, 1.5)))
_MOST_RUNS = 30
"""The key of more would be larger than the plot."""
_MOST_PANELS = 24
"""More would not fit on a page."""
_LONGEST_NAME = 40
"""In characters. A longer name is wrapped in the key."""
_KEY_LETTERS = 15
"""About so many characters of the key fill an inch."""
_KEY_MARK = 8
"""The width of a mark in the key, with its gaps, in characters."""
_KEY_LINE = 0.19
"""The height of a line of the key, in inches."""


class Run(NamedTuple):
    solution: Solution
    style: dict[str, Any]
    caption: str
    """For the key, as Matplotlib is to read it."""


def plot(
    runs: Mapping[str, Solution],
    names: Sequence[str] | None = None,
    *,
    labels: Labels = None,
    pyplot: bool = True,
) -> Figure:
    """Named solutions and simulations over time, with a panel for each of `names`.

    Parameters
    ----------
    runs
        Up to 30 results of `solve` or `simulate`, by the names that the legend shows. Their models may
        differ.
    names
        The states, controls and outputs to show, in order. By default the states and controls. A vector has a
        panel for each entry, and a run that lacks a name is left out of its panel.
    labels
        What to write in place of a name: that of a panel, of a run, or "t" for the time. Text between dollar
        signs is set as mathematics. A label that Matplotlib cannot read is shown as it was typed.
    pyplot
        Whether pyplot manages the figure, so that it shows in scripts and notebooks. Otherwise it is only
        for saving.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> ocfish.plot({"optimal": best, "no fishing": run}, ["x", "E"], labels={"x": "prey $x(t)$"})
    """
    drawn = named_runs(runs, labels)
    solutions = [run.solution for run in drawn]
    if not drawn:
        raise ModelError("There is nothing to plot. Pass a dict of results of solve or simulate, by name.")
    if len({solution.problem.origin is None for solution in solutions}) > 1:
        raise ModelError(
            "Some runs have calendar years and some do not. Give every problem an origin, or none."
        )
    panels, labels = _panels(solutions, names), labels or {}
    made, axes = time_panels(len(panels), solutions, pyplot, label=labels.get("t"), finite=True)
    for ax, panel in zip(axes, panels, strict=True):
        _draw(ax, panel, drawn)
        if (label := _label(panel.quantities[0].name, labels)) is not None:
            ax.yaxis.set_label_text(label)
    draw_captions(made, [(Line2D([], [], **run.style), run.caption) for run in drawn])
    return made


def named_runs(runs: object, labels: Labels, known: Sequence[str] = ()) -> list[Run]:
    """The runs with their styles and captions. A label must be that of a run, its series, or one `known`."""
    if not isinstance(runs, Mapping) or not all(isinstance(run, Solution) for run in runs.values()):
        raise ModelError('The runs must be results of solve or simulate, by name, as in {"optimal": best}.')
    if len(runs) > _MOST_RUNS:
        raise ModelError(f"A plot takes at most {_MOST_RUNS} runs, not {len(runs):,}.")
    labels = {} if labels is None else labels
    if not isinstance(labels, Mapping) or not all(isinstance(label, str) for label in labels.values()):
        raise ModelError('labels must be a dict of text by name, as in {"x": "prey $x(t)$"}.')
    for name in labels:
        if name not in (*runs, *known, "t") and not any(name in run for run in runs.values()):
            series = dict.fromkeys(name for run in runs.values() for name in run.names)
            raise unknown_name(
                "name to label", name, {**series, **dict.fromkeys([*known, *map(str, runs), "t"])}
            )

    colours = _COLOURS if len(runs) <= len(_COLOURS) else ramp(len(runs))
    found = []
    for i, (name, solution) in enumerate(runs.items()):
        if name in labels:
            caption = typeset(labels[name])
        else:
            caption = plain(textwrap.fill(str(name), _LONGEST_NAME, max_lines=2))
        style = {"color": colours[i], "linestyle": _DASHES[i % len(_DASHES)], "linewidth": 1.4}
        found.append(Run(solution, style, caption + (" (not verified)" if unverified(solution) else "")))
    return found


def draw_captions(made: Figure, key: Sequence[tuple[Line2D, str]]) -> None:
    """A key with as many columns as fit, for which the figure grows so that its panels keep their height."""
    (width, height), lines = made.get_size_inches(), [caption.split("\n") for _, caption in key]
    longest = max((len(line) for each in lines for line in each), default=0)
    columns = max(1, int(width * _KEY_LETTERS / (longest + _KEY_MARK)))
    rows = math.ceil(sum(map(len, lines)) / columns)
    made.set_size_inches(width, height + _KEY_LINE * (rows - 1))
    draw_key(made, {str(i): mark for i, (mark, _) in enumerate(key)}, columns)
    # Set afterwards, since captions may be equal, hold mathematics, or start with an underscore.
    for text, (_, caption) in zip(made.legends[0].get_texts(), key, strict=True):
        text.set_text(caption)


def _panels(solutions: Sequence[Solution], names: Sequence[str] | None) -> list[Panel]:
    known: dict[str, Panel] = {}
    usual = []
    for about in (solution.problem for solution in solutions):
        for kind, quantities in (
            ("state", about.states),
            ("control", about.controls),
            ("output", about.outputs),
        ):
            for quantity in quantities:
                known.setdefault(quantity.name, Panel(kind, (quantity,)))
        usual += [q.name for q in (*about.states, *about.controls) if q.name not in about.decisions]
    chosen = list(dict.fromkeys(usual if names is None else [names] if isinstance(names, str) else names))
    panels = []
    for name in chosen:
        if not (members := [name] if name in known else entries(name, known)):
            raise unknown_name("state, control or output", name, known)
        panels += [known[member] for member in members]
    if not 0 < len(panels) <= _MOST_PANELS:
        raise ModelError(
            f"A plot takes from 1 to {_MOST_PANELS} panels, not {len(panels):,}. "
            f"Choose from: {listing(list(known), 30)}."
        )
    return panels


def _draw(ax: Axes, panel: Panel, runs: Sequence[Run]) -> None:
    name = panel.quantities[0].name
    runs = [run for run in runs if name in run.solution]
    solutions = [run.solution for run in runs]
    if len(units := {_quantity(solution, name).unit for solution in solutions} - {""}) > 1:
        raise ModelError(f"The runs measure {name!r} in different units: {', '.join(sorted(units))}.")
    visible = []
    for run, values in zip(runs, panel.values(solutions), strict=True):
        t = (run.solution.problem.origin or 0) + run.solution.t
        style = run.style | marks(run.solution, panel, len(runs) <= len(_COLOURS))
        ax.plot(t, values[:, 0], label=run.caption, **style)
        visible.append(values[t <= ax.get_xlim()[1]])
    ax.set_ylim(*panel.span(solutions[0], visible))
    dress_panel(ax, panel)


def _quantity(solution: Solution, name: str) -> Quantity:
    about = solution.problem
    return (*about.states, *about.controls, *about.outputs)[solution.names.index(name)]


def _label(name: str, labels: Mapping[str, str]) -> str | None:
    """The user's own. An entry of a vector takes that of the vector, with its index."""
    whole = stem(name)
    if name in labels:
        return typeset(labels[name])
    return f"{typeset(labels[whole])} {name.removeprefix(whole)}" if whole in labels else None
