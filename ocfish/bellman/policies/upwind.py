"""The Hamilton-Jacobi-Bellman equation of one state by upwind differences, as a controlled Markov chain.

    discount V = max over u of payoff + drift V' + diffusion^2 V'' / 2    (+ dV/dt on a finite horizon)

The scheme is monotone, so policy iteration converges to the global optimum on any grid. It is of first order.
The Hamiltonian is maximised at the forward slope and at the backward one. Where neither drift goes its own
way, the state rests under the mixture of the two that has no drift: that is the singular control.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgtsv

from ocfish.arrays import Array
from ocfish.bellman.policies.answer import INFEASIBLE, UNCERTAIN, UNDEFINED, faults_of, filled
from ocfish.bellman.policies.domain import Span
from ocfish.bellman.policies.maximise import Box, Choice, Maximum
from ocfish.bellman.policies.transition_model import TransitionModel
from ocfish.budget import Budget
from ocfish.errors import NotConverged
from ocfish.model.expressions import used

_PRECISION = 1e-12
"""Of a maximum, relative to the Hamiltonian's terms."""
_MOST_ITERATIONS = 300
"""Of policy iteration, in which a threshold may move by only one cell."""
_SEARCH_EVERY = 8
"""Time steps between searches of the whole control set."""
_FEW_NODES = 300
"""On so few, every iteration searches it."""
_FIRST_STEPS = 3
"""So many time steps from the end iterate the policy."""
_LAG = 1e-3
"""They do so until the value changes by less than this share of what a step adds to it."""
_POINTS_PER_UNIT, _CALL = 100, 2000
"""Evaluations in one unit of counted work, and those that a call of any size costs."""


class Generator(NamedTuple):
    """The chain under one policy. Each has a row per node."""

    down: Array
    up: Array
    """The rates of moving to each neighbour."""
    payoff: Array
    u: Array
    faults: Array
    tried: Array
    """The best controls for both slopes, from which the next maximisation starts."""

    def residual(self, value: Array, discount: float) -> Array:
        rises = np.diff(value, prepend=value[0], append=value[-1])
        return np.asarray(self.payoff - discount * value + self.up * rises[1:] - self.down * rises[:-1])

    def resolve(self, rate: Any, terms: Array, transpose: bool = False) -> Array:
        """The solution of (rate - generator) v = terms."""
        below, above = -self.down[1:], -self.up[:-1]
        below, above = (above, below) if transpose else (below, above)
        return np.asarray(dgtsv(below, rate + self.down + self.up, above, terms)[3])


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """At fixed states, which may repeat."""

    process: TransitionModel
    span: Span
    budget: Budget
    x: Array
    """Shape (points, 1)."""

    @cached_property
    def rate(self) -> float:
        """At which the value is earned."""
        return self.process.model.discount + 1 / self.process.model.horizon

    @cached_property
    def _first_box(self) -> tuple[Box, Array]:
        return self.process.box(0.0, self.x, self.rate * self.span.sizes(self.x))

    def box(self, t: float) -> tuple[Box, Array]:
        if self.process.model.graph.autonomous:
            return self._first_box
        return self.process.box(t, self.x, known=self._first_box[0].size)

    def terms(self, t: float, rows: Any, u: Array) -> list[Any]:
        """The payoff, the drift and the diffusion."""
        self.budget.spend((len(u) + _CALL) / _POINTS_PER_UNIT - 100)
        return self.process.step(t, [self.x[rows, 0]], u.T, [])

    def choice(self, t: float, value: Array, slope: Array, curvature: Array) -> Choice:
        process, graph = self.process, self.process.model.graph
        controlled = bool(used(graph.diffusion) & used(graph.u))

        def hamiltonian(rows: Array, u: Array) -> Array:
            payoff, drift, diffusion = self.terms(t, rows, u)
            found = payoff + drift * slope[rows] + (diffusion**2 * curvature[rows] / 2 if controlled else 0)
            return np.where(np.isfinite(found), found, -np.inf)

        self.budget.check(0)
        size = np.abs(value) + np.abs(slope) * self.span.sizes(self.x[:, 0])
        precision = _PRECISION * self.rate * size + np.finfo(float).tiny
        return Choice(
            hamiltonian, self.box(t)[0], precision, process.gaps_at(t, self.x), None, process.kinked
        )


class Upwind:
    def __init__(self, process: TransitionModel, span: Span, budget: Budget, nodes: Array) -> None:
        self.process, self.span, self.nodes, self._widths = process, span, nodes, np.diff(nodes)
        self._both = Hamiltonian(process, span, budget, np.tile(nodes, 2)[:, None])
        self._rests: dict[tuple[int, float], Maximum] = {}

    def improve(self, t: float, value: Array, start: Array | None, search: bool) -> Generator:
        """The best policy against a value."""
        n, h, both = len(value), self._widths, self._both
        slopes = np.diff(value) / h
        curvature = np.concatenate([[0], 2 * np.diff(slopes) / (h[1:] + h[:-1]), [0]])
        sides = np.concatenate([slopes, slopes[-1:], slopes[:1], slopes])
        choice = both.choice(t, np.tile(value, 2), sides, np.tile(curvature, 2))
        best = choice.maximise(start, search)
        payoff, drift, diffusion = (
            np.broadcast_to(term, 2 * n) for term in both.terms(t, slice(None), best.u)
        )
        defined = np.isfinite(best.value)
        parts = np.where(defined[:, None], np.column_stack([payoff, drift, diffusion**2, best.u]), 0.0)

        rises, falls = parts[:n, 1] > 0, parts[n:, 1] < 0
        share = np.nan_to_num(parts[n:, 1] / (parts[n:, 1] - parts[:n, 1]), nan=1.0)
        share = np.where(
            rises & falls, best.value[:n] >= best.value[n:], np.where(rises | falls, rises, share)
        )
        share = np.where(defined[:n] & defined[n:], share, defined[:n])[:, None]
        mixed = share * parts[:n] + (1 - share) * parts[n:]
        if (resting := np.flatnonzero(~(rises | falls))).size:
            mixed[resting, 1] = 0
            self._unmix(t, choice, resting, mixed, sides, curvature)
        faults = faults_of(best, *both.box(t))
        faults = np.where(share[:, 0] > 0, faults[:n], faults[n:])
        self._close_ends(t, choice, mixed, faults)
        if (lost := ~(defined[:n] | defined[n:])).any():
            mixed[lost, 0], faults[lost] = np.nan, UNDEFINED
            mixed[:, 0] = filled(self.process, t, mixed[:, 0])

        payoff, drift, variance = mixed[:, :3].T
        spread = np.concatenate([[0], variance[1:-1] / (h[1:] + h[:-1]), [0]])
        up = np.append((np.maximum(drift, 0) + spread)[:-1] / h, 0)
        down = np.append(0, (np.maximum(-drift, 0) + spread)[1:] / h)
        return Generator(down, up, payoff, mixed[:, 3:], faults, best.u)

    def _unmix(
        self, t: float, choice: Choice, rows: Array, mixed: Array, sides: Array, curvature: Array
    ) -> None:
        """Use the mean of two controls where that earns more than alternating, as under concavity."""
        payoff, drift, diffusion = np.broadcast_arrays(rows, *self._both.terms(t, rows, mixed[rows, 3:]))[1:]
        own = np.column_stack([payoff, drift, diffusion**2])
        slope = np.where(drift > 0, sides[rows], sides[rows + len(self.nodes)])
        gain = (own - mixed[rows, :3]) * np.column_stack([np.ones(len(rows)), slope, curvature[rows] / 2])
        better = gain.sum(axis=1) > 0
        if choice.gaps:
            better &= (choice.gaps(rows, mixed[rows, 3:]) <= 0).all(axis=1)
        mixed[rows[better], :3] = own[better]

    def _close_ends(self, t: float, choice: Choice, mixed: Array, faults: Array) -> None:
        """A state that would leave the grid rests at its end. If it cannot, a true limit makes a fault."""
        for node, outward, limit in zip((0, len(self.nodes) - 1), (-1, 1), self.span.limits, strict=True):
            true_limit = self.nodes[node] == limit
            if outward * mixed[node, 1] > 0:
                key = (node, 0.0 if self.process.model.graph.autonomous else t)
                rest = self._rests[key] = self._rests.get(key) or self._resting(t, choice, node)
                if rest.feasible[0]:
                    mixed[node, 0], mixed[node, 3:], faults[node] = rest.value[0], rest.u[0], 0
                elif true_limit:
                    faults[node] = INFEASIBLE
            if true_limit and mixed[node, 2] > 0:
                faults[node] = UNCERTAIN

    def _resting(self, t: float, choice: Choice, node: int) -> Maximum:
        """The greatest payoff with no drift."""

        def term(index: int, rows: Array, u: Array) -> Array:
            return np.broadcast_to(self._both.terms(t, rows + node, u)[index], len(u))

        def payoff(rows: Array, u: Array) -> Array:
            return np.nan_to_num(term(0, rows, u), nan=-np.inf, neginf=-np.inf)

        def gaps(rows: Array, u: Array) -> Array:
            drift = term(1, rows, u)
            return np.column_stack([drift, -drift, *([choice.gaps(rows + node, u)] if choice.gaps else [])])

        box, first = choice.box.take(np.array([node])), np.zeros(1, dtype=int)
        grid = box.grid()[0]
        many = np.zeros(len(grid), dtype=int)
        drifts, payoffs = term(1, many, grid), term(0, many, grid)
        defined = np.isfinite(payoffs)
        if not (drifts <= 0).any() or not (drifts >= 0).any() or not defined.any():
            return Maximum(grid[:1], np.zeros(1), first > 0, first > 0)
        size = np.abs(payoffs[defined][[np.abs(drifts[defined]).argmin()]])
        precision = _PRECISION * size + choice.precision[node]
        return Choice(payoff, box, precision, gaps, None, choice.kinked).maximise(None, True)

    def stationary(self, value: Array, start: Array | None, enough: float) -> tuple[Array, Generator]:
        """Policy iteration from a value, until no node changes by more than `enough` of its size."""
        discount, search = self.process.model.discount, start is None
        for _ in range(_MOST_ITERATIONS):
            chain = self.improve(0.0, value, start, search)
            change = chain.resolve(discount, chain.residual(value, discount))
            value, start = value + change, chain.tried
            if not np.isfinite(value).all():
                break
            settled = bool((np.abs(change) <= enough * self._sizes(value)).all())
            if settled and search:
                return value, chain
            search = settled or len(value) < _FEW_NODES
        raise NotConverged(
            "Policy iteration did not settle. The value may be infinite: check the discount rate."
        )

    def _sizes(self, value: Array) -> Array:
        """The value's own, but no less than around the initial state."""
        around = np.interp(self.span.widened((self.span.start,) * 2, (1, 1)), self.nodes, value)
        return np.asarray(np.maximum(np.abs(value), np.abs(around).max()))

    def backward(self, times: Array) -> Iterator[tuple[Array, Generator]]:
        """Implicit Euler steps from the end. It yields the value and the policy at each time, last first."""
        process, start = self.process, None
        value = filled(process, times[-1], np.broadcast_to(process.final([self.nodes]), len(self.nodes)))
        for k in range(len(times) - 1, 0, -1):
            step, later = times[k] - times[k - 1], value
            # The policy lags a step behind the value, which costs second order. But the terminal payoff
            # can be far from a solution, so the first steps iterate.
            for iteration in range(_MOST_ITERATIONS if len(times) - k <= _FIRST_STEPS else 1):
                search = not iteration and (len(times) - 1 - k) % _SEARCH_EVERY == 0
                chain = self.improve(times[k] - step / 2, value, start, search)
                if k == len(times) - 1 and not iteration:
                    yield later, chain
                residual = chain.residual(value, process.model.discount) + (later - value) / step
                change = chain.resolve(process.model.discount + 1 / step, residual)
                value, start = value + change, chain.tried
                if (np.abs(change) <= _LAG * step / times[-1] * self._sizes(value)).all():
                    break
            yield value, chain
