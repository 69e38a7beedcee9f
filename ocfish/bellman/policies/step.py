"""Bellman's operator for one step in discrete time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.policies.answer import INFEASIBLE, UNBOUNDED, UNCERTAIN, UNDEFINED
from ocfish.bellman.policies.box import Box
from ocfish.bellman.policies.domain import Domain, sizes
from ocfish.bellman.policies.law import TAIL, Law
from ocfish.bellman.policies.maximise import Choice, Maximum
from ocfish.bellman.policies.quadrature import EVEN, Quadrature, Rule
from ocfish.bellman.policies.transition import Transition, shock_users
from ocfish.budget import Budget
from ocfish.results.panels import Table

_CHUNK = 60_000
"""Next states that are computed at once. So many stay in the processor's cache."""
_STATES_PER_UNIT, _NODES_PER_STATE = 100, 200
"""Next states in one unit of counted work; and the nodes whose contraction costs as much as one of them."""


@dataclass(frozen=True, eq=False)
class Step:
    law: Law
    domain: Domain
    budget: Budget
    t: float
    quadrature: Quadrature
    levels: tuple[int, ...]
    later: Table | None
    """The value after the step. None stands for the terminal payoff."""

    @cached_property
    def factor(self) -> float:
        return math.exp(-self.law.model.discount)

    @cached_property
    def rules(self) -> list[Rule]:
        return self.quadrature.rules(self.levels)

    def transition(self, x: Array, u: Array, rules: list[Rule] | None = None) -> Transition:
        """Its payoff is -inf where the model is not defined, and there the states stay as they are."""
        found = Transition(self.law, self.t, x, u, self.rules if rules is None else rules)
        if self.later is None:
            found.payoff += self.factor * found.final() + 0 * sum(s.sum(axis=(1, 2)) for s in found.following)
        else:
            for i, (span, state) in enumerate(zip(self.domain, found.following, strict=True)):
                if not (good := np.isfinite(state) & (span.shift != 0 or state > 0)).all():
                    lost = ~good.all(axis=(1, 2))
                    found.payoff[lost] = -np.inf
                    found.following[i] = np.where(lost[:, None, None], x[:, i, None, None], state)
        found.payoff[~np.isfinite(found.payoff)] = -np.inf
        return found

    def cost(self, rules: list[Rule]) -> float:
        """Of one point, in next states."""
        counts, users = np.array([len(r.nodes) for r in rules]), self.law.model.graph.cached(shock_users)
        if self.later is None or len(self.domain) == 1:
            return float(counts.prod())
        shared = users.sum(axis=0) > 1
        own = [counts[uses & ~shared].prod() for uses in users]
        spread = len(self.later.values) / _NODES_PER_STATE if max(own) > 1 else 2.5 ** len(own)
        return float(counts[shared].prod() * (2 * sum(own) + spread))

    def worth(self, x: Array, u: Array, rules: list[Rule] | None = None) -> Array:
        """The expected payoff and discounted later value."""
        rules = self.rules if rules is None else rules
        cost, found = self.cost(rules), np.empty(len(x))
        step = max(int(_CHUNK / cost), 1)
        for start in range(0, len(x), step):
            self.budget.check(0)
            transition = self.transition(x[start : start + step], u[start : start + step], rules)
            later = 0.0 if self.later is None else self.factor * transition.expected(self.later)
            found[start : start + step] = transition.payoff + later
            self.budget.spend(cost * transition.count / _STATES_PER_UNIT)
        return np.where(np.isfinite(found), found, -np.inf)

    def box(self, x: Array) -> tuple[Box, Array]:
        return self.law.box(self.t, x, sizes(self.domain, x))

    def best(self, x: Array, box: Box, start: Array | None, precision: Array, search: bool) -> Maximum:
        def worth(rules: list[Rule], rows: Array, u: Array) -> Array:
            return self.worth(x[rows], u, rules)

        rough = self.quadrature.rules(tuple(min(level, EVEN) for level in self.levels))
        gaps = (lambda rows, u: self.law.gaps(self.t, x[rows], u)) if self.law.limits else None
        choice = Choice(
            partial(worth, self.rules), box, precision, gaps, partial(worth, rough), self.law.kinked
        )
        return choice.maximise(start, search)

    def faults(self, x: Array, box: Box, admitted: Array, best: Maximum) -> Array:
        """Why each state's maximum cannot be trusted, if it cannot."""
        found = np.where(admitted & best.feasible, 0, INFEASIBLE)
        found[box.runaway(best.u)] = UNBOUNDED
        if self.law.normal.any() and (held := np.flatnonzero(best.held | ~best.feasible)).size:
            near, further = (self.law.gaps(self.t, x[held], best.u[held], tail) for tail in (TAIL, 2 * TAIL))
            # A shock that only multiplies a breach of rounding size does not make a limit uncertain.
            scale = np.abs(self.law.extremes(self.t, x[held], best.u[held])[1]).max(axis=1, keepdims=True)
            scale = np.maximum(scale, sizes(self.domain, x[held]).max(axis=1, keepdims=True))
            found[held[((further > near) & (further > 1e-4 * scale)).any(axis=1)]] = UNCERTAIN
        found[~np.isfinite(best.value)] = UNDEFINED
        return found
