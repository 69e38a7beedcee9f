"""CPU time against the true error, as the tolerance of each method is tightened."""

from __future__ import annotations

import math
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

import ocfish as oc
from benchmarks.known import KNOWN
from benchmarks.report import Options, Report, Row
from benchmarks.timing import least, timed
from ocfish.errors import LimitReached

PROBLEMS = {
    "tac": "smooth, with a quota",
    "food-chain": "discrete time",
    "clark": "a singular arc",
    "warming-free": "five arcs, long horizon",
}
_STYLES = {
    "direct": ("#0072b2", "o"),
    "sweep": ("#d55e00", "s"),
    "textbook": ("#009e73", "^"),
    "textbook, auto": ("#cc79a7", "D"),
}
_TOLERANCES = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10)
_GRIDS = dict(zip(_TOLERANCES, (30, 100, 300, 1000, 3000), strict=True))
"""The fixed relaxation does not refine, so its user does."""
_PATIENCE = 2
"""Seconds after which the fixed relaxation is stopped."""


def run(options: Options) -> Report:
    names = list(PROBLEMS)[: 1 if options.quick else None]
    points = [point for name in names for point in _points(name, min(options.repeats, 2))]
    _draw(names, points, options.out / "precision.png")
    report = Report()
    for name, method in product(names, _STYLES):
        own = [p for p in points if (p["problem"], p["method"]) == (name, method)]
        cells = {f"tol {p['tol']:.0e}": p["seconds"] if p["solved"] else p["end"] for p in own}
        report.rows.append({"Problem": name, "Method": method} | cells)
    report.failures += [
        f"{p['problem']} by {p['method']} is called solved at {p['tol']:g}, but is out by {p['error']:.1e}."
        for p in points
        if p["solved"] and p["error"] > p["tol"] + KNOWN[p["problem"]].digits
    ]
    return report


def _points(name: str, repeats: int) -> list[Row]:
    points = [{"problem": name, "method": m, "tol": tol} for tol, m in product(_TOLERANCES, _STYLES)]
    for point, seconds in zip(points, least([partial(_trial, p) for p in points], repeats), strict=True):
        point["seconds"] = seconds
    return points


def _trial(point: Row) -> float:
    if point.get("solved", True):  # a failure is slow, and is not repeated
        point["seconds"] = timed(partial(_solve, point))
    return point["seconds"]


def _solve(point: Row) -> None:
    known, method, tol = KNOWN[point["problem"]], point["method"], point["tol"]
    more: dict[str, Any] = {"grid": _GRIDS[tol], "time_limit": _PATIENCE} if method == "textbook" else {}
    if method == "textbook, auto":
        method, more = "textbook", {"relaxation": "auto"}
    best: oc.Solution | None
    try:
        best, point["solved"] = oc.solve(known.build(), method, tol, search="local", **more), True
    except oc.NotConverged as failure:
        best, point["solved"] = failure.solution, False
        point["end"] = "stopped" if isinstance(failure, LimitReached) else "fails"
    point["error"] = math.nan if best is None else abs(best.objective / known.objective - 1)


def _draw(names: list[str], points: list[Row], path: Path) -> None:
    figure = Figure(figsize=(8, 6), layout="constrained")
    for axes, name in zip(figure.subplots(2, 2, sharex=True, sharey=True).flat, names, strict=False):
        floor = KNOWN[name].digits
        axes.axhspan(1e-11, floor, color="0.92")
        for (method, (colour, marker)), solved in product(_STYLES.items(), (True, False)):
            own = [p for p in points if (p["problem"], p["method"], p["solved"]) == (name, method, solved)]
            style = {} if solved else {"linestyle": "", "markerfacecolor": "none"}
            x, y = [p["seconds"] for p in own], [max(p["error"], floor) for p in own]
            axes.loglog(x, y, color=colour, marker=marker, markersize=5, linewidth=1, **style)
        axes.set_title(f"{name}: {PROBLEMS[name]}", fontsize=10)
        axes.set(xlabel="CPU time (s)", ylabel="relative error of the objective", ylim=(1e-11, 30))
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(color="0.85", linewidth=0.5)
        axes.label_outer()
    key = [Line2D([], [], color=c, marker=m, label=method) for method, (c, m) in _STYLES.items()]
    key.append(Line2D([], [], color="0.3", marker="^", mfc="none", ls="", label="hollow: failed or stopped"))
    figure.legend(handles=key, loc="outside upper center", ncols=5, frameon=False, fontsize=9)
    figure.savefig(path, dpi=110)
