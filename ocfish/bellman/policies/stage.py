"""Solve Bellman's equation for one step, refining the grid and the quadrature until its residual is small.

    V(x) = max over u of E[payoff(x, u, w) + exp(-discount) * V_later(dynamics(x, u, w))]

With an infinite horizon the later value is the unknown itself, and policy iteration finds it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.policies.answer import UNCERTAIN, UNDEFINED, faults_of, filled
from ocfish.bellman.policies.domain import Domain, covers, sizes, value_scale
from ocfish.bellman.policies.expectation import (
    EVEN,
    HIGHEST,
    Kernel,
    Quadrature,
    QuadratureRule,
    Transition,
    shock_users,
)
from ocfish.bellman.policies.maximise import Box, Choice, Maximum
from ocfish.bellman.policies.tabulate import (
    Axes,
    by_panel,
    check_points,
    limited,
    linear,
    nodes_of,
    on_nodes,
    refined,
)
from ocfish.bellman.policies.transition_model import TAIL, TransitionModel
from ocfish.budget import Budget
from ocfish.errors import NotConverged
from ocfish.results.panels import Table

_CHUNK = 60_000
"""Next states that are computed at once. So many stay in the processor's cache."""
_STATES_PER_UNIT, _NODES_PER_STATE = 100, 200
"""Next states in one unit of counted work; and the nodes whose contraction costs as much as one of them."""

MOST_NODES = {1: 4_000, 2: 12_000, 3: 8_000}
"""By the number of states. A solve on so many takes about ten seconds."""
_MOST_STATES = 3e7
"""The next states of all nodes, which are held at once."""
_COLD_SWEEPS = (1, 2, 4, 8, 16)
"""From no guess, each policy is evaluated for only so many steps: a poor one may have no finite value."""
_MOST_ITERATIONS = 15
"""Of policy iteration on one grid. What it leaves counts in the residual."""
_CHECK_LEVELS = 2
"""A quadrature is checked against one so many levels finer. The next alone can agree with it by chance."""
_GAIN_PER_LEVEL = 8.0
"""Of a quadrature across a jump in the value's second derivative."""
_AHEAD = 300.0
"""About what two rounds of refinement gain on the grid."""
_LAST_CUT = 10.0
"""One more round of cuts should remove an error of this many times the target."""
_STEEP = 0.1
"""An error is also small if moving the state by this share of the tolerance would make up for it."""
_SMALL = 0.01
"""With no guess, no value is taken to be below this share of the median."""


@dataclass(frozen=True, eq=False)
class BellmanOperator:
    """The map from the value after step t to the value before it."""

    process: TransitionModel
    domain: Domain
    budget: Budget
    t: float
    quadrature: Quadrature
    levels: tuple[int, ...]
    later: Table | None
    """The value after the step. None stands for the terminal payoff."""

    @cached_property
    def factor(self) -> float:
        return math.exp(-self.process.model.discount)

    @cached_property
    def rules(self) -> list[QuadratureRule]:
        return self.quadrature.rules(self.levels)

    def transition(self, x: Array, u: Array, rules: list[QuadratureRule] | None = None) -> Transition:
        """Its payoff is -inf where the model is not defined, and there the states stay as they are."""
        found = Transition(self.process, self.t, x, u, self.rules if rules is None else rules)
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

    def cost(self, rules: list[QuadratureRule]) -> float:
        """Of one point, in next states."""
        counts, users = np.array([len(r.nodes) for r in rules]), self.process.model.graph.cached(shock_users)
        if self.later is None or len(self.domain) == 1:
            return float(counts.prod())
        shared = users.sum(axis=0) > 1
        own = [counts[uses & ~shared].prod() for uses in users]
        spread = len(self.later.values) / _NODES_PER_STATE if max(own) > 1 else 2.5 ** len(own)
        return float(counts[shared].prod() * (2 * sum(own) + spread))

    def worth(self, x: Array, u: Array, rules: list[QuadratureRule] | None = None) -> Array:
        """The expected payoff and discounted later value."""
        rules = self.rules if rules is None else rules
        cost, found = self.cost(rules), np.empty(len(x))
        count = max(int(_CHUNK / cost), 1)
        for start in range(0, len(x), count):
            self.budget.check(0)
            transition = self.transition(x[start : start + count], u[start : start + count], rules)
            later = 0.0 if self.later is None else self.factor * transition.expected(self.later)
            found[start : start + count] = transition.payoff + later
            self.budget.spend(cost * transition.count / _STATES_PER_UNIT)
        return np.where(np.isfinite(found), found, -np.inf)

    def box(self, x: Array) -> tuple[Box, Array]:
        return self.process.box(self.t, x, sizes(self.domain, x))

    def best(self, x: Array, box: Box, start: Array | None, precision: Array, search: bool) -> Maximum:
        def worth(rules: list[QuadratureRule], rows: Array, u: Array) -> Array:
            return self.worth(x[rows], u, rules)

        rough = self.quadrature.rules(tuple(min(level, EVEN) for level in self.levels))
        gaps, kinked = self.process.gaps_at(self.t, x), self.process.kinked
        choice = Choice(partial(worth, self.rules), box, precision, gaps, partial(worth, rough), kinked)
        return choice.maximise(start, search)

    def faults(self, x: Array, box: Box, admitted: Array, best: Maximum) -> Array:
        """Why each state's maximum cannot be trusted, if it cannot."""
        found = faults_of(best, box, admitted)
        if self.process.normal.any() and (held := np.flatnonzero(best.held | ~best.feasible)).size:
            near, further = (
                self.process.gaps(self.t, x[held], best.u[held], tail) for tail in (TAIL, 2 * TAIL)
            )
            # A shock that only multiplies a breach of rounding size does not make a limit uncertain.
            scale = np.abs(self.process.extremes(self.t, x[held], best.u[held])[1]).max(axis=1, keepdims=True)
            scale = np.maximum(scale, sizes(self.domain, x[held]).max(axis=1, keepdims=True))
            found[held[((further > near) & (further > 1e-4 * scale)).any(axis=1)]] = UNCERTAIN
        found[~np.isfinite(best.value)] = UNDEFINED
        return found


@dataclass(frozen=True)
class Accuracy:
    """Each is relative to the size of the value."""

    residual: float
    precision: float
    """Of each maximisation."""
    weights: Callable[[Array], Array]
    """How much a residual at each state matters: 1 where the policy must hold, and less beyond."""


@dataclass(frozen=True, eq=False)
class Stage:
    operator: BellmanOperator
    nodes: Array
    value: Table
    controls: Table
    """Linear between the nodes."""
    residuals: Array
    """At each node: those of the grid and of the quadrature."""
    faults: Array
    scales: Array
    """What an error at each node is relative to."""
    contested: bool
    """Whether the controls have rival maxima at any node."""
    residual: float
    """The largest weighted one, which is above the one asked for if there was no room to refine."""


def value_scales(value: Table, domain: Domain, x: Array) -> Array:
    """What errors at these states are relative to. Where the value nearly jumps, that is its slope."""
    scale = value_scale(value, domain, value.values[covers(domain, nodes_of(value.axes))])(value(x)[:, 0])
    if len(domain) > 1:
        return scale
    nodes = value.axes[0].nodes
    slope = (np.diff(value.values[:, 0]) / np.diff(nodes))[np.searchsorted(nodes[1:-1], x[:, 0], "right")]
    return np.maximum(scale, _STEEP * np.abs(slope) * domain[0].sizes(x[:, 0]))


def settle(operator: BellmanOperator, axes: Axes, guess: Stage | None, accuracy: Accuracy) -> Stage:
    """`guess` is a stage on any grid, whose value and controls serve as a start."""
    known = (guess.value, guess.controls) if guess else None
    # With a single peak everywhere, policy iteration searches only on a grid that may be the last.
    endless = operator.process.model.horizon == math.inf
    thorough = not endless or guess is None or guess.contested
    while True:
        x, between = nodes_of(axes), np.concatenate(check_points(axes))
        box, admitted = operator.box(x)
        solve = partial(_iterate, thorough=thorough) if endless else _maximise
        operator, value, best = solve(operator, axes, box, known, accuracy)
        known, defined = (value, Table(linear(axes), best.u)), np.isfinite(best.value)
        scales, scales_between = (value_scales(value, operator.domain, points) for points in (x, between))

        precision = accuracy.precision * scales_between
        search = thorough and len(axes) == 1
        there = operator.best(between, operator.box(between)[0], known[1](between), precision, search).value
        misfit = np.where(np.isfinite(there), np.abs(there - value(between)[:, 0]), 0.0) / scales_between
        by_panels = by_panel(axes, misfit * accuracy.weights(between))
        by_shock = np.abs(_finer_quadratures(operator, x[defined], best.u[defined]) - best.value[defined])
        worst = (by_shock * (accuracy.weights(x) / scales)[defined]).max(axis=1, initial=0)
        largest = max(float(part.max()) for part in by_panels)

        # The quadrature stays just ahead of the grid, which is not to follow its errors.
        levels = _raised(operator, worst / max(accuracy.residual, largest / _AHEAD), len(x))
        finer = refined(axes, by_panels, max(accuracy.residual, 2 * worst.sum()), MOST_NODES[len(axes)])
        levels = levels if finer else _raised(operator, worst / accuracy.residual, len(x))
        if finer is None and levels == operator.levels and thorough:
            residuals = np.zeros((len(x), 2))
            residuals[:, 0] = (on_nodes(axes, misfit) + accuracy.precision) * scales
            unsettled = np.abs(best.value - value.values[:, 0])[defined]
            residuals[defined] += np.column_stack([unsettled, by_shock.sum(axis=0)])
            faults = operator.faults(x, box, admitted, best)
            return Stage(
                operator, x, *known, residuals, faults, scales, best.contested, max([largest, *worst])
            )
        final = finer is None and levels == operator.levels
        thorough |= final or max(largest, worst.sum()) < _LAST_CUT * accuracy.residual
        operator, axes = replace(operator, levels=levels), finer or axes


def _finer_quadratures(operator: BellmanOperator, x: Array, u: Array) -> Array:
    """The worth of the controls with each shock's rule finer in turn: shape (shocks, points)."""
    found = np.empty((len(operator.levels), len(x)))
    for j, level in enumerate(operator.levels):
        levels = (*operator.levels[:j], max(level + _CHECK_LEVELS, EVEN), *operator.levels[j + 1 :])
        found[j] = operator.worth(x, u, operator.quadrature.rules(levels))
    # Where a wider rule leaves the model's range, the whole value is in doubt.
    return np.where(np.isfinite(found), found, 0.0)


def _raised(operator: BellmanOperator, excess: Array, count: int) -> tuple[int, ...]:
    """The levels that should bring each shock's error down by its factor, if there is room for them."""
    rise = np.ceil(np.log(np.maximum(excess, 1)) / math.log(_GAIN_PER_LEVEL))
    for most in (2, 1):
        levels = tuple(
            int(min(a + min(b, most), HIGHEST)) for a, b in zip(operator.levels, rise, strict=True)
        )
        if count * operator.cost(operator.quadrature.rules(levels)) <= _MOST_STATES:
            return levels
    return operator.levels


def _maximise(
    operator: BellmanOperator, axes: Axes, box: Box, known: tuple[Table, Table] | None, accuracy: Accuracy
) -> tuple[BellmanOperator, Table, Maximum]:
    """One application of the operator."""
    x = nodes_of(axes)
    if known:
        start, rough = known[1](x), value_scales(known[0], operator.domain, x)
    else:
        grid = box.grid()
        tried = operator.worth(np.repeat(x, grid.shape[1], axis=0), grid.reshape(-1, grid.shape[2]))
        start, rough = (
            None,
            np.abs(filled(operator.process, operator.t, tried.reshape(len(x), -1).max(axis=1))),
        )
        rough = np.maximum(rough, _SMALL * np.median(rough)) + np.finfo(float).tiny
    best = operator.best(x, box, start, accuracy.precision * rough, True)
    return (
        operator,
        limited(
            Table(axes, filled(operator.process, operator.t, best.value)[:, None]), accuracy.residual * rough
        ),
        best,
    )


def _iterate(
    operator: BellmanOperator,
    axes: Axes,
    box: Box,
    known: tuple[Table, Table] | None,
    accuracy: Accuracy,
    thorough: bool,
) -> tuple[BellmanOperator, Table, Maximum]:
    """Howard's policy iteration. The whole control set is searched at first, and if `thorough` at the end."""
    x, sweeps = nodes_of(axes), iter(() if known else _COLD_SWEEPS)
    if known is None:
        _, value, best = _maximise(replace(operator, later=None), axes, box, None, accuracy)
        u, search = best.u, True
    else:
        value, u, search = Table(axes, known[0](x)), known[1](x), False
    weights = accuracy.weights(x)
    for left in range(_MOST_ITERATIONS + (0 if known else len(_COLD_SWEEPS)), -1, -1):
        nodal, scale = value.values[:, 0], value_scales(value, operator.domain, x)
        value = limited(value, accuracy.residual * scale)
        operator = replace(operator, later=value)
        best = operator.best(x, box, u, accuracy.precision * scale, search or not left)
        change = filled(operator.process, operator.t, best.value - nodal, 0.0)
        count = next(sweeps, 0)
        settled = not count and (np.abs(change) * weights / scale).max() <= accuracy.residual / 10
        if (settled and (search or not thorough)) or not left:
            break
        u, search = best.u, settled or bool(count)
        transition = operator.transition(x, u)
        kernel = Kernel(transition, value.axes)
        if (lost := np.isinf(transition.payoff)).any():  # these states are given the worst payoff there is
            later = operator.factor * kernel.apply(value.values)[:, 0]
            change[lost] = (transition.payoff[~lost].min() + later - nodal)[lost]
        total = change[:, None] if count else kernel.discounted_sum(operator.factor, change[:, None], scale)
        for _ in range(count - 1):
            total = change[:, None] + operator.factor * kernel.apply(total)
        value = replace(value, values=value.values + total)
        if not np.isfinite(value.values).all():
            raise NotConverged(
                "Policy iteration diverged. The value may be infinite: check the discount rate."
            )
    return operator, value, best
