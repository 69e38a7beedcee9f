"""Decide what goes in each panel of a figure, and which values it spans."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.names import entries, grouped, places, stem
from ocfish.present.text import listing
from ocfish.results.records import Description, Quantity
from ocfish.results.solution import Solution

_SEPARATE = 4
"""The most states, controls or outputs that get a panel each; also the most units that do."""
_LEAST_SHARE = 0.25
"""A bound is drawn only if the curve keeps this share of the panel's height."""
_MOST_VECTORS = 6
"""With more, as in the draws of a robust policy, a panel for each would not fit on a page."""
_DUAL = {"state": "costate", "control": "switching"}


@dataclass(frozen=True)
class Panel:
    """Quantities on one axis. `kind` is "state", "control", "output", "costate" or "switching"."""

    kind: str
    quantities: tuple[Quantity, ...]

    @property
    def mixed(self) -> bool:
        """The units differ, so each curve is drawn relative to its own largest value."""
        return len({q.unit for q in self.quantities}) > 1

    @property
    def vector(self) -> str:
        """The name of the vector whose first entries these are, or nothing."""
        whole, names = stem(self.quantities[0].name), [q.name for q in self.quantities]
        return whole if len(names) > 1 and entries(whole, names) == names else ""

    @property
    def label(self) -> str:
        first, many = self.quantities[0], len(self.quantities) > 1 and not self.vector
        own = self.vector or first.name
        if self.kind == "costate":
            name = "costates" if many else f"costate of {own}"
        elif self.kind == "switching":
            name = "switching functions" if many else f"∂H/∂{own}"
        else:
            name = f"{self.kind}s" if many else own
        unit = f"objective/{_grouped(first.unit)}" if self.kind in _DUAL.values() else first.unit
        if not (self.mixed or first.unit):
            return name
        unit = "share of largest" if self.mixed else unit
        gap = " " if len(name) + len(unit) < 20 else "\n"
        return f"{name}{gap}[{unit}]"

    def values(self, solutions: Sequence[Solution]) -> list[Array]:
        """For each solution, shape (times, quantities); NaN where there is nothing to draw."""
        found = [np.column_stack([self._series(s, q.name) for q in self.quantities]) for s in solutions]
        found = [np.where(np.abs(v) < 1e300, v, np.nan) for v in found]
        if not self.mixed:
            return found
        largest = np.abs(np.nan_to_num(np.concatenate(found))).max(axis=0)
        return [v / np.where(largest > 0, largest, 1) for v in found]

    def bounds(self) -> dict[str, float]:
        """The finite bounds that every quantity shares, by side."""
        if self.kind not in ("state", "control") or self.mixed:
            return {}
        sides = {side: {getattr(q, side) for q in self.quantities} for side in ("lower", "upper")}
        return {side: min(v) for side, v in sides.items() if len(v) == 1 and math.isfinite(min(v))}

    def floors(self, about: Description) -> list[float]:
        """The lower limits that path constraints set on the one state or output."""
        if len(self.quantities) > 1 or self.kind not in ("state", "output"):
            return []
        return [c.lower for c in limits_on(about, self.quantities[0]) if math.isfinite(c.lower)]

    def span(self, solution: Solution, values: Sequence[Array]) -> tuple[float, float]:
        """The values to show: the curves, the bounds that are near, and never rounding noise alone."""
        finite = np.concatenate([v[np.isfinite(v)] for v in values])
        if self.kind == "switching" or not finite.size:
            finite = np.append(finite, 0.0)
        low, high = float(finite.min()), float(finite.max())
        height, least = high - low, 1e-3 * max(abs(low), abs(high))
        if self.kind == "switching" and not self.mixed:
            least = max(least, self._noise(solution))
        bounds = sorted(
            [*self.bounds().values(), *self.floors(solution.problem)], key=lambda b: max(low - b, b - high)
        )
        flat = height <= max(least, 1e-7 * np.ptp(bounds or [0]))
        for bound in bounds:
            wider = min(low, bound), max(high, bound)
            if (flat and self.kind == "control") or height >= _LEAST_SHARE * (wider[1] - wider[0]):
                low, high = wider
        half = 0.56 * max(high - low, least) or 1.0
        return (low + high) / 2 - half, (low + high) / 2 + half

    def _series(self, solution: Solution, name: str) -> Array:
        if self.kind not in _DUAL.values():
            return solution[name]
        if solution.duals is None:
            return np.full(len(solution.t), np.nan)
        return solution.costate(name) if self.kind == "costate" else solution.switching(name)

    def _noise(self, solution: Solution) -> float:
        """A height in which a switching function that should vanish looks like zero.

        It is a hundredth of the slope at which the control would account for the whole objective.
        """
        names = [q.name for q in self.quantities]
        arcs = [a for n in names for a in solution.arcs(n)] if solution.duals and solution.structure else []
        if any(a.kind in ("lower", "upper") for a in arcs):
            return 0.0  # on a bound it has a size of its own
        size = max(float(np.abs(solution[n]).max()) for n in names) * solution.final_time
        height = 1e-2 * abs(solution.objective) / size if size > 0 else 0.0
        return height if math.isfinite(height) else 0.0


def layout(solutions: Sequence[Solution], names: Sequence[str] | None) -> list[Panel]:
    """The panels in reading order, for two columns: each state or control, then its multiplier."""
    about, chosen = solutions[0].problem, _chosen(solutions[0], names)
    duals = any(s.duals is not None for s in solutions)
    panels = []
    for kind, quantities in (("state", about.states), ("control", about.controls), ("output", about.outputs)):
        for group in _groups([q for q in quantities if q.name in chosen]):
            panels.append(Panel(kind, group))
            if duals and kind in _DUAL:
                panels.append(Panel(_DUAL[kind], group))
    return panels


def limits_on(about: Description, quantity: Quantity) -> list[Quantity]:
    """The user's path constraints that limit this state, control or output itself, at all times."""
    formula = quantity.formula if quantity in about.outputs else quantity.name
    if formula.endswith("operations)"):  # only its size was kept, which another formula may share
        return []
    return [q for q in about.paths if q.formula == formula and not q.role.is_bound and q.window is None]


def _chosen(solution: Solution, names: Sequence[str] | None) -> set[str]:
    varying = [name for name in solution.names if name not in solution.problem.decisions]
    chosen = varying if names is None else [names] if isinstance(names, str) else list(names)
    if not chosen:
        raise ModelError(f"There is nothing to plot. Choose from: {listing(solution.names, 30)}.")
    for name in chosen:
        if name not in solution:
            raise unknown_name("state, control or output", name, solution.names)
    return {solution.names[i] for name in chosen for i in np.ravel(places(name, solution.names))}


def _groups(quantities: list[Quantity]) -> list[tuple[Quantity, ...]]:
    """A panel for each vector that is too long for one each, and then those of the rest."""
    named = {q.name: q for q in quantities}
    vectors = [members for members in grouped(named).values() if len(members) > _SEPARATE]
    if 0 < len(vectors) <= _MOST_VECTORS:
        whole = [tuple(named.pop(name) for name in members) for members in vectors]
        return whole + _groups(list(named.values()))
    if len(quantities) <= _SEPARATE:
        return [(q,) for q in quantities]
    units = dict.fromkeys(q.unit for q in quantities)
    if len(units) > _SEPARATE:
        return [tuple(quantities)]
    return [tuple(q for q in quantities if q.unit == unit) for unit in units]


def _grouped(unit: str) -> str:
    return unit if unit.isalnum() else f"({unit})"
