"""Keep controls, shifts and slacks strictly within their bounds, by a primal-dual logarithmic barrier."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.sweep.layout import Layout
from ocfish.sweep.scales import Scales

_LEEWAY = 1e-13
"""Constraints give way by this share of their size, so that a state may rest on its bound."""


class Barrier:
    """-mu * sum(worth * log(gap)) over one-sided bounds, each with a multiplier `force`."""

    def __init__(self, layout: Layout, scales: Scales) -> None:
        room = np.zeros(layout.size)
        room[layout.slacks] = _LEEWAY
        self._lower, self._upper = layout.lower - room * scales.size, layout.upper + room * scales.size
        below, above = (np.flatnonzero(np.isfinite(b) & ~layout.pinned) for b in (self._lower, self._upper))
        self.index, self._count = np.concatenate([below, above]), layout.size
        self._side = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._bound = np.concatenate([self._lower[below], self._upper[above]])
        self._rounding = 1e-15 * np.abs(self._bound)
        self._size, self._worth = scales.size, scales.worth[self.index]
        # Towards a missing bound the logarithm falls for ever. A slight slope stops that.
        alone = ~np.isfinite(self._upper - self._lower)[self.index]
        self._tilt = alone * self._worth / scales.size[self.index] * 0.1
        self.force = np.zeros(len(self.index))

    def enter(self, unknowns: Array, margin: float) -> Array:
        """The unknowns, at least `margin` times their size inside the bounds."""
        push = margin * np.minimum(self._size, self._upper - self._lower)
        return np.clip(unknowns, self._lower + push, self._upper - push)

    def centre(self, unknowns: Array, gradient: Array, mu: float) -> None:
        """Let each bound bear what pushes against it, if it is near."""
        central = mu * self._worth / self.gaps(unknowns)
        self.force = np.clip(self._side * gradient[self.index], central, 1e3 * central)

    def gaps(self, unknowns: Array) -> Array:
        return self._side * (unknowns[self.index] - self._bound)

    def value(self, unknowns: Array, mu: float) -> float:
        gaps = self.gaps(unknowns)
        return mu * float(self._tilt @ gaps - self._worth @ np.log(gaps / self._size[self.index]))

    def gradient(self, unknowns: Array, mu: float) -> Array:
        return self._spread(mu * self._side * (self._tilt - self._worth / self.gaps(unknowns)))

    def reaction(self, mu: float) -> Array:
        """The gradient with the multipliers in place of mu / gap."""
        return self._spread(self._side * (mu * self._tilt - self.force))

    def curvature(self, unknowns: Array) -> Array:
        return self._spread(self.force / self.gaps(unknowns))

    def slackness(self, unknowns: Array) -> Array:
        """force * gap / worth, which equals mu on the central path."""
        return self.force * np.maximum(self.gaps(unknowns) - 10 * self._rounding, 0) / self._worth

    def reach(self, unknowns: Array, step: Array, keep: float) -> float:
        """The longest part of the step, at most 1, that leaves the share `keep` of every gap."""
        rates = -self._side * step[self.index] / (self.gaps(unknowns) + 10 * self._rounding)
        return (1 - keep) / max(float(rates.max(initial=0)), 1 - keep)

    def clip(self, unknowns: Array, before: Array, keep: float) -> Array:
        """Move back what has less than the share `keep` of its earlier gap."""
        least = np.maximum(keep * self.gaps(before), self._rounding)
        if (short := self.gaps(unknowns) < least).any():
            unknowns[self.index[short]] = (self._bound + self._side * least)[short]
        return unknowns

    def advance(
        self, before: Array, step: Array, after: Array, mu: float, keep: float, length: float
    ) -> None:
        """Newton's step for force * gap = mu * worth, as far as the forces stay positive."""
        change = (mu * self._worth - self.force * self._side * step[self.index]) / self.gaps(
            before
        ) - self.force
        central = mu * self._worth / self.gaps(after)
        if length < 1:  # a bound is not released for a move that did not happen
            change = np.maximum(change, np.minimum(central - self.force, 0))
        self.force = np.clip(np.maximum(self.force + change, keep * self.force), central / 1e8, central * 1e8)

    def _spread(self, values: Array) -> Array:
        return np.bincount(self.index, values, self._count)
