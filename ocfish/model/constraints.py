"""The part of the builder that declares constraints."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocfish.errors import ModelError
from ocfish.model.declarations import Declarations, Limit, Limits, as_name
from ocfish.model.expressions import Expression
from ocfish.model.graph import column
from ocfish.model.spec import Requirement, Window
from ocfish.model.symbols import each, split

_SIDES = ("lower limit", "upper limit", "value")


class Constraints(Declarations):
    """Each method takes a scalar or a vector, whose limits are one value for all entries or one each."""

    _span: tuple[float, float]

    def integral(
        self,
        name: str,
        expr: Any,
        lower: Limits = None,
        upper: Limits = None,
        equal: Limits = None,
        per: Limit = None,
    ) -> None:
        """Limit the undiscounted integral (or sum) of `expr`.

        Parameters
        ----------
        name, expr
            The name under which its shadow price is reported, and the integrand, which may be a vector.
        lower, upper, equal
            Either `equal`, or one or both of the others. For a vector, each may list one value per entry.
            For a scalar with `per`, each may list one value per period.
        per
            If given, the limits hold over each period of this length.
        """
        period = None if per is None else self._number(per, f"The period of constraint {name!r}")
        with self._whole():
            for entry, integrand, given in self._entries(name, expr, [lower, upper, equal]):
                lists = {i: list(v) for i, v in enumerate(given) if _listed(v)}
                counts = {len(v) for v in lists.values()} or {1}
                if (lists and per is None) or len(counts) > 1 or 0 in counts:
                    raise ModelError(
                        f"Constraint {name!r}: lists of limits need per=, and one value per period."
                    )
                rows = [
                    [lists[i][k] if i in lists else v for i, v in enumerate(given)]
                    for k in range(max(counts))
                ]
                self._require(entry, "integral", integrand, rows, period)

    def terminal(
        self, name: str, expr: Any, lower: Limits = None, upper: Limits = None, equal: Limits = None
    ) -> None:
        """Limit an expression of the final states, the final time and decisions.

        Parameters
        ----------
        name, expr
            The name under which its shadow price is reported, and the expression, which may be a vector.
        lower, upper, equal
            Either `equal`, or one or both of the others. They may depend on whatever `expr` may.
        """
        with self._whole():
            for entry, part, given in self._entries(name, expr, [lower, upper, equal]):
                self._require(entry, "terminal", *self._against_zero(entry, part, given))

    def path(
        self,
        name: str,
        expr: Any,
        lower: Limits = None,
        upper: Limits = None,
        equal: Limits = None,
        during: tuple[Expression, Expression] | None = None,
    ) -> None:
        """Limit an expression of states and controls at every time.

        Parameters
        ----------
        name, expr
            The name under which its shadow price is reported, and the expression, which may be a vector.
        lower, upper, equal
            Either `equal`, or one or both of the others. They may depend on whatever `expr` may. If there
            are two and one does, they become the constraints `"<name> lower"` and `"<name> upper"`.
        during
            `(start, end)`: the limits hold only from `start` to `end`, both included. Not with `equal`.
        """
        with self._whole():
            sides = [(name, [lower, upper, equal])]
            moves = any(self._moves(v) for side in (lower, upper) for v in split(side) or [side])
            if moves and lower is not None and upper is not None:
                sides = [(f"{name} lower", [lower, None, equal]), (f"{name} upper", [None, upper, equal])]
            for side, limits in sides:
                for entry, part, given in self._entries(side, expr, limits):
                    self._require(entry, "path", *self._against_zero(entry, part, given))
                    if during is not None:
                        *others, last = self._spec.requirements
                        self._change(requirements=(*others, self._confined(last, during)))

    def _entries(self, name: str, expr: Any, limits: list[Any]) -> Iterator[tuple[str, Any, list[Any]]]:
        """The name, expression and limits of a scalar constraint, or of each entry of a vector."""
        if (parts := split(expr)) is None:
            yield name, expr, limits
            return
        if any(r.name == as_name(name, "The name of a constraint") for r in self._spec.requirements):
            raise ModelError(f"Duplicate name {name!r}: another constraint has it.")
        if not parts:
            raise ModelError(f"Constraint {name!r} is a vector of length 0. Give it at least one entry.")
        self._change(vector_constraints=(*self._spec.vector_constraints, name))
        columns = [
            each(value, len(parts), f"The {side} of constraint {name!r}")
            for side, value in zip(_SIDES, limits, strict=True)
        ]
        for i, (part, *given) in enumerate(zip(parts, *columns, strict=True)):
            yield f"{as_name(name, 'The name of a constraint')}[{i}]", part, given

    def _against_zero(self, name: str, expr: Any, limits: list[Any]) -> tuple[Any, list[list[Any]]]:
        """With a single limit that is not constant moved into the expression."""
        given = [limit for limit in limits if limit is not None]
        if len(given) != 1 or not self._moves(given[0]):
            return expr, [limits]
        gap = self._expression(expr, f"Constraint {name!r}") - given[0]
        return gap, [[None if limit is None else 0 for limit in limits]]

    def _confined(self, rule: Requirement, during: Any) -> Requirement:
        what, t = f"during= of constraint {rule.name!r}", self._spec.t
        if not isinstance(during, tuple | list) or len(during) != 2:
            raise ModelError(f"{what} must be (start, end), not {during!r}.")
        start, end = (self._number(time, f"Each time in {what}") for time in during)
        first, last = start.at(self._values, finite=True), end.at(self._values)
        if first > last or (first == last and not self._spec.discrete):
            raise ModelError(f"{what} must start before it ends, but is ({first:g}, {last:g}).")
        if first > self._span[1] or last < 0:
            raise ModelError(
                f"{what} is ({first:g}, {last:g}), outside the horizon from 0 to {self._span[1]:g}. Times "
                "count from 0, whatever the origin."
            )
        limits = rule.ranges[0]
        lower, upper = limits.at(self._values)
        if lower == upper:
            raise ModelError(
                f"{what} needs room between lower= and upper=. To close a fishery, give upper=0 for an "
                "effort that has lower=0."
            )
        if math.isfinite(upper - lower):
            idle = (limits.lower.value + limits.upper.value) / 2
        else:
            limit, side = (limits.lower, 1) if math.isfinite(lower) else (limits.upper, -1)
            idle = limit.value + side * (max(abs(limit.at(self._values)), self._size(rule.expr)) or 1)
        within = t >= start.value if last == math.inf else ca.logic_and(t >= start.value, t <= end.value)
        return replace(rule, window=Window(start, end, within, ca.SX(idle)))

    def _size(self, expr: ca.SX) -> float:
        """How much the terms of an expression amount to at the start, with the controls at usual values."""
        spec = self._spec
        values = self._values | {c.name: c.usual(self._values) for c in spec.controls}
        values |= {s.name: s.initial.at(values) for s in spec.states if s.initial}
        values |= {d.symbol.name(): values[d.source] for d in spec.delays}
        values |= {data.name: float(data.values[0]) for _, data in spec.series}
        symbols = ca.symvar(expr)
        moving = column(s for s in symbols if s.name() not in self._values)
        terms = ca.vertcat(expr, ca.gradient(expr, moving) * moving)
        found = ca.Function("terms", [column(symbols)], [terms])([values.get(s.name(), 0) for s in symbols])
        return float(np.nan_to_num(np.abs(found.full()), posinf=0).max())


def _listed(limits: object) -> bool:
    return split(limits) is not None or (isinstance(limits, np.ndarray) and limits.ndim == 1)
