"""Curves of equilibria over a range, followed by pseudo-arclength continuation from seeds across it."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import LimitReached
from ocfish.stability.search import (
    ON_ANCHOR,
    around,
    budget,
    isolated,
    remote,
    settle,
    singular,
    solved,
    starts,
    unique,
)
from ocfish.stability.steady import Steady

_LONGEST = 0.12
"""The longest step along a branch, relative to the size of each entry."""
_SHORTEST = 1e-8
"""A branch that needs a shorter step than this is stuck, or has reached a bound."""
_MAX_POINTS = 5000
_TURN = np.cos(0.25)
"""A step that turns by more than a quarter of a radian may have jumped to another branch."""
_SLICES = 12
"""The number of evenly spaced values in the range at which seeds are sought."""
_OFFSET = 0.3819660112501051
"""Irrational, so that no slice falls on a critical value that is a round number."""


class Branch:
    """The curve through `seed`, to the ends of the range, a bound, a wall, or round to the seed again.

    Lengths are relative to each entry's size, which is taken to be at least `floor`. States beyond
    `ceiling` are on their way to infinity. `points` runs from one of `ends` to the other, each of which
    is "range", "bound", "loop", "infinite" or "stuck". `ways` holds the tangent at each point.
    """

    def __init__(self, steady: Steady, seed: Array, floor: Array, ceiling: Array) -> None:
        self.steady, self._floor, self._ceiling = steady, floor, ceiling
        self.held = steady.anchored(seed)
        while (self.held & ~(stays := steady.keeps(seed, self.held))).any():
            self.held = self.held & stays
        self._moves = np.append(~self.held, True)
        walls, x = steady.walls, seed[:-1]
        self._low = np.append(
            np.fmax(steady.lower, np.fmax.reduce(np.where(walls < x, walls, np.nan))), steady.span[0]
        )
        self._high = np.append(
            np.fmin(steady.upper, np.fmin.reduce(np.where(walls > x, walls, np.nan))), steady.span[1]
        )

        size = self.size(seed)
        slopes = self._equations(seed)[1] * size
        slopes = np.nan_to_num(slopes / np.abs(slopes).max(axis=1, keepdims=True))
        way = np.linalg.svd(slopes)[2][-1] * size * self._moves
        ahead, last = self._follow(seed, way)
        behind, first = ([], last) if last == "loop" else self._follow(seed, -way)
        steps = [*((point, -back) for point, back in behind[::-1]), (seed, way), *ahead]
        self.points, self.ways = np.array(steps).swapaxes(0, 1)
        self.ends = (first, last)

    def size(self, points: Array) -> Array:
        size = 3 * (np.abs(points) + self._floor)
        size[..., -1] = np.minimum(size[..., -1], (self.steady.span[1] - self.steady.span[0]) / 3)
        return size

    def distance(self, a: Array, b: Array) -> float:
        return float(np.abs((b - a) / self.size(a)).max())

    def tangent(self, point: Array, way: Array) -> Array:
        """The direction of the curve that agrees with `way`, of length 1."""
        size = self.size(point)
        matrix = np.vstack([self._equations(point)[1] * size, way / size])
        found = solved(matrix[None], np.eye(len(point))[-1:])[0] * self._moves
        return np.asarray(found / np.abs(found).max() * size)

    def between(self, a: Array, b: Array, share: float) -> Array | None:
        """The point of the curve that lies abreast of this share of the chord from `a` to `b`."""
        return self._correct(a + share * (b - a), (b - a) / self.size(a) ** 2)

    def locate(self, a: Array, b: Array, measure: Callable[[Array], float]) -> Array:
        """Where `measure`, which has opposite signs at `a` and `b`, is zero on the curve between them."""
        from scipy.optimize import brentq

        def at(share: float) -> Array:
            found = a if share == 0 else b if share == 1 else self.between(a, b, share)
            return a + share * (b - a) if found is None else found

        precision = min(1e-15 / max(self.distance(a, b), 1e-300), 0.1)
        return at(
            brentq(lambda share: float(np.nan_to_num(measure(at(share)))), 0, 1, xtol=precision, disp=False)
        )

    def holds(self, point: Array) -> bool:
        """Does this equilibrium lie on the curve?"""
        same_face = (point[:-1] == self.points[0, :-1])[self.held].all()
        if not same_face or (point < self._low).any() or (point > self._high).any():
            return False
        if (self.steady.anchored(point) & ~self.steady.anchored(self.points).any(axis=0)).any():
            return False
        return self._passes(self.points, point)

    def _passes(self, points: Array, point: Array) -> bool:
        size = self.size(point)
        offsets, chords = (point - points) / size, np.diff(points, axis=0) / size
        if np.abs(offsets).max(axis=1).min() < 1e-7:
            return True
        lengths = np.linalg.norm(chords, axis=1)
        shares = np.clip((offsets[:-1] * chords).sum(axis=1) / lengths**2, 0, 1)
        gaps = np.linalg.norm(offsets[:-1] - shares[:, None] * chords, axis=1)
        for i in np.flatnonzero(gaps < 0.2 * lengths):
            found = self._correct(points[i] + shares[i] * chords[i] * size, chords[i] / size)
            if found is not None and self.distance(point, found) < 1e-6:
                return True
        return False

    def _equations(self, point: Array) -> tuple[Array, Array, bool]:
        balance = self.steady.balance(point[None])
        (change,), (slopes,) = self.steady.per_head(point[None], balance, self.held[None])
        return change, slopes, bool((np.abs(change) <= balance.noise[0] / 4).all())

    def _correct(self, point: Array, normal: Array) -> Array | None:
        """Newton's method within the plane through `point` that has this normal."""
        size = self.size(point)
        for _ in range(12):
            change, slopes, done = self._equations(point)
            if done:
                return point
            matrix = np.vstack([slopes, normal]) * size
            step = solved(matrix[None], np.append(change, 0)[None])[0] * self._moves
            if not np.abs(step).max() < 2 * _LONGEST:
                return None
            point = point - step * size
            if np.abs(step).max() < 1e-13:
                return point
        return None

    def _follow(self, seed: Array, way: Array) -> tuple[list[tuple[Array, Array]], str]:
        points, point, length = list[tuple[Array, Array]](), seed, _LONGEST / 4
        way = outset = way / self.distance(seed, seed + way)
        while len(points) < _MAX_POINTS:
            room = np.where(way == 0, np.inf, (np.where(way > 0, self._high, self._low) - point) / way)
            if room[-1] < 1e-13:
                return points, "range"
            faded = np.abs(room * way)[:-1] < ON_ANCHOR * self.steady.scale
            if room[:-1].min() < _SHORTEST or faded.any():
                return points, "bound"
            if not length >= _SHORTEST:
                return points, "stuck"
            # A branch meets another on a wall, so it approaches one without landing. It lands on the range.
            length = min(length, 0.9 * room[:-1].min())
            lands, size = room[-1] <= length, self.size(point)
            guess = point + min(length, room[-1]) * way
            new = self._correct(guess, np.eye(len(way))[-1] if lands else way / size**2)
            if new is not None and lands:
                new[-1] = self.steady.span[int(way[-1] > 0)]
            turned = None if new is None else self._accept(point, way, new)
            if new is None or turned is None:
                length = min(length, room[-1]) / 2
                continue
            if len(points) > 3 and self._passes(np.array([point, new]), seed):
                return [*points, (seed, outset)], "loop"
            points.append((new, turned))
            if (np.abs(new[:-1]) > self._ceiling).any():
                return points, "infinite"
            point, way, length = new, turned, min(1.6 * length, _LONGEST)
        raise LimitReached(
            f"A branch of equilibria did not end within {_MAX_POINTS:,} steps. Narrow the range of "
            f"{self.steady.name!r}, or bound the states."
        )

    def _accept(self, point: Array, way: Array, new: Array) -> Array | None:
        """The tangent at `new`, unless the step left the bounds or may have jumped."""
        if (new < self._low).any() or (new > self._high).any():
            return None
        turned = self.tangent(new, way)
        directions = np.array([way, new - point, turned]) / self.size(point)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        cosines = directions @ directions.T
        # The trapezoid rule must hold for each entry. That finds a pair of folds too small to bend the chord.
        first, chord, last = directions / cosines[1][:, None]
        slack = 0.04 * (np.abs(first) + np.abs(last)) + 1e-6 / self.distance(point, new)
        smooth = (np.abs(chord - (first + last) / 2) <= slack).all()
        return turned if smooth and cosines.min() > _TURN else None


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
