"""Value many calendars at once, by simulating them side by side with the classical Runge-Kutta method.

Calendars that begin alike share their simulation, as the branches of a tree. If the tree grows too wide, only
its most promising branches are kept: a beam search. A branch is judged by what it has earned so far, plus its
states at the costates of a reference solution.

The other controls follow that reference. If there are any, a calendar is worth its Lagrangian under the
reference's multipliers, which is right to first order in how the other controls would respond.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ocfish.arrays import Array
from ocfish.budget import Budget
from ocfish.conditions.sample import Sample
from ocfish.conditions.scales import Ends
from ocfish.model.decisions import pins
from ocfish.model.whole_numbers import Choices
from ocfish.numerics.grids import inside, subdivide
from ocfish.numerics.runge_kutta import runge_kutta
from ocfish.reductions.calendar import is_settled, values_in
from ocfish.reductions.decisions import pinned_at
from ocfish.results.solution import Solution

SLACK = 1e-6
"""A calendar that breaks a constraint by less than this share of its size may yet be feasible."""
_ACCURACY = 1e-5
"""The steps are halved until that changes the reference's own value by less than this share."""
_MOST_STEPS = 2_000
"""They are not halved beyond this number."""
_WIDEST = 2**16
"""A tree with at most so many states in its last level is grown whole."""
_BEAM_WORK = 1e6
"""Otherwise the branches, times the steps, times the states come to about this: a second or so."""
_BEAM = 64, 4_096
"""The least and the most branches of a beam."""
_REACH = 12
"""The furthest that one move shifts an open period: a year of months."""
_LEVELS = 2
"""In a beam, a choice takes the values at most so far from the reference's."""


@dataclass(eq=False)
class Branches:
    """A row for each calendar, or beginning of one. Values have the sign that makes more better."""

    calendars: Array
    x: Array
    p: Array
    value: Array
    charges: Array
    """What the constraints add to the value at the reference's prices."""
    amounts: Array
    """Of each integral constraint, in its present period."""
    violation: Array
    """The worst so far, relative to its constraint's size."""
    past: dict[float, Array] = field(default_factory=dict)
    """The states at the earlier times that a delay may still read."""
    complete: bool = True
    """Whether no allowed calendar has been left out."""

    def keep(self, rows: Array) -> None:
        for name in ("calendars", "x", "p", "value", "charges", "amounts", "violation"):
            setattr(self, name, getattr(self, name)[rows])
        self.past = {t: x[rows] for t, x in self.past.items()}


class Forecast:
    def __init__(self, choices: Choices, reference: Solution, budget: Budget) -> None:
        assert reference.duals is not None
        self.choices, self._budget, self._reference, self._duals = choices, budget, reference, reference.duals
        original, spec = choices.model, choices.model.graph.spec
        model = self._model = pinned_at(original, reference).changed(horizon=reference.final_time)
        self.scales = Sample.of(model, reference, reference.duals).scales
        self._near = values_in(choices, reference)
        fixed = original.shortest == original.horizon < math.inf and not (len(model.lags) and pins(spec))
        others = np.delete(model.controls.lower < model.controls.upper, choices.controls)
        self.exact = fixed and not others.any()
        """Whether a calendar decides everything, so that its simulation is its true value."""
        self._hard = {
            kind: np.array([self.exact or is_settled(model, r) for r in spec.constraints(kind)], dtype=bool)
            for kind in ("integral", "terminal", "path")
        }
        ends = np.arange(model.horizon + 1) if model.discrete else np.r_[0, model.breaks, model.horizon]
        self._edges = ends
        while not model.discrete and 2 * len(self._edges) < _MOST_STEPS:
            coarse, fine = (self.of(self._near[None], finer).value[0] for finer in (False, True))
            if abs(coarse - fine) <= _ACCURACY * self.scales.objective and len(self._edges) > len(ends):
                break
            self._edges = _halved(self._edges)

    def of(self, calendars: Array, finer: bool = False) -> Branches:
        """These calendars, simulated to the end. `finer` halves the steps."""
        return self._simulate(self._root(calendars), finer, 0)

    def around(self, calendar: Array) -> Branches:
        """The neighbours of a calendar: as many as a beam has branches, nearest first."""
        return self.of(self.choices.neighbours(calendar, _REACH)[: self._beam])

    @property
    def _beam(self) -> int:
        return int(np.clip(_BEAM_WORK / (len(self._edges) * len(self._model.states)), *_BEAM))

    def tree(self, finer: bool = False) -> Branches:
        """Every allowed calendar if they are few enough, and otherwise those that a beam search finds."""
        nx, choices = len(self._model.states), self.choices
        count = math.prod((choices.upper - choices.lower + 1).tolist())
        width = int(count) if count * nx <= _WIDEST else self._beam
        return self._simulate(self._root(np.empty((1, 0))), finer, width)

    def worth(self, branches: Branches) -> Array:
        """For ranking. It is -inf for a calendar that breaks a constraint or leaves the model's domain."""
        value = branches.value if self.exact else branches.value + branches.charges
        return np.where((branches.violation <= SLACK) & np.isfinite(value), value, -np.inf)

    def _root(self, calendars: Array) -> Branches:
        model, count = self._model, len(calendars)
        x, p = np.tile(model.x0, (count, 1)), np.tile(model.p, (count, 1))
        value, charges, violation = np.zeros((3, count))
        return Branches(
            calendars, x, p, value, charges, np.zeros((count, len(model.integrals.edges))), violation
        )

    @np.errstate(all="ignore")
    def _simulate(self, branches: Branches, finer: bool, width: int) -> Branches:
        model, choices = self._model, self.choices
        edges = _halved(self._edges) if finer and not model.discrete else self._edges
        for start, end in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
            self._budget.check()
            middle = start if model.discrete else (start + end) / 2
            while branches.calendars.shape[1] < np.searchsorted(choices.start, middle, side="right"):
                self._choose(branches, start, width)
            if not len(branches.value):
                return branches
            if start == 0:
                self._pin(branches)
            self._step(branches, start, end, middle)
        self._finish(branches)
        return branches

    def _choose(self, branches: Branches, t: float, width: int) -> None:
        """Keep the best branches, and continue each with every value of the next choice."""
        choices, k = self.choices, branches.calendars.shape[1]
        if len(branches.value) > width:
            branches.keep(self._best(branches, t)[:width])
            branches.complete = False
        lower, upper = choices.lower[k], choices.upper[k]
        if len(branches.value) * (upper - lower + 1) > (2 * _LEVELS + 1) * width:
            near = round(self._near[k])
            lower, upper, branches.complete = max(lower, near - _LEVELS), min(upper, near + _LEVELS), False
        levels = np.arange(lower, upper + 1, dtype=np.float32)
        rows = np.arange(len(branches.value)).repeat(len(levels))
        longer = np.column_stack([branches.calendars[rows], np.tile(levels, len(branches.value))])
        allowed = choices.allowed(longer)
        branches.keep(rows[allowed])
        branches.calendars = longer[allowed].astype(np.float32)

    def _best(self, branches: Branches, t: float) -> Array:
        """The branches, most promising first. Each count of switches so far gets its turn, since a branch
        that has saved its switches shows the gain only later."""
        model = self._model
        costate = self._duals.curves(np.array([t]))[0, : len(model.states)] * math.exp(-model.discount * t)
        promise = branches.value + branches.charges + model.sense * branches.x @ costate
        order = np.lexsort((-np.nan_to_num(promise, nan=-np.inf), np.fmax(branches.violation, SLACK)))
        switches = np.zeros(len(order))
        for j in self.choices.controls:
            if model.graph.spec.controls[j].max_switches is not None:
                own = branches.calendars[order][:, self.choices.control[: branches.calendars.shape[1]] == j]
                switches += np.count_nonzero(np.diff(own, axis=1, prepend=0), axis=1)
        turn = np.zeros(len(order))
        for count in np.unique(switches):
            turn[switches == count] = np.arange(np.count_nonzero(switches == count))
        return order[np.argsort(turn, kind="stable")]

    def _pin(self, branches: Branches) -> None:
        """Put each branch's integer decisions in its initial states and its terminal expressions."""
        model = self._model
        pinned = [j for j in self.choices.controls if model.controls.names[j] in pins(model.graph.spec)]
        columns = branches.calendars[:, [self.choices.place(j, 0) for j in pinned]]
        for values in np.unique(columns, axis=0) if pinned else ():
            own = model.changed(
                values={model.controls.names[j]: float(v) for j, v in zip(pinned, values, strict=True)}
            )
            rows = (columns == values).all(axis=1)
            branches.x[rows], branches.p[rows] = own.x0, own.p

    def _step(self, branches: Branches, start: float, end: float, middle: float) -> None:
        model, nx, rows = (
            self._model,
            len(self._model.states),
            self._model.integrals.rows(np.array([middle]))[0],
        )
        if len(model.lags):
            reach = start - model.lags.max() - 2 * np.diff(self._edges).max()
            branches.past = {t: x for t, x in branches.past.items() if t >= reach} | {start: branches.x}

        def rates(node: float, x: Array) -> Array:
            """Of the states, the discounted payoff, the charges for path constraints, and the integrals."""
            t = float(inside(np.array(start + node * (end - start)), np.array(middle)))
            at, factor = self._at(branches, t, middle, x), math.exp(-model.discount * t)
            if node in (0, 1):
                self._breach(branches, -model.paths.room(at["paths"]) / self.scales.paths, self._hard["path"])
            density = self._duals.curves(np.array([t]))[0, nx + len(model.controls) :]
            return np.column_stack(
                [at["dynamics"], factor * at["running"], -factor * at["paths"] @ density, at["integrands"]]
            )

        change = (
            rates(0, branches.x) if model.discrete else runge_kutta(rates, branches.x, end - start).change
        )
        branches.x = change[:, :nx] if model.discrete else branches.x + change[:, :nx]
        branches.value = branches.value + model.sense * change[:, nx]
        branches.charges = branches.charges + model.sense * (
            change[:, nx + 1] - change[:, nx + 2 :] @ self._duals.integrals[rows]
        )
        branches.amounts = branches.amounts + change[:, nx + 2 :]
        later = end if model.discrete else end + (end - middle) / 2
        ended = (model.integrals.rows(np.array([later]))[0] != rows) | (end == model.horizon)
        if ended.any():
            limits = np.array([model.integrals.lower[rows], model.integrals.upper[rows]])
            excess = np.maximum(limits[0] - branches.amounts, branches.amounts - limits[1])
            sizes = np.nan_to_num(np.abs(limits), posinf=0).max(axis=0)
            self._breach(branches, excess / np.where(sizes > 0, sizes, 1), self._hard["integral"] & ended)
            branches.amounts = np.where(ended, 0, branches.amounts)

    def _finish(self, branches: Branches) -> None:
        model, end = self._model, np.array([self._model.horizon])
        last = inside(end, end / 2) if not model.discrete else end
        if model.discrete:
            paths = self._at(branches, model.horizon, model.horizon, branches.x)["paths"]
            self._breach(
                branches,
                -model.paths.room(paths) / self.scales.paths,
                self._hard["path"] & ~model.graph.mixed,
            )
        at = model.graph.cached(Ends).batch(end, branches.x, model.known(last)[0], branches.p)["value"]
        branches.value = branches.value + model.sense * math.exp(-model.discount * model.horizon) * at[:, 0]
        branches.charges = branches.charges - model.sense * at[:, 1:] @ self._duals.terminals
        self._breach(
            branches, -model.terminals.room(at[:, 1:]) / self.scales.terminals, self._hard["terminal"]
        )

    def _at(self, branches: Branches, t: float, middle: float, x: Array) -> dict[str, Array]:
        """The model at time t in each branch. Periods and series are read at the middle of the step."""
        model, nx = self._model, len(self._model.states)
        delayed = np.tile(model.delayed_history(t), (len(x), 1))
        for i, (lag, source) in enumerate(zip(model.lags.tolist(), model.sources.tolist(), strict=True)):
            if source >= nx and middle >= lag:
                delayed[:, i] = self._controls(branches, max(t - lag, 0), middle - lag)[:, source - nx]
            elif source < nx and t >= lag:
                delayed[:, i] = _interpolated(branches.past | {t: x}, t - lag)[:, source]
        u, known = self._controls(branches, t, middle), model.known(np.array([middle]))[0]
        return model.graph.values(np.array([t]), x, u, delayed, known, branches.p)

    def _controls(self, branches: Branches, t: float, middle: float) -> Array:
        nx, limits = len(self._model.states), self._model.controls
        own = self._reference.curves(np.array([t]))[0, nx : nx + len(limits)]
        u = np.tile(np.clip(own, limits.lower, limits.upper), (len(branches.x), 1))
        for j in self.choices.controls:
            u[:, j] = branches.calendars[:, self.choices.place(j, middle)]
        return u

    @staticmethod
    def _breach(branches: Branches, excess: Array, counted: Array) -> None:
        if counted.any():
            branches.violation = np.maximum(branches.violation, excess[:, counted].max(axis=1))


def _halved(edges: Array) -> Array:
    return subdivide(edges, np.full(len(edges) - 1, 2))


def _interpolated(states: dict[float, Array], t: float) -> Array:
    """Linearly, between states that are listed in the order of their times."""
    times = list(states)
    weights = np.array([np.interp(t, times, unit) for unit in np.eye(len(times))])
    return np.sum([weights[i] * states[times[i]] for i in np.flatnonzero(weights)], axis=0)
