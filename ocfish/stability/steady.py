"""The equations of an equilibrium, and their rounding error, which says what "zero" means in any units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.model import Batch, Graph, Model
from ocfish.model.expressions import real, used

EPSILON = float(np.finfo(float).eps)
Controls = Mapping[str, float] | None
_UNDERFLOW = 1e-300
"""The error of an exponential, however small it is. It tells an underflow from a true zero."""


class Balance(NamedTuple):
    """One row per point: the states' change, its slopes by the point's entries, and its rounding error."""

    change: Array
    slopes: Array
    noise: Array

    @property
    def zero(self) -> Array:
        """Which changes vanish to within rounding, and not merely by underflow."""
        underflow = (self.noise > 0) & (self.noise < 1e30 * _UNDERFLOW)
        return (np.abs(self.change) <= self.noise) & ~underflow


class Steady:
    """A point is a row of the `n` states that must rest, and then the value of `name`, if one is varied.

    `anchors` has three rows: each state's lower bound, upper bound and zero, or NaN where there is none.
    `walls` keeps those that a state cannot leave, as a stock cannot leave zero.
    """

    def __init__(
        self,
        model: Model,
        controls: Controls,
        name: str | None = None,
        span: tuple[float, float] = (0.0, 0.0),
        stocks: Sequence[str] | None = None,
    ) -> None:
        self.model, self.name, self.span = model, name, span
        self.rest = model.graph.cached(Rest)
        self.names = tuple(model.states.names if stocks is None else stocks)
        self.n, self.rows = len(self.names), np.array([self.rest.names.index(s) for s in self.names])
        for row in self.rows.tolist():
            if model.graph.t.element_hash() in used(model.graph.dynamics[row]):
                raise ModelError(
                    f"The dynamics of {self.rest.names[row]!r} depend on time, so there is no "
                    "equilibrium. Replace the time or the series by a parameter, or use simulate."
                )
        self.varied = None if name is None else self.rest.names.index(name)
        self.base = np.concatenate([model.x0, _constants(model, controls, name), model.p])
        self.start = model.x0[self.rows]
        self._columns = np.append(self.rows, len(model.states))

        # A bound that moves with the varied value is no landmark: search beyond it, and filter by `allowed`.
        limits = np.array([self.bounds(value) for value in np.linspace(*span, 9).tolist()])
        low, high = limits.min(axis=0), limits.max(axis=0)
        with np.errstate(invalid="ignore"):
            slack = np.nan_to_num(0.01 * (high - low))
        self.lower, self.upper = (low - slack)[0], (high + slack)[1]
        zero = np.where((self.lower < 0) & (self.upper > 0), 0.0, np.nan)
        anchors = np.array([self.lower, self.upper, zero])
        self.anchors = np.where(np.isfinite(anchors), anchors, np.nan)
        widest = np.nan_to_num(np.abs(self.anchors)).max(axis=0)
        self.scale = np.where(self.start != 0, np.abs(self.start), np.where(widest > 0, widest, 1.0))

    def values(self, value: float) -> Mapping[str, float]:
        """The parameters, with the varied one at `value`."""
        return self.model.values if self.name is None else {**self.model.values, self.name: value}

    def bounds(self, value: float) -> Array:
        """The lower and the upper bounds of the states, at this varied value."""
        values, states = self.values(value), self.model.graph.spec.states
        return np.array(
            [(states[i].bounds.lower.at(values), states[i].bounds.upper.at(values)) for i in self.rows]
        ).T

    def allowed(self, point: Array) -> bool:
        (lower, upper), x = self.bounds(point[-1]), point[:-1]
        return bool(np.all((x >= lower - 1e-9 * np.abs(lower)) & (x <= upper + 1e-9 * np.abs(upper))))

    def full(self, points: Array) -> Array:
        """The input of `Rest` at each point."""
        full = np.repeat(self.base[None], len(points), axis=0)
        full[:, self.rows] = points[:, :-1]
        if self.varied is not None:
            full[:, self.varied] = points[:, -1]
        return full

    def state(self, point: Array) -> dict[str, float]:
        return dict(zip(self.model.states.names, (self.full(point[None])[0] + 0.0).tolist(), strict=False))

    def anchored(self, points: Array) -> Array:
        return np.asarray((points[..., None, :-1] == self.anchors).any(axis=-2))

    def evaluate(self, batch: Batch, points: Array) -> dict[str, Array]:
        """A function of `Rest`. Where it is undefined on an anchor, as x log x is, take its limit."""
        found = batch(self.full(points))
        finite = np.isfinite(sum(part.sum(axis=1) for part in found.values()))
        if finite.all() or not (odd := ~finite & self.anchored(points).any(axis=1)).any():
            return found
        x, near = points[odd], []
        inward = self.anchored(x) * np.where(x[:, :-1] == self.upper, -1.0, 1.0)
        # Several directions, so that a value which depends on the approach is seen to have no limit.
        tilt, skew = np.linspace(1, 1.2, self.n), np.zeros(x[:, :-1].shape)
        skew[np.arange(len(x)), np.argmax(inward != 0, axis=1)] = 1
        for depth, lean in ((0, 1), (1, tilt), (skew, 1), (1 - skew, 1)):
            nudge = 1e-40 * 1e-100**depth * self.scale + 1e-9 * 1e-6**depth * np.abs(x[:, :-1])
            near.append(batch(self.full(x + np.pad(inward * nudge * lean, ((0, 0), (0, 1))))))
        for key, part in found.items():
            part[odd] = np.where(np.isfinite(part[odd]), part[odd], _limit(*(each[key] for each in near)))
        return found

    def balance(self, points: Array) -> Balance:
        found = self.evaluate(self.rest.balance(self.varied), points)
        count = len(self.model.states)
        slopes = found["slopes"].reshape(len(points), count, count + 1)
        if self.n < count:
            slopes = slopes[:, self.rows[:, None], self._columns]
        noise = found["noise"][:, self.rows]
        return Balance(
            found["change"][:, self.rows], slopes, np.where(noise < np.inf, 2 * EPSILON * noise, 0)
        )

    def measures(self, point: Array) -> tuple[Array, Array]:
        """The outputs and then the running payoff at a point, and their slopes by its entries."""
        found = self.evaluate(self.rest.measures(self.varied), point[None])
        values = found["values"][0]
        return values, found["slopes"].reshape(len(values), -1)[:, self._columns]

    def keeps(self, point: Array, held: Array) -> Array:
        """Which states stay put while those `held` keep their values, whatever the others are."""
        share = np.random.default_rng(0).uniform(0.05, 0.95, (8, self.n + 1))
        low = np.where(np.isfinite(self.lower), self.lower, np.minimum(0, self.upper - self.scale))
        high = np.where(np.isfinite(self.upper), self.upper, np.maximum(low, 0) + 2 * self.scale)
        low, high = np.append(low, self.span[0]), np.append(high, self.span[1])
        trials = self.balance(np.where(np.append(held, False), point, low + share * (high - low)))
        return np.asarray(trials.zero.any(axis=0) & (trials.zero | np.isnan(trials.change)).all(axis=0))

    @cached_property
    def walls(self) -> Array:
        walls = np.full_like(self.anchors, np.nan)
        for side, i in np.argwhere(np.isfinite(self.anchors)):
            if self.keeps(np.append(self.anchors[side], 0), np.arange(self.n) == i)[i]:
                walls[side, i] = self.anchors[side, i]
        return walls

    def per_head(self, points: Array, balance: Balance, held: Array) -> tuple[Array, Array]:
        """The change and slopes for Newton's method, with the `held` states kept where they are.

        A change that vanishes on a wall is divided by the distance to it, so the wall attracts no longer.
        """
        gaps, own = points[:, None, :-1] - self.walls, np.arange(self.n)
        pull = np.where(np.abs(gaps) > 0, 1 / gaps, 0).sum(axis=1)
        slopes = balance.slopes.copy()
        slopes[:, own, own] -= balance.change * pull
        if held.any():
            slopes[held] = 0
            slopes[:, :, :-1].swapaxes(1, 2)[held] = 0
            slopes[:, own, own] += held
        return np.where(held, 0, balance.change), slopes


def _limit(near: Array, nearer: Array, *aslant: Array) -> Array:
    """The limit that values on the way to it suggest: a number, zero, an infinity, or NaN for none."""
    cases = [
        np.abs(nearer - near) <= 1e-3 * np.abs(nearer),
        np.abs(nearer) < 1e-2 * np.abs(near) + 1e-100,
        nearer / near > 2,
    ]
    limit = np.select(cases, [nearer, 0.0, np.sign(nearer) * np.inf], np.nan)
    # y^2 / x tends to zero along every straight line to the origin, and still has no limit there.
    return np.where(
        np.isfinite(limit) & (np.abs(aslant).max(axis=0) > 1e20 * (1 + np.abs(near))), np.nan, limit
    )


def _constants(model: Model, controls: Controls, varied: str | None) -> Array:
    if controls is not None and not isinstance(controls, Mapping):
        raise ModelError(f"controls must be a dict of numbers by control name, not {controls!r}.")
    given, names = dict(controls or {}), model.controls.names
    for name in given:
        if name not in names:
            raise unknown_name("control", name, names)
    if missing := [name for name in names if name not in given and name != varied]:
        example = ", ".join(f"{name!r}: ..." for name in missing)
        raise ModelError(
            f"Missing value for control {', '.join(map(repr, missing))}. An equilibrium needs each control "
            f"held constant: pass controls={{{example}}}."
        )
    return np.array([real(given.get(name, 0), f"The constant value of control {name!r}") for name in names])


class Rest:
    """Functions of one vector that holds the states, then the controls, then the parameters."""

    def __init__(self, graph: Graph) -> None:
        spec = graph.spec
        self.names = [*(v.name for v in (*spec.states, *spec.controls)), *spec.parameters]
        self._graph, self._all = graph, ca.vertcat(graph.x, graph.u, graph.p)
        self._change = graph.undelayed(graph.dynamics) - (graph.x if spec.discrete else 0)
        self._balances: dict[int | None, Batch] = {}
        self._measures: dict[int | None, Batch] = {}

    def _slopes(self, expressions: ca.SX, varied: int | None) -> ca.SX:
        """By the states and then the varied entry, transposed so that a `Batch` gives it row by row."""
        last = ca.SX(expressions.numel(), 1)
        if varied is not None:
            last = ca.jacobian(expressions, self._all[varied])
        return ca.horzcat(ca.jacobian(expressions, self._graph.x), last).T

    @cached_property
    def _noise(self) -> ca.SX:
        return _rounding(self._change)

    def balance(self, varied: int | None) -> Batch:
        """The `change` of each state per unit of time or per step, its `slopes` and its `noise`."""
        if varied not in self._balances:
            parts = {"change": self._change, "slopes": self._slopes(self._change, varied)}
            self._balances[varied] = Batch([self._all], parts | {"noise": self._noise})
        return self._balances[varied]

    @cached_property
    def linear(self) -> Batch:
        """The derivatives by the states `now` and by the `late` values, and the diagonal's `noise`."""
        now, late = (
            self._graph.undelayed(ca.jacobian(self._graph.dynamics, by))
            for by in (self._graph.x, self._graph.d)
        )
        return Batch([self._all], {"now": now.T, "late": late.T, "noise": _rounding(ca.diag(now))})

    @cached_property
    def timeless(self) -> list[bool]:
        """For each output and then the running payoff: is it free of time?"""
        graph = self._graph
        parts = [*(graph.outputs[i] for i in range(graph.outputs.numel())), graph.running]
        return [graph.t.element_hash() not in used(part) for part in parts]

    def measures(self, varied: int | None) -> Batch:
        """The `values` and `slopes` of the outputs and then the running payoff. Read only the timeless."""
        if varied not in self._measures:
            graph = self._graph
            clock = ca.vertcat(graph.t, graph.k)
            values = graph.undelayed(ca.vertcat(graph.outputs, graph.running))
            values = ca.substitute(values, clock, ca.SX.zeros(clock.numel()))
            parts = {"values": values, "slopes": self._slopes(values, varied)}
            self._measures[varied] = Batch([self._all], parts)
        return self._measures[varied]


def _rounding(expressions: ca.SX) -> ca.SX:
    """A first-order bound on each expression's error, in units of the machine epsilon.

    An input `a` has the error |a|. An operation `c = f(a, b)` has |c| + |df/da| e(a) + |df/db| e(b).
    """
    dense = ca.densify(expressions)
    roots = [dense.nz[i] for i in range(dense.nnz())]
    errors: dict[int, ca.SX] = {}
    stack: list[tuple[ca.SX, list[ca.SX] | None]] = [(root, None) for root in roots]
    while stack:
        node, parts = stack.pop()
        if (key := node.element_hash()) in errors:
            continue
        if parts is None and node.n_dep():
            parts = [node.dep(i) for i in range(node.n_dep())]
            stack += [(node, parts), *((part, None) for part in parts)]
        elif parts is None:
            errors[key] = ca.fabs(node)
        else:
            inherited = [errors[part.element_hash()] for part in parts]
            errors[key] = _rule(node.op(), len(parts)).call([*parts, *inherited])[0]
    return ca.vertcat(*(errors[root.element_hash()] for root in roots))


@cache
def _rule(operation: int, count: int) -> ca.Function:
    parts, errors = ([ca.SX.sym(name) for _ in range(count)] for name in "ae")
    value = ca.SX.unary(operation, *parts) if count == 1 else ca.SX.binary(operation, *parts)
    total = ca.fabs(value) + (_UNDERFLOW if operation == ca.OP_EXP else 0)
    for part, error in zip(parts, errors, strict=True):
        # fmax drops the NaN of an infinite slope times an exact zero.
        total += ca.fmax(ca.fabs(ca.jacobian(value, part)) * error, 0)
    return ca.Function("rule", [*parts, *errors], [ca.densify(total)])
