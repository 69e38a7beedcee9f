"""The answer to a problem: frozen plain data, readable without the model."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError
from ocfish.names import Named, place, places
from ocfish.numerics.grids import subdivide
from ocfish.results.curves import Curves
from ocfish.results.records import Arc, Certificate, Description, Stats

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.figure import Figure

    from ocfish.files import PathLike

_GRID_POINTS = 400


@dataclass(frozen=True, eq=False)
class Duals:
    """Multipliers, all with the sign of the objective as the user wrote it.

    The current-value Hamiltonian is H = L + costate . f - exp(discount t) price . g - density . c,
    for integrands g and path constraints c. In discrete time the costate in H is that of the next
    step, times exp(-discount).
    """

    curves: Curves
    """In current value: costates, then switching functions, then the density of each path multiplier."""
    jumps: Array
    """Point masses of the path multipliers at each edge, in current value: shape (edges, paths).

    Across an edge, costate before = costate after - jump . dc/dx. All zero in discrete time."""
    integrals: Array
    terminals: Array
    paths: Array
    """These three hold d(objective)/d(right-hand side), in present value, for each constraint."""


@dataclass(frozen=True, eq=False)
class Solution:
    """A trajectory with its objective and, if it was optimised, its multipliers and arcs."""

    problem: Description
    method: str
    objective: float
    error_estimate: float
    """The estimated relative error of `objective`."""
    tol: float
    curves: Curves
    """States, then controls, then outputs."""
    duals: Duals | None = None
    structure: tuple[tuple[Arc, ...], ...] = ()
    """The arcs of each control."""
    tail: float = 0.0
    """For an infinite horizon, the part of `objective` that is earned after the last time in `t`."""
    settled: bool = False
    """Whether an infinite horizon has come to rest by then, so that `at` answers for any later time."""
    certificate: Certificate | None = None
    stats: Stats = field(default_factory=Stats)
    restart: Any = None
    """Plain data from which the same method starts a neighbouring problem quickly. Not saved."""
    optimality: str = "stationary"
    """How far the evidence goes: "global", "local" (a second-order check passed) or "stationary"."""
    evidence: str = ""
    """The reason for `optimality`, as the rest of a sentence that starts with it. Or the seed of a path."""
    rivals: tuple[float, ...] = ()
    """The objectives of the other local optima that were met, best first."""
    auxiliary: Solution | None = None
    """For `verify`, if the model was rewritten to be solved: the answer with the added unknowns."""
    bound: float | None = None
    """If the problem has whole numbers, the optimum with those relaxed to real ones."""

    @property
    def decisions(self) -> dict[str, Any]:
        """The value of each decision, by name. That of a vector gives an array."""
        first = self.at(0.0)
        return _Decisions({name: first[name] for name in self.problem.decisions})

    @property
    def final_time(self) -> float:
        return float(self.curves.edges[-2 if self.problem.discrete else -1])

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The states, controls and outputs."""
        about = self.problem
        return tuple(q.name for q in (*about.states, *about.controls, *about.outputs))

    @cached_property
    @np.errstate(invalid="ignore")  # an output may be infinite
    def t(self) -> Array:
        """Increasing times that resolve the solution, with a point just before each jump of a control.

        In discrete time, the steps 0, ..., N. No control acts at N: the last one is repeated there.
        """
        edges, values = self.curves.edges, self.curves.values
        if self.problem.discrete:
            return edges[:-1]
        widths = np.diff(edges)
        least = max(1, min(2 * values.shape[1], 4 * _GRID_POINTS // len(widths)))
        counts = np.maximum(np.ceil(widths / edges[-1] * _GRID_POINTS), least).astype(int)
        jumps = np.abs(values[1:, 0] - values[:-1, -1]) > 1e-3 * np.abs(values).max(axis=(0, 1))
        before = (edges[1:-1] - 1e-6 * widths[:-1])[jumps.any(axis=1)]
        grid = np.unique(np.concatenate([subdivide(edges, counts), before]))
        grid.flags.writeable = False
        return grid

    def __getitem__(self, name: str) -> Array:
        """A state, control or output on `t`.

        Parameters
        ----------
        name
            Its name, one of `names`. That of a vector gives a column for each entry.
        """
        return self._on_grid[:, place(name, self.names, "state, control or output")].copy()

    def __contains__(self, name: object) -> bool:
        return places(name, self.names) is not None

    def at(self, t: Any) -> dict[str, Any]:
        """Every state, control and output at a time or an array of times, by name.

        Parameters
        ----------
        t
            A time or an array of times, from 0 to `final_time`, or later if the solution has `settled`.
            At a jump, the value is the one after it. A vector's name gives its entries along the last axis.
        """
        try:
            times = np.asarray(t, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(f"at() takes a time or an array of times, not {t!r}.") from None
        end = self.final_time
        if (outside := ~((times >= -1e-9 * end) & (self.settled | (times <= end * (1 + 1e-9))))).any():
            raise ModelError(f"Time {times[outside].flat[0]:g} is outside the solution, from 0 to {end:g}.")
        columns = self._evaluate(np.clip(times.ravel(), 0, end)).T
        values = columns[:, 0].tolist() if times.ndim == 0 else columns.reshape(len(columns), *times.shape)
        return _Named(zip(self.names, values, strict=True))

    def costate(self, name: str, present: bool = False) -> Array:
        """On `t`: the marginal effect of a state on the objective from then on, in current value.

        Parameters
        ----------
        name
            The state, or a vector of them for a column each.
        present
            Whether to discount the values to time 0.
        """
        column = place(name, [q.name for q in self.problem.states], "state")
        return self._dual(column, present)

    def switching(self, name: str, present: bool = False) -> Array:
        """On `t`: dH/d(control), in current value.

        Parameters
        ----------
        name
            The control, or a vector of them for a column each.
        present
            Whether to discount the values to time 0.
        """
        column = place(name, [q.name for q in self.problem.controls], "control")
        return self._dual(len(self.problem.states) + column, present)

    def shadow_price(self, name: str) -> Any:
        """d(objective)/d(right-hand side) of a constraint; an array for a vector or one with `per`.

        Parameters
        ----------
        name
            The constraint, one of its periods such as `"quota[0]"`, or `"bounds on x"` for a state `x`.
        """
        about, duals = self.problem, self._duals()
        names = [q.name for q in (*about.integrals, *about.terminals, *about.paths)]
        prices = np.concatenate([duals.integrals, duals.terminals, duals.paths])
        found = prices[place(name, names, "constraint")]
        return found if found.ndim else float(found)

    def arcs(self, name: str) -> list[Any]:
        """The arcs of a control, in order.

        Parameters
        ----------
        name
            The control. A vector gives a list of arcs for each entry.
        """
        self._duals()
        column = place(name, [q.name for q in self.problem.controls], "control")
        if not self.structure:
            raise ModelError("This attempt stopped before its arcs were found.")
        return [list(self.structure[j]) for j in column] if np.ndim(column) else list(self.structure[column])

    def plot(self, names: Sequence[str] | None = None) -> Figure:
        """States beside costates, controls beside switching functions, and outputs.

        Parameters
        ----------
        names
            The states, controls and outputs to show. By default all.
        """
        from ocfish.present.plots import figure

        return figure([self], names)

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each time in `t`: states, controls, outputs, costates and switching functions.

        Parameters
        ----------
        path
            The file to write. It is replaced whole, and missing folders are made.
        """
        from ocfish.present.data import write_solution_csv

        write_solution_csv(self, path)

    def save(self, path: PathLike) -> None:
        """Write versioned JSON, from which `ocfish.load` restores all but `restart` exactly.

        Parameters
        ----------
        path
            The file to write. It is replaced whole, and missing folders are made.
        """
        from ocfish.results.storage import save

        save(self, path)

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page: the policy, plots, the model and the certificate.

        Parameters
        ----------
        path
            The file to write. It is replaced whole, and missing folders are made.
        """
        from ocfish.present.report import write_solution

        write_solution(self, path)

    def _repr_html_(self) -> str:
        from ocfish.present.document import fragment
        from ocfish.present.summary import solution_findings

        return fragment(solution_findings(self))

    def __str__(self) -> str:
        from ocfish.present.summary import summary

        return summary(self)

    def __repr__(self) -> str:
        return f"Solution({self.problem.name!r}, method={self.method!r}, objective={self.objective:.10g})"

    @cached_property
    def _on_grid(self) -> Array:
        return self._evaluate(self.t)

    def _evaluate(self, t: Array) -> Array:
        values, about = self.curves(t), self.problem
        if self.duals is not None:  # between its nodes a polynomial may pass a bound by its own small error
            for column, limited in enumerate((*about.states, *about.controls)):
                values[:, column] = np.clip(values[:, column], limited.lower, limited.upper)
        return values

    def _duals(self) -> Duals:
        if self.duals is None:
            raise ModelError("A simulation has no multipliers or arcs. They come from ocfish.solve.")
        return self.duals

    def _dual(self, column: Any, present: bool) -> Array:
        curves = self._duals().curves
        values = Curves(curves.edges, curves.values[:, :, np.ravel(column)])(self.t)
        if present:
            values = values * np.exp(-self.problem.discount * self.t)[:, None]
        return values.reshape(-1, *np.shape(column))


class _Named(Named):
    kind = "state, control or output"


class _Decisions(Named):
    kind = "decision"
