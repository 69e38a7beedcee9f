"""The model on arrays of states and controls: its dynamics, its payoff, and the controls that it admits."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.policies.ascent import Objective
from ocfish.bellman.policies.features import is_kinked
from ocfish.bellman.policies.maximise import Box
from ocfish.errors import Unsupported
from ocfish.model import Model
from ocfish.model.expressions import used
from ocfish.model.graph import column
from ocfish.model.tape import Broadcast

TAIL = 6.5
"""A normal shock is beyond this with probability 1e-10. Constraints are imposed out to it."""
_RUNGS = 10.0 ** np.arange(-90.0, 90.1, 0.5)
"""The sizes that are tried for a control with no bound. They span any units, over the widest grid."""
_TELLING = 0.3
"""A control's size is the one that changes a state by this share of its own."""
_ROUNDING = 1e-12


class Row(NamedTuple):
    """A path constraint."""

    name: str
    expr: ca.SX
    lower: float
    upper: float


class TransitionModel:
    """Arrays of states and controls have a row per point. Time is one number, or one per point.

    A constraint that is affine in a single state or control becomes its bound, for a control one that moves
    with the states. Any other is among `rows`, and if it limits the states alone it applies to the next ones.
    """

    def __init__(self, model: Model) -> None:
        self.model, graph = model, model.graph
        self.kinked = is_kinked(model)
        self.lower, self.upper = model.states.lower.copy(), model.states.upper.copy()
        """The limits of the states."""
        self.rows: list[Row] = []
        self._moving: list[tuple[int, Row]] = []
        self._later = ca.SX.sym("k", graph.k.numel())
        limits = model.paths
        for i in range(graph.own_paths):
            self._sort(Row(limits.names[i], graph.paths[i], limits.lower[i], limits.upper[i]))
        symbols = ca.vertcat(graph.t, graph.k, self._later, graph.p, graph.x, graph.u, graph.w)
        payoff, final = model.sense * graph.running, model.sense * graph.terminal
        self._step = Broadcast(symbols, ca.vertcat(payoff, graph.dynamics, graph.diffusion))
        self._final = Broadcast(symbols, final)
        self._limited = Broadcast(symbols, column([graph.dynamics, *(row.expr for row in self.rows)]))
        self._lines = Broadcast(symbols, column(row.expr for _, row in self._moving))
        self.normal = ~np.isfinite(model.shocks.upper)
        self.means = np.where(self.normal, 0.0, (model.shocks.lower + model.shocks.upper) / 2)

    def _sort(self, row: Row) -> None:
        graph, model = self.model.graph, self.model
        inside = used(row.expr)
        controls = [j for j in range(len(model.controls)) if graph.u[j].element_hash() in inside]
        states = [i for i in range(len(model.states)) if graph.x[i].element_hash() in inside]
        certain = not inside & used(graph.w)
        if len(controls) == 1 and certain and (line := _line(row.expr, graph.u[controls[0]])) is not None:
            self._moving.append((controls[0], row._replace(expr=line)))
        elif controls or not certain:
            self.rows.append(row)
        elif (
            len(states) == 1
            and inside <= used(ca.vertcat(graph.x, graph.p))
            and (line := _line(row.expr, graph.x[states[0]])) is not None
        ):
            low, high = _solved(row, *Broadcast(graph.p, line)(list(model.p)))
            self.lower[states[0]] = np.fmax(self.lower[states[0]], low)
            self.upper[states[0]] = np.fmin(self.upper[states[0]], high)
        elif model.discrete:
            now = ca.vertcat(graph.t, graph.k, graph.x)
            then = ca.vertcat(graph.t + 1, self._later, graph.dynamics)
            self.rows.append(row._replace(expr=ca.substitute(row.expr, now, then)))
        else:
            raise Unsupported(
                f"In continuous time, feedback takes only a fixed floor or ceiling on the state, and so not "
                f"the constraint {row.name!r}."
            )

    def _inputs(self, t: Any, x: Iterable[Any], u: Iterable[Any], shocks: Iterable[Any]) -> list[Any]:
        model, known = self.model, []
        if model.graph.spec.series:
            last = model.horizon - model.discrete
            times = [np.minimum(np.ravel(t) + ahead, last) for ahead in (0, 1)]
            known = [part.reshape(np.shape(t)) for at in times for part in model.known(at).T]
        return [np.float64(t), *known, *model.p, *x, *u, *shocks]

    def step(self, t: Any, x: Iterable[Any], u: Iterable[Any], shocks: Iterable[Any]) -> list[Any]:
        """For one array per symbol: the payoff to maximise, each state's dynamics, and its diffusion."""
        return self._step(self._inputs(t, x, u, shocks))

    def usual_step(self, t: Any, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """The same with the shocks at their means, and with a row per point."""
        found = np.stack(np.broadcast_arrays(x[:, 0], *self.step(t, x.T, u.T, self.means))[1:], axis=1)
        return found[:, 0], found[:, 1 : 1 + x.shape[1]], found[:, 1 + x.shape[1] :]

    def final(self, x: Iterable[Any]) -> Any:
        """The terminal payoff to maximise, for one array per state."""
        unused = [0.0] * (len(self.model.controls) + len(self.means))
        return self._final(self._inputs(self.model.horizon, x, unused, []))[0]

    def bounds(self, t: Any, x: Array) -> tuple[Array, Array]:
        """Of the controls. They are crossed where none is admissible."""
        controls = self.model.controls
        lower, upper = np.tile(controls.lower, (len(x), 1)), np.tile(controls.upper, (len(x), 1))
        lines = self._lines(self._inputs(t, x.T, [0.0] * len(controls), self.means)) if self._moving else []
        for (j, row), slope, level in zip(self._moving, lines[::2], lines[1::2], strict=True):
            low, high = _solved(row, slope, level)
            lower[:, j], upper[:, j] = np.fmax(lower[:, j], low), np.fmin(upper[:, j], high)
        return lower, upper

    def box(self, t: Any, x: Array, telling: Any = None, known: Array | None = None) -> tuple[Box, Array]:
        """The bounds with each control's size, and whether they admit any. Crossed ones are swapped.

        `telling` is the size of each state's dynamics at each point. From it comes the size of a control
        that has no bound, unless that is `known`.
        """
        lower, upper = self.bounds(t, x)
        admitted = ~(lower > upper + _ROUNDING * np.abs(upper)).any(axis=1) & (upper > -np.inf).all(axis=1)
        lower, upper = np.where(lower == np.inf, upper, lower), np.where(upper == -np.inf, lower, upper)
        lower, upper = np.minimum(lower, upper), np.maximum(lower, upper)
        size = upper - lower
        for j in np.flatnonzero(np.isinf(size).any(axis=0)).tolist():
            own = self._size(t, x, lower, upper, j, telling) if known is None else known[:, j]
            size[:, j] = np.where(np.isinf(size[:, j]), own, size[:, j])
        return Box(lower, upper, size), np.asarray(admitted)

    def _size(self, t: Any, x: Array, lower: Array, upper: Array, j: int, telling: Array) -> Array:
        """The least move of control j that tells on a state, by bisection; or 1 if none does."""
        rest = np.where(np.isfinite(upper - lower), (lower + upper) / 2, np.clip(0, lower, upper))
        move = np.eye(rest.shape[1])[j] * np.where(np.isinf(upper[:, [j]]), 1.0, -1.0)
        before = self.usual_step(t, x, rest + _RUNGS[0] * move)[1]
        low, high = np.zeros(len(x), dtype=int), np.full(len(x), len(_RUNGS) - 1)
        while (high - low > 1).any():
            middle = (low + high) // 2
            after = self.usual_step(t, x, rest + _RUNGS[middle, None] * move)[1]
            quiet = (np.abs(after - before) < _TELLING * telling).all(axis=1)
            low, high = np.where(quiet, middle, low), np.where(quiet, high, middle)
        return np.where((low == 0) | (high == len(_RUNGS) - 1), 1.0, _RUNGS[low])

    def extremes(self, t: Any, x: Array, u: Array, tail: float = TAIL) -> tuple[Array, Array]:
        """The least and greatest of the dynamics and of `rows`, over the corners of the shocks' ranges."""
        shocks, count = self.model.shocks, len(self.means)
        ends = np.where(self.normal, [[-tail], [tail]], [shocks.lower, shocks.upper]).T
        corners = [end.reshape(-1, *(1,) * (count - i)) for i, end in enumerate(ends)]
        found = self._limited(self._inputs(t, x.T, u.T, corners))
        least, most = np.empty((2, len(x), len(found)))
        for i, part in enumerate(found):
            over = tuple(range(np.ndim(part) - 1))
            least[:, i], most[:, i] = np.min(part, axis=over), np.max(part, axis=over)
        return least, most

    @property
    def limits(self) -> list[tuple[str, int, float, float]]:
        """For each column of `gaps`: its name, its column of `extremes`, its limit, and its side."""
        states = zip(self.model.states.names, self.lower.tolist(), self.upper.tolist(), strict=True)
        sides = [(f"the limit on {name!r}", low, high) for name, low, high in states]
        sides += [(f"the constraint {row.name!r}", row.lower, row.upper) for row in self.rows]
        first = 0 if self.model.discrete else len(self.lower)
        return [
            (name, i, limit, side)
            for i, (name, *ends) in list(enumerate(sides))[first:]
            for limit, side in zip(ends, (-1.0, 1.0), strict=True)
            if np.isfinite(limit)
        ]

    def gaps_at(self, t: float, x: Array) -> Objective | None:
        """`gaps` as a function of the rows of x and the controls, or None if there are no limits."""
        return (lambda rows, u: self.gaps(t, x[rows], u)) if self.limits else None

    def gaps(self, t: Any, x: Array, u: Array, tail: float = TAIL) -> Array:
        """By how much the worst shocks break each limit that is not a bound of a control."""
        least, most = self.extremes(t, x, u, tail)
        found = [side * ((most if side > 0 else least)[:, i] - limit) for _, i, limit, side in self.limits]
        return np.nan_to_num(np.column_stack(found), nan=np.inf, posinf=np.inf)


def _line(expr: ca.SX, symbol: ca.SX) -> ca.SX | None:
    """The slope and the level of an expression that is affine in the symbol."""
    slope = ca.jacobian(expr, symbol)
    if symbol.element_hash() in used(slope) or slope.is_zero():
        return None
    return ca.vertcat(slope, ca.substitute(expr, symbol, ca.SX(0)))


def _solved(row: Row, slope: Any, level: Any) -> tuple[Any, Any]:
    """The interval in which a line meets a constraint. An end is NaN where any value will do."""
    low, high = (row.lower - level) / (slope + 0.0), (row.upper - level) / (slope + 0.0)
    return np.where(slope < 0, high, low), np.where(slope < 0, low, high)
