"""A smooth value function and its controls, from the upwind solutions on successively halved grids."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d
from scipy.optimize import brentq

from ocfish.arrays import Array
from ocfish.bellman.policies.tabulate import JUMP, Samples, joined
from ocfish.bellman.policies.upwind import Hamiltonian
from ocfish.results.panels import Axis, Table
from ocfish.results.policy import Band

_SPIKE = 8.0
"""At a kink the slope rises this many times as much as it changes a few cells away."""
_APART = 4
"""That comparison is made so many cells away."""
_LEAST_KINK = 1e-3
"""Relative to the slope. A smaller rise costs nothing to interpolate across."""
_CLEARANCE = 2
"""Cells on each side of a kink whose extrapolated values mix its two branches."""
_DRIFT = 12
"""Cells by which a kink may move between the grids."""
_FEWEST = 4
"""Nodes of a branch, for a cubic."""
_SLIVER = 1e-9
"""The relative width over which the controls jump at a kink."""
_OPPOSED = 0.25
"""Controls that differ by this share of their size lie on different sides of a switch."""


@dataclass(frozen=True, eq=False)
class Profile:
    """A cubic spline on each side of each kink. Without noise the value has one at every Skiba point."""

    branches: list[CubicSpline]
    kinks: Array

    @classmethod
    def extrapolated(cls, nodes: Sequence[Array], values: Sequence[Array]) -> Profile:
        """Richardson's extrapolation of two or three grids, coarsest first.

        Each grid puts a kink in a slightly different place. So the values around it are dropped, and the two
        branches are continued until they meet.
        """
        x, table = nodes[0], [value[:: 2**i] for i, value in enumerate(values)]
        for order in range(1, len(values)):
            table = [fine + (fine - coarse) / (2**order - 1) for coarse, fine in pairwise(table)]
        places = [_kinks(*pair) for pair in zip(nodes, values, strict=True)]
        cells = [np.searchsorted(x, own) for own in places]
        branches, gaps, first = [], [], 0
        for cell in cells[-1]:
            near = np.concatenate([own[np.abs(own - cell) <= _DRIFT] for own in cells])
            low, high = near.min() - _CLEARANCE - 1, near.max() + _CLEARANCE
            if low - first + 1 >= _FEWEST and len(x) - high >= _FEWEST:
                branches.append(CubicSpline(x[first : low + 1], table[0][first : low + 1]))
                gaps.append((x[low], x[high]))
                first = high
        branches.append(CubicSpline(x[first:], table[0][first:]))
        kinks = [_meeting(*pair, *gap) for pair, gap in zip(pairwise(branches), gaps, strict=True)]
        return cls(branches, np.array(kinks))

    def __call__(self, x: Array, derivative: int = 0) -> Array:
        found, side = np.empty(x.shape), np.searchsorted(self.kinks, x)
        for i, branch in enumerate(self.branches):
            found[side == i] = branch(x[side == i], derivative)
        return found


def _kinks(x: Array, value: Array) -> Array:
    slopes = np.diff(value) / np.diff(x)
    rises = np.pad(slopes[2:] - slopes[:-2], _APART, constant_values=np.inf)
    own, apart = rises[_APART:-_APART], np.maximum(np.abs(rises[: -2 * _APART]), np.abs(rises[2 * _APART :]))
    usual = np.median(np.abs(slopes))
    peak = (own >= rises[_APART - 1 : -_APART - 1]) & (own > rises[_APART + 1 : 1 - _APART])
    found = np.flatnonzero(
        peak & (own > _SPIKE * apart) & (own > _LEAST_KINK * np.maximum(np.abs(slopes[1:-1]), usual))
    )
    return np.asarray((x[found + 1] + x[found + 2]) / 2)


def _meeting(left: CubicSpline, right: CubicSpline, low: float, high: float) -> float:
    for reach in (0.0, high - low):
        if left(low - reach) > right(low - reach) and left(high + reach) < right(high + reach):
            return float(
                brentq(lambda x: left(x) - right(x), low - reach, high + reach, xtol=1e-12 * (high - low))
            )
    return (low + high) / 2


def control_points(profile: Profile, nodes: Array) -> Array:
    """The nodes, and a point on each side of each kink among them."""
    kinks = profile.kinks[(profile.kinks > nodes[0]) & (profile.kinks < nodes[-1])]
    sliver = _SLIVER * np.maximum(np.abs(kinks), np.diff(nodes).min())
    return np.union1d(nodes, np.concatenate([kinks - sliver, kinks + sliver]))


def best_controls(
    hamiltonian: Hamiltonian, t: float, profile: Profile, value: Table, upwind: Array
) -> Samples:
    """Those that maximise the Hamiltonian at the slope of `value`, which smooths the profile's noise.

    Beside a switch the switching function can be too flat for its sign to be read off the profile. There
    `upwind` are kept, the finest grid's own controls, which switch in the right cell.
    """
    x = hamiltonian.x[:, 0]
    choice = hamiltonian.choice(t, profile(x), value(x[:, None], 0)[:, 0], profile(x, 2))
    best = choice.maximise(upwind, True)
    found, rows = Samples.of_controls(choice.box, best), np.arange(len(x))
    upwind = np.clip(upwind, choice.box.lower, choice.box.upper)
    kept = (np.abs(best.u - upwind) > _OPPOSED * found.scales).any(axis=1)
    for kink in profile.kinks:
        kept &= np.abs(rows - np.searchsorted(x, kink)) > _APART**2
    kept |= np.isin(x, hamiltonian.span.limits)  # only the grid's control keeps the state from crossing
    return Samples.of_controls(choice.box, best._replace(u=np.where(kept[:, None], upwind, best.u)))


def _jumps(samples: Samples) -> Array:
    """For each cell, whether the controls change there far more than they do a few cells away."""
    steps = np.abs(np.diff(samples.values, axis=0))
    apart = np.pad(steps, ((_APART, _APART), (0, 0)), mode="edge")
    around = np.maximum(apart[: -2 * _APART], apart[2 * _APART :])
    return np.asarray(((steps > JUMP * samples.scales[1:]) & (steps > _SPIKE * around)).any(axis=1))


def control_change(controls: Samples, other: Samples) -> float:
    """The largest relative difference away from the jumps, which the two may put in different cells."""
    near = maximum_filter1d(np.append(_jumps(controls) | _jumps(other), False), _APART**2)
    changes = controls.relative(controls.values - other.values)
    return float(changes[~near].max(initial=0))


def bands(x: Array, samples: Samples) -> tuple[Band, ...]:
    """A singular point is a threshold, and no band of its own."""
    jumping, pinned = _jumps(samples), (samples.scales == 0).any(axis=1)
    cuts = np.flatnonzero(((np.diff(samples.kinds, axis=0) != 0).any(axis=1) | jumping) & ~pinned[:-1])
    ends, lasts = np.array([x[0], *((x[cuts] + x[cuts + 1]) / 2), x[-1]]), [*cuts, len(x) - 1]
    return joined(ends, samples.kinds[lasts], jumping[cuts], np.diff([-1, *lasts]) <= _CLEARANCE)


def thinned(x: Array, samples: Samples, tolerance: float) -> Table:
    """A broken line through as few of the points as keep all within the tolerance (Douglas and Peucker)."""
    kept = np.array([0, len(x) - 1])
    while True:
        lines = np.column_stack([np.interp(x, x[kept], column[kept]) for column in samples.values.T])
        errors = samples.relative(lines - samples.values).max(axis=1)
        segment = np.searchsorted(kept[1:-1], np.arange(len(x)), "right")
        worst = np.maximum.reduceat(errors, kept[:-1])[segment]
        if not (new := np.flatnonzero((errors == worst) & (errors > tolerance))).size:
            return Table((Axis(x[kept], None, 1),), samples.values[kept])
        kept = np.union1d(kept, new[np.unique(segment[new], return_index=True)[1]])
