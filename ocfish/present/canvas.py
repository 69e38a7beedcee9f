"""What the plots of the stability analysis share: the figure, its axes and its key."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.model import Model
from ocfish.present.plots import plain
from ocfish.present.text import number

FONT = 8.5
BLUE, ORANGE, GREEN, RED, PURPLE = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"
_CURVES: dict[bool, dict[str, Any]] = {
    True: {"color": BLUE, "linewidth": 1.7, "label": "stable"},
    False: {"color": "0.45", "linewidth": 1.1, "linestyle": (0, (3, 2.5)), "label": "not stable"},
}


def canvas(panels: int, pyplot: bool, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    """With `pyplot`, the figure shows in scripts and notebooks. Without, it is only for saving."""
    columns = min(2, panels)
    rows = math.ceil(panels / columns)
    size = (4.8 if columns == 1 else 7.2, 0.6 + height * (1 if rows == 1 else 0.75 * rows))
    if pyplot:
        import matplotlib.pyplot as plt

        made = plt.figure(figsize=size, layout="constrained")
    else:
        made = Figure(figsize=size, layout="constrained")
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
    return f"{name} ({units[name]})" if units.get(name) else name


def curve(ax: Axes, x: Array, y: Array, stable: Sequence[bool]) -> None:
    """A branch of equilibria, solid where it is stable."""
    start = 0
    for firm, run in groupby(stable):
        stop = start + len(list(run))
        ax.plot(x[start : stop + 1], y[start : stop + 1], **_CURVES[firm])
        start = stop


def dress(ax: Axes, across: str, up: str) -> None:
    for axis, label, limits in ((ax.xaxis, across, ax.get_xlim()), (ax.yaxis, up, ax.get_ylim())):
        axis.set_label_text(plain(label), fontsize=FONT)
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        axis.get_offset_text().set_fontsize(FONT - 1)
        if 1e4 <= np.abs(limits).max() < 1e7:
            axis.set_major_formatter(FuncFormatter(lambda v, _: number(v, 9).replace("-", "\N{MINUS SIGN}")))
    ax.tick_params(labelsize=FONT - 1)
    ax.spines[["top", "right"]].set_visible(False)


def add_key(made: Figure) -> Figure:
    """One entry for each label, whatever its first character."""
    key = {str(line.get_label()): line for ax in made.axes for line in ax.lines if line.get_gid() != "guide"}
    if key:
        options = {"ncols": 3 if len(made.axes) == 1 else 5, "frameon": False, "fontsize": FONT}
        made.legend(
            list(key.values()), [plain(label) for label in key], loc="outside upper center", **options
        )
    return made
