"""The model at one instant, as columns of CasADi expressions."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError
from ocfish.model.batch import Batch
from ocfish.model.expressions import used
from ocfish.model.spec import CLOCK, Spec

T = TypeVar("T")


class Graph:
    """Symbols and expressions, shared by every copy of a problem that differs only in its values.

    Symbols: time `t`, states `x`, controls `u`, delayed values `d`, parameters `p`, and `k`, the
    intercept and slope of each series on the current piece (see `Model.known`).
    Expressions carry the user's sign and no discount. Those of a noisy model also hold the shocks `w`, which
    are not among the `inputs`.
    """

    def __init__(self, spec: Spec) -> None:
        if not spec.states:
            raise ModelError("The problem has no state. Declare one with problem.state(name, initial=...).")
        if missing := [s.name for s in spec.states if s.name not in spec.dynamics]:
            raise ModelError(
                f"Missing dynamics for state {', '.join(map(repr, missing))}. "
                f"Give them with problem.dynamics({missing[0]}=...)."
            )
        self.spec = spec
        self.t = spec.t
        self.x = column(s.symbol for s in spec.states)
        self.u = column(c.symbol for c in spec.controls)
        self.d = column(d.symbol for d in spec.delays)
        self.p = column(spec.parameters.values())
        self.clock = list(spec.parameters).index(CLOCK) if CLOCK in spec.parameters else None
        """Its place in `p`, if the problem can be restarted from a later time."""
        self.k = ca.SX.sym("k", 2 * len(spec.series))
        self.inputs = [self.t, self.x, self.u, self.d, self.k, self.p]

        goal, paths = spec.objective, spec.constraints("path")
        self.dynamics = self.expand(spec.dynamics[s.name] for s in spec.states)
        self.running = self.expand([goal.running if goal else ca.SX(0)])
        self.terminal = self.expand([goal.terminal if goal else ca.SX(0)])
        self.integrands = self.expand(r.expr for r in spec.constraints("integral"))
        self.terminals = self.expand(r.expr for r in spec.constraints("terminal"))
        self.paths = self.expand(r.imposed for r in paths)
        self.outputs = self.expand(o.expr for o in spec.outputs)
        self.history = column(v.history for v in (*spec.states, *spec.controls))
        self._cache: dict[Hashable, Any] = {}

    def expand(self, expressions: Iterable[ca.SX]) -> ca.SX:
        stacked = column(expressions)
        if not self.spec.series:
            return stacked
        symbols = column(symbol for symbol, _ in self.spec.series)
        return ca.substitute(stacked, symbols, self.k[0::2] + self.k[1::2] * self.t)

    def undelayed(self, expressions: ca.SX) -> ca.SX:
        """With each delayed value replaced by the present one."""
        symbols = {v.name: v.symbol for v in (*self.spec.states, *self.spec.controls)}
        return ca.substitute(expressions, self.d, column(symbols[d.source] for d in self.spec.delays))

    def known(self, t: Array, p: Array) -> Array:
        """The input `k` for the pieces of the series that hold these times."""
        if not self.spec.series:
            return np.empty((len(t), 0))
        clock = 0.0 if self.clock is None else p[self.clock]
        lines = [series.lines(t + clock) for _, series in self.spec.series]
        return np.column_stack([part for level, slope in lines for part in (level + slope * clock, slope)])

    def cached(self, build: Callable[[Graph], T]) -> T:
        """`build(self)`, made once. Each method keeps its compiled functions this way."""
        if build not in self._cache:
            self._cache[build] = build(self)
        return self._cache[build]

    @cached_property
    def w(self) -> ca.SX:
        return column(shock.symbol for shock in self.spec.shocks)

    @cached_property
    def diffusion(self) -> ca.SX:
        """The coefficient of each state's own Wiener process."""
        return self.expand(self.spec.diffusion.get(s.name, ca.SX(0)) for s in self.spec.states)

    @cached_property
    def instant(self) -> ca.SX:
        """All that acts during the horizon: dynamics, running payoff, integrands and paths."""
        return ca.vertcat(self.dynamics, self.running, self.integrands, self.paths)

    @cached_property
    def variables(self) -> ca.SX:
        """The states, the controls and the delayed values."""
        return ca.vertcat(self.x, self.u, self.d)

    @cached_property
    def values(self) -> Batch:
        """Of `inputs`: dynamics, running, integrands, paths and outputs."""
        names = ("dynamics", "running", "integrands", "paths", "outputs")
        return Batch(self.inputs, {name: getattr(self, name) for name in names})

    @cached_property
    def past(self) -> Batch:
        """Of (t, p): `history`, the states and then the controls before time 0."""
        return Batch([self.t, self.p], {"history": self.history})

    @cached_property
    def autonomous(self) -> bool:
        return self.t.element_hash() not in used(self.instant) and (
            not self.spec.diffusion or self.t.element_hash() not in used(self.diffusion)
        )

    @cached_property
    def own_paths(self) -> int:
        """How many of `paths` the user wrote. The bounds of states follow them."""
        return len(self.spec.constraints("path")) - sum(s.bounds.given for s in self.spec.states)

    @cached_property
    def mixed(self) -> Array:
        """Which path constraints involve a control, now or delayed. The others limit states alone."""
        if not any(r.kind == "path" for r in self.spec.requirements):
            return np.zeros(self.paths.numel(), dtype=bool)
        controls = {c.name for c in self.spec.controls}
        late = (d.symbol for d in self.spec.delays if d.source in controls)
        return np.asarray(depends(self.paths, ca.vertcat(self.u, *late)).any(axis=1))


def column(expressions: Iterable[ca.SX]) -> ca.SX:
    parts = list(expressions)
    if len(parts) == 1 and isinstance(parts[0], ca.SX):
        return parts[0][:, :]  # a copy, and far quicker than the constructor
    return ca.vertcat(ca.SX(0, 1), *parts) if parts else ca.SX(0, 1)


def depends(expressions: ca.SX, symbols: ca.SX) -> Array:
    """Boolean matrix: does expression i involve symbol j?"""
    found = np.zeros((expressions.numel(), symbols.numel()), dtype=bool)
    if found.size:
        rows, columns = ca.jacobian_sparsity(expressions, symbols).get_triplet()
        found[rows, columns] = True
    return found
