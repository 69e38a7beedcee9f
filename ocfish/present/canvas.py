"""The style of every plot: the figure, its colours, its axes and its key."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cbook import is_math_text
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ocfish.files import PathLike, as_path, replacing
from ocfish.present.text import number, with_unit
from ocfish.results.records import Description, Quantity

FONT = 8.5
BLUE, ORANGE, GREEN, RED, PURPLE = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"
THRESHOLD: dict[str, Any] = {"color": RED, "linewidth": 1.0, "linestyle": (0, (5, 2))}
"""The line of a floor, a limit or a threshold."""


def plain(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def typeset(label: str) -> str:
    """A label with its mathematics between dollar signs or, if Matplotlib cannot read that, `plain`."""
    try:
        for line in filter(is_math_text, label.split("\n")):
            MathTextParser("path").parse(line)
    except (ValueError, RecursionError):
        return plain(label)
    return label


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


def labelled(quantity: Quantity) -> str:
    return with_unit(quantity.name, quantity.unit)


def ramp(count: int, end: float = 0.85) -> Any:
    """Colours in order, which stop short of a yellow that is too pale to read."""
    return colormaps["viridis"](np.linspace(0, end, count))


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


def time_ticks(axis: Axis, about: Description, bins: int = 5) -> None:
    """Steps are whole numbers, and years have no thousands separator."""
    axis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10], integer=about.discrete))
    if about.origin is not None:
        axis.set_major_formatter("{x:g}")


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


def save_figure(drawn: Figure, path: PathLike) -> None:
    """Write a figure atomically, in the format of the path's ending."""
    # Journals refuse Matplotlib's default Type 3 fonts.
    with replacing(path) as stream, rc_context({"pdf.fonttype": 42}):
        drawn.savefig(stream, format=as_path(path).suffix[1:], dpi=200)
