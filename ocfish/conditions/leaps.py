"""Leaps: the times at which a control jumps from one peak of the Hamiltonian to another.

With a start-up cost or an S-shaped catch, H has two peaks, and the best control changes between them when
they are equally high. No local step of a method crosses the valley, so the methods are told where the leaps
are and on which peak to start. They then solve for each leap as a switching time.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.control_search import Peaks, gains
from ocfish.conditions.sample import Sample
from ocfish.numerics.polynomials import lobatto
from ocfish.results.curves import Curves

_LEAST_LEAP = 1e-2
"""Two values of a control that are closer than this share of its size count as one peak."""
_ALONG = np.array([0, 1e-3, 1e-2, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999, 1])
"""Where a valley is looked for between two controls. That of a start-up cost lies close to one end."""
_LEAST_DEPTH = 1e-9
"""A valley shallower than this share of the usual change of H is rounding."""
_WORTH_FOLLOWING = 0.05
"""Other peaks are followed if they would gain this share of the tolerance, well before a check would fail."""
_SAME_TIME = 1e-9
"""Points closer than this share of the horizon are the two sides of one edge."""
_SECANT_RANGE = 0.1, 1.5
"""The least and the most of its indicated move that a leap makes, however the secant turns out."""
_PROGRESS = 0.2
"""A change of peak makes progress if it leaves less than this share of the least gain so far."""
_MOST_SETBACKS = 4
"""After so many changes of peak without progress a method gives up, as it must where the policy chatters."""


class Valley(NamedTuple):
    """Two values of a control on different peaks of H, and the value between them at which H sags most."""

    control: int
    below: float
    floor: float
    above: float


@dataclass(frozen=True, eq=False)
class Leaps:
    """Where the next mesh of a solve should have its leaps, and what the meshes so far have shown."""

    times: Array = field(default_factory=lambda: np.empty(0))
    valleys: tuple[Valley, ...] = ()
    """One for each control that leaps, or is to change its peak."""
    curves: Curves | None = None
    """The states, and the controls on their highest peaks. None if the solution is on those already."""
    moves: Array = field(default_factory=lambda: np.empty((2, 0)))
    """At the last change of peak, the solution's own leaps and how far the costates said to move them."""
    least_gain: float = np.inf
    setbacks: int = 0

    @property
    def controls(self) -> list[int]:
        return [valley.control for valley in self.valleys]

    @property
    def hopeless(self) -> bool:
        return self.curves is not None and self.setbacks >= _MOST_SETBACKS

    @np.errstate(all="ignore")
    def updated(self, sample: Sample, peaks: Peaks | None, follow: bool = True) -> Leaps:
        """The leaps of this solution or, if `follow` allows and that gains, of the maximiser of H."""
        if peaks is None:
            return replace(self, times=np.empty(0), valleys=(), curves=None)
        u, best = sample.inputs.u, peaks.controls.reshape(sample.inputs.u.shape)
        _, own, valleys = _leaps_of(sample, u)
        moved, crossed = _separated(sample, u, best)
        gain = float((sample.present * peaks.gain).ravel() @ moved)
        if not (follow and gain > _WORTH_FOLLOWING * sample.solution.tol * sample.scales.objective):
            return replace(self, times=own, valleys=tuple(valleys.values()), curves=None)
        u = np.where(moved[:, None], best, u)
        before, indicated, valleys = _leaps_of(sample, u)
        moves = np.array([own, indicated - own]) if len(own) == len(indicated) else np.empty((2, 0))
        times = indicated
        if len(sample.model.lags) and moves.size and moves.shape == self.moves.shape:
            # With delays no edge can move, so the costates place each leap. They overshoot, since they leave
            # out how the states respond. The secant through the last two meshes allows for that.
            step, change = moves - self.moves
            times = np.sort(own + np.clip(np.nan_to_num(-step / change, nan=1), *_SECANT_RANGE) * moves[1])
        return Leaps(
            times.clip(0, sample.path.end),
            tuple((crossed | valleys).values()),
            _followed(sample, u, before, indicated, times),
            moves,
            min(gain, self.least_gain),
            self.setbacks + (gain > _PROGRESS * self.least_gain),
        )


def _leaps_of(sample: Sample, u: Array) -> tuple[Array, Array, dict[int, Valley]]:
    """Of controls at all points of the sample: the point before each leap, its time, and the valleys."""
    leaping, valleys = _separated(sample, u[:-1], u[1:])
    before, t = np.flatnonzero(leaping), sample.t.ravel()
    if not before.size:
        return before, t[before], valleys
    # The lead of the later control over the earlier one changes sign at the leap.
    pair = np.stack([u[before], u[before + 1]], axis=1)
    early, late = (np.diff(gains(sample, before + i, pair))[:, 0] for i in (0, 1))
    share = np.clip(np.nan_to_num(early / (early - late), nan=0.5), 0, 1)
    cell, point = np.divmod(before + 1, sample.t.shape[1])
    times = np.where(point == 0, sample.edges[cell], t[before] + share * (t[before + 1] - t[before]))
    return before, times, valleys


def _separated(sample: Sample, first: Array, second: Array) -> tuple[Array, dict[int, Valley]]:
    """At each point, whether H sags below its chord as some control goes from its first value to its second.

    Also returns, for each such control, its deepest valley.
    """
    found = np.zeros(len(first), dtype=bool)
    place, j = np.nonzero(np.abs(second - first) > _LEAST_LEAP * sample.scales.controls)
    if not place.size:
        return found, {}
    step = (second - first)[place] * np.eye(first.shape[1])[j]
    tried = first[place, None] + _ALONG[:, None] * step[:, None]
    H = gains(sample, place, tried)
    sag = np.nan_to_num(H[:, :1] + _ALONG * (H[:, -1:] - H[:, :1]) - H)
    depth = sag.max(axis=1)
    rows = np.flatnonzero(depth > _LEAST_DEPTH * (np.abs(step) @ sample.scales.switching))
    found[place[rows]] = True
    deepest = {int(j[row]): row for row in rows[np.argsort(depth[rows])]}
    return found, {
        control: Valley(control, *np.sort(tried[row, [0, sag[row].argmax(), -1], control]).tolist())
        for control, row in deepest.items()
    }


def _followed(sample: Sample, u: Array, before: Array, found: Array, wanted: Array) -> Curves:
    """The solution's states and the controls `u`, joined by lines, with each leap at its wanted time."""
    t = sample.t.ravel()
    knots = np.insert(t, np.repeat(before + 1, 2), np.repeat(found, 2))
    knots = np.interp(knots, [0, *found, t[-1]], [0, *wanted, t[-1]])
    u = np.insert(u, np.repeat(before + 1, 2), u[np.column_stack([before, before + 1]).ravel()], axis=0)
    first = np.flatnonzero(np.diff(knots) > _SAME_TIME * t[-1])
    edges = np.concatenate([[0], knots[first[1:]], [sample.path.end]])
    points = lobatto(sample.path.primal.values.shape[1])
    at = edges[:-1, None] + np.diff(edges)[:, None] * points
    x = sample.path.primal(at.ravel())[:, : len(sample.model.states)].reshape(*at.shape, -1)
    lines = u[first, None] + points[:, None] * (u[first + 1] - u[first])[:, None]
    return Curves(edges, np.concatenate([x, lines], axis=2))
