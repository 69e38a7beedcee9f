"""Every branch of equilibria over a range, from seeds spread across it."""

from __future__ import annotations

import warnings

import numpy as np

from ocfish.arrays import Array
from ocfish.stability.branch import Branch
from ocfish.stability.newton import settle
from ocfish.stability.search import around, budget, isolated, remote, singular, starts, unique
from ocfish.stability.steady import Steady

_SLICES = 12
_OFFSET = 0.3819660112501051
"""Irrational, so that no slice falls on a critical value that is a round number."""


class EquilibriumBranches:
    """`branches` holds the curves found so far."""

    def __init__(self, steady: Steady) -> None:
        self.steady, self.branches = steady, list[Branch]()
        low, high = steady.span
        nearest = max(low, -high, 1e-5 * min(high - low, 1))
        decades = nearest * 10 ** (_OFFSET + np.arange(np.log10(max(-low, high) / nearest) + 1))
        shares = np.array([1e-3 * _OFFSET, *(np.arange(_SLICES) + _OFFSET) / _SLICES, 1 - 1e-3 * _OFFSET])
        values = np.concatenate([low + shares * (high - low), decades, -decades])
        trials = starts(steady, values[(values > low) & (values < high)], 2 * budget(steady))
        seeds = self._regular(settle(steady, trials))

        # With the varied value set free, Newton's method also falls onto a closed curve between two slices.
        picked = np.random.default_rng(0).permutation(len(trials))[: budget(steady) // 6]
        loose = unique(steady, settle(steady, trials[picked], loose=True))
        inner = np.minimum(loose[:, -1] - low, high - loose[:, -1]) > 1e-4 * (high - low)
        loose = loose[inner & ~singular(steady, loose)]

        columns = np.abs(seeds if len(seeds) else loose).T[:-1]
        sizes = [x[x > 0] if x.any() else np.array([s]) for x, s in zip(columns, steady.scale, strict=True)]
        floors = [np.clip(x.min(), 1e-14 * np.median(x), 1e-4 * np.median(x)) for x in sizes]
        self._floor = np.array([*floors, 10 * nearest if low <= 0 <= high else 0])
        self._ceiling = 1e4 * np.maximum([x.max() for x in sizes], steady.scale)
        self._trace(np.vstack([seeds, loose]))

    def branch_off(self, point: Array) -> None:
        """Add the branches that cross at this point, however short they are."""
        low, high = self.steady.span
        shifts = np.outer([1e-3, 1e-6], [-1, 1]).ravel() * min(high - low, abs(point[-1]) + self._floor[-1])
        near = np.array([np.append(point[:-1], v) for v in point[-1] + shifts if low < v < high])
        trials = around(self.steady, near, budget(self.steady) // 10)
        self._trace(self._regular(settle(self.steady, trials)))

    def _regular(self, points: Array) -> Array:
        points = unique(self.steady, points)
        alone = isolated(self.steady, points)
        if len(np.unique(points[~alone & ~remote(self.steady, points), -1])) > _SLICES / 2:
            warnings.warn(
                f"Some equilibria of {self.steady.model.name!r} form a continuum, and were not followed. "
                "If a total is conserved, use it to remove a state.",
                stacklevel=2,
            )
        return points[alone]

    def _trace(self, seeds: Array) -> None:
        # Next to a wall, a seed says little about the direction of its branch. Those come last.
        cramped = ((seeds[:, :-1] != 0) & (np.abs(seeds[:, :-1]) < self._floor[:-1])).any(axis=1)
        for seed in seeds[np.argsort(cramped, kind="stable")]:
            if not any(branch.holds(seed) for branch in self.branches):
                self.branches.append(Branch(self.steady, seed, self._floor, self._ceiling))
