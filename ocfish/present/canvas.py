"""The style of every plot: the figure, its colours, its axes and its key."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.model import Model
from ocfish.present.text import number

FONT = 8.5
BLUE, ORANGE, GREEN, RED, PURPLE = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"
_CURVES: dict[bool, dict[str, Any]] = {
    True: {"color": BLUE, "linewidth": 1.7, "label": "stable"},
    False: {"color": "0.45", "linewidth": 1.1, "linestyle": (0, (3, 2.5)), "label": "not stable"},
}


def plain(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def blank(size: tuple[float, float], pyplot: bool, layout: Any = "constrained") -> Figure:
    """With `pyplot`, the figure shows in scripts and notebooks. Without, it is only for saving."""
    if not pyplot:
        return Figure(figsize=size, layout=layout)
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout=layout)


def canvas(panels: int, pyplot: bool, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    """A `blank` figure with panels in one or two columns."""
    columns = min(2, panels)
    rows = math.ceil(panels / columns)
    size = (4.8 if columns == 1 else 7.2, 0.6 + height * (1 if rows == 1 else 0.75 * rows))
    made = blank(size, pyplot)
    return made, [made.add_subplot(rows, columns, i + 1) for i in range(panels)]


def chosen(model: Model, states: Sequence[str] | None, most: int) -> list[int]:
    """The indices of the named states, or of the first few."""
    known = model.states.names
    names = known[:most] if states is None else [states] if isinstance(states, str) else list(states)
    if not names:
        raise ModelError("There is nothing to draw. Name at least one state in states.")
    for name in names:
        if name not in known:
            raise unknown_name("state", name, known)
    return [known.index(name) for name in names]


def title(model: Model, name: str) -> str:
    """A name with its unit."""
    spec = model.graph.spec
    units = {q.name: q.unit for q in (*spec.states, *spec.controls)} | {q.name: q.unit for q in spec.outputs}
    return with_unit(name, units.get(name, ""))


def with_unit(name: str, unit: str) -> str:
    """In square brackets, since "x (t)" would read as a function of time and not as tonnes."""
    return f"{name} [{unit}]" if unit else name


def curve(ax: Axes, x: Array, y: Array, stable: Sequence[bool]) -> None:
    """A branch of equilibria, solid where it is stable."""
    start = 0
    for firm, run in groupby(stable):
        stop = start + len(list(run))
        ax.plot(x[start : stop + 1], y[start : stop + 1], **_CURVES[firm])
        start = stop


def dress(ax: Axes, across: str, up: str) -> None:
    dress_axis(ax.xaxis, across)
    dress_axis(ax.yaxis, up)
    dress_frame(ax)


def dress_axis(axis: Axis, label: str) -> None:
    """Call it once the limits are set. Tens of thousands to millions are written out."""
    axis.set_label_text(plain(label), fontsize=FONT)
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    axis.get_offset_text().set_fontsize(FONT - 1)
    if 1e4 <= np.abs(axis.get_view_interval()).max() < 1e7:
        axis.set_major_formatter(FuncFormatter(lambda v, _: number(v, 9).replace("-", "\N{MINUS SIGN}")))


def dress_frame(ax: Axes) -> None:
    ax.tick_params(labelsize=FONT - 1)
    ax.spines[["top", "right"]].set_visible(False)


def add_key(made: Figure) -> Figure:
    """One entry for each label of a line, whatever its first character."""
    key = {str(line.get_label()): line for ax in made.axes for line in ax.lines if line.get_gid() != "guide"}
    draw_key(made, key, 3 if len(made.axes) == 1 else 5)
    return made


def draw_key(made: Figure, key: Mapping[str, Any], columns: int) -> None:
    """The marks of `key` with their labels, above the panels."""
    if key:
        options = {"ncols": columns, "frameon": False, "fontsize": FONT}
        made.legend(list(key.values()), list(map(plain, key)), loc="outside upper center", **options)
