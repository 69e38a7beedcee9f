"""Keep controls, shifts and slacks strictly within their bounds, by a primal-dual logarithmic barrier."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.sweep.layout import Layout
from ocfish.sweep.scales import Scales

_RELAXATION = 1e-13
"""Constraints are relaxed by this share of their size, so that a state may rest on its bound."""
_MIXED_RELAXATION = 0.01
"""That of mixed constraints, in units of tol. With 0 <= effort <= capital = 0 there is no other interior."""


class Barrier:
    """-mu * sum(weight * log(gap)) over one-sided bounds, each with its multiplier."""

    def __init__(self, layout: Layout, scales: Scales, tol: float) -> None:
        room = np.zeros(layout.size)
        room[layout.slacks] = _RELAXATION
        if not layout.model.discrete:
            mixed = layout.path_rows[layout.model.graph.mixed[layout.path_of]]
            room[layout.slacks[np.isin(layout.slack_rows, mixed)]] = max(_MIXED_RELAXATION * tol, _RELAXATION)
        self._lower, self._upper = layout.lower - room * scales.size, layout.upper + room * scales.size
        below, above = (np.flatnonzero(np.isfinite(b) & ~layout.pinned) for b in (self._lower, self._upper))
        self.index, self._count = np.concatenate([below, above]), layout.size
        self._side = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._bound = np.concatenate([self._lower[below], self._upper[above]])
        self._rounding = 1e-15 * np.abs(self._bound)
        self._size, self._weight = scales.size, scales.weight[self.index]
        # Towards a missing bound the logarithm falls for ever. A slight slope stops that.
        alone = ~np.isfinite(self._upper - self._lower)[self.index]
        self._linear_term = alone * self._weight / scales.size[self.index] * 0.1
        self.multipliers = np.zeros(len(self.index))

    def enter(self, unknowns: Array, margin: float) -> Array:
        """The unknowns, at least `margin` times their size inside the bounds."""
        distance = margin * np.minimum(self._size, self._upper - self._lower)
        return np.clip(unknowns, self._lower + distance, self._upper - distance)

    def centre(self, unknowns: Array, gradient: Array, mu: float) -> None:
        """Start each multiplier at the gradient towards its bound, within a factor of the central path."""
        central = mu * self._weight / self.gaps(unknowns)
        self.multipliers = np.clip(self._side * gradient[self.index], central, 1e3 * central)

    def gaps(self, unknowns: Array) -> Array:
        return self._side * (unknowns[self.index] - self._bound)

    def value(self, unknowns: Array, mu: float) -> float:
        gaps = self.gaps(unknowns)
        return mu * float(self._linear_term @ gaps - self._weight @ np.log(gaps / self._size[self.index]))

    def gradient(self, unknowns: Array, mu: float) -> Array:
        return self._scatter(mu * self._side * (self._linear_term - self._weight / self.gaps(unknowns)))

    def dual_gradient(self, mu: float) -> Array:
        """The gradient with the multipliers in place of mu / gap."""
        return self._scatter(self._side * (mu * self._linear_term - self.multipliers))

    def curvature(self, unknowns: Array) -> Array:
        return self._scatter(self.multipliers / self.gaps(unknowns))

    def slackness(self, unknowns: Array) -> Array:
        """multipliers * gap / weight, which equals mu on the central path."""
        return self.multipliers * np.maximum(self.gaps(unknowns) - 10 * self._rounding, 0) / self._weight

    def longest_step(self, unknowns: Array, step: Array, retained: float) -> float:
        """The longest part of the step, at most 1, that leaves the share `retained` of every gap."""
        rates = -self._side * step[self.index] / (self.gaps(unknowns) + 10 * self._rounding)
        return (1 - retained) / max(float(rates.max(initial=0)), 1 - retained)

    def clip(self, unknowns: Array, before: Array, retained: float) -> Array:
        """Move back whatever has less than the share `retained` of its earlier gap."""
        least = np.maximum(retained * self.gaps(before), self._rounding)
        if (short := self.gaps(unknowns) < least).any():
            unknowns[self.index[short]] = (self._bound + self._side * least)[short]
        return unknowns

    def advance(
        self, before: Array, step: Array, after: Array, mu: float, retained: float, length: float
    ) -> None:
        """Newton's step for multipliers * gap = mu * weight, as far as the multipliers stay positive."""
        change = (mu * self._weight - self.multipliers * self._side * step[self.index]) / self.gaps(
            before
        ) - self.multipliers
        central = mu * self._weight / self.gaps(after)
        if length < 1:  # a bound is not released for a move that did not happen
            change = np.maximum(change, np.minimum(central - self.multipliers, 0))
        self.multipliers = np.clip(
            np.maximum(self.multipliers + change, retained * self.multipliers), central / 1e8, central * 1e8
        )

    def _scatter(self, values: Array) -> Array:
        return np.bincount(self.index, values, self._count)
