"""Hold a function of the states, such as the best controls, as piecewise polynomials of measured accuracy."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.policies.maximise import Box, Maximum
from ocfish.results.panels import Axis, Table, grid_points
from ocfish.results.policy import KINDS, Band

DEGREE = 6
"""Even, as the continuation beyond an end needs. Higher ones gain little before a kink stops them."""
_WORST_FIRST = 100.0
"""With several states each cut adds a whole line of nodes, so only errors this near the worst earn one."""
_QUARTER = 30.0
"""An error this many times the target would outlast halving a kink's panel twice, so it is quartered."""
_NARROWEST = 1e-12
"""Relative to its place. A narrower panel would show only rounding error."""
_TOWARD_ZERO = 8.0
"""A panel that starts at 0 is cut in this ratio, since a power of the state needs a geometric grading."""
_ROUGH = 5e-3
"""At a kink or a jump, the last two Chebyshev coefficients exceed this share of a panel's variation."""

Axes = tuple[Axis, ...]

_MOST_NODES = {1: 3_000, 2: 10_000, 3: 10_000}
_SECTIONS = 16
"""To place a threshold, the interval that holds it is cut into so many parts."""
_ROUNDS = 5
"""So many rounds of cuts place it within 1e-6 of that interval's width."""
JUMP = 1e-2
"""A relative change of a control across so narrow a gap is a jump, and not an error of the value's slope."""
_FLICKER = 1e-4
"""A band this narrow, relative to its place, shows only that a maximum lies within rounding of a limit."""
_SMALL = 0.1
"""A control's error is relative to itself, plus this share of its size."""


def nodes_of(axes: Sequence[Axis]) -> Array:
    return grid_points([axis.nodes for axis in axes])


def linear(axes: Sequence[Axis]) -> Axes:
    """Piecewise linear on the same nodes, which neither overshoots nor gives a negative weight."""
    return tuple(Axis(axis.nodes, axis.shift, 1) for axis in axes)


def limited(table: Table, negligible: Array) -> Table:
    """With straight lines in each further panel that its polynomial does not resolve.

    There it would overshoot, and the maximisation would steer to the overshoot. With several states that is
    done only next to 0, from where a value may rise like a small power: any other panel spans a whole slab.

    A value that is concave at both ends of a signed state goes on as a parabola. A straight line would make
    leaving the grid look cheap.
    """
    axes = []
    for i, axis in enumerate(table.axes):
        rough = np.arange(1 if axis.shift else 0)
        if len(table.axes) == 1:
            own = np.lib.stride_tricks.sliding_window_view(table.values[:, 0], DEGREE + 1)[::DEGREE]
            tail = np.abs(own @ _last_coefficients()).sum(axis=1)
            rough = np.flatnonzero(tail > np.maximum(_ROUGH * np.ptp(own, axis=1), negligible[::DEGREE][:-1]))
        straight = tuple(sorted({*axis.straight, *rough.tolist()}))
        lines, half = np.moveaxis(table.values.reshape(table.shape), i, 0), DEGREE // 2
        ends = lines[[0, -1]] + lines[[DEGREE, -1 - DEGREE]] - 2 * lines[[half, -1 - half]]
        parabolic = axis.shift is None and bool((ends < 0).all())
        same = (straight, parabolic) == (axis.straight, axis.parabolic)
        axes.append(axis if same else replace(axis, straight=straight, parabolic=parabolic))
    return Table(tuple(axes), table.values)


@cache
def _last_coefficients() -> Array:
    points = Axis(np.array([-1.0, 1.0]), None, DEGREE).nodes
    return np.asarray(np.linalg.inv(np.polynomial.chebyshev.chebvander(points, DEGREE))[-2:].T)


def check_points(axes: Axes) -> list[Array]:
    """For each axis, the points halfway between its nodes, with the other states on theirs."""
    found = []
    for i, axis in enumerate(axes):
        y = axis.coordinate(axis.nodes)
        middles = axis.state((y[:-1] + y[1:]) / 2)
        found.append(grid_points([middles if j == i else other.nodes for j, other in enumerate(axes)]))
    return found


def by_axis(axes: Axes, errors: Array) -> list[Array]:
    """Values at all the check points, as one array for each axis with that axis first."""
    found, start = [], 0
    for i in range(len(axes)):
        shape = [len(axis) - (j == i) for j, axis in enumerate(axes)]
        found.append(np.moveaxis(errors[start : start + math.prod(shape)].reshape(shape), i, 0))
        start += math.prod(shape)
    return found


def on_nodes(axes: Axes, errors: Array) -> Array:
    """At each node, the sum over the axes of the larger error on its two sides."""
    total = np.zeros(tuple(map(len, axes)))
    for i, part in enumerate(by_axis(axes, errors)):
        padded = np.concatenate([part[:1], part, part[-1:]])
        total += np.moveaxis(np.maximum(padded[:-1], padded[1:]), 0, i)
    return total.ravel()


def by_panel(axes: Axes, errors: Array) -> list[Array]:
    parts = zip(axes, by_axis(axes, errors), strict=True)
    return [part.reshape(len(axis.edges) - 1, -1).max(axis=1) for axis, part in parts]


def refined(
    axes: Axes, errors: Sequence[Array], target: float, most_nodes: int, narrowest: float = _NARROWEST
) -> Axes | None:
    """With the panels cut whose error is above the target, worst first. None if there is no room for any."""
    single = len(axes) == 1
    least = target if single else max(target, max(part.max() for part in errors) / _WORST_FIRST)
    marked = [(part[j], i, j) for i, part in enumerate(errors) for j in np.flatnonzero(part > least).tolist()]
    cuts: list[list[float]] = [[] for _ in axes]
    for error, i, j in sorted(marked, reverse=True):
        new = _cuts(axes[i], j, 4 if single and error > _QUARTER * target else 2, narrowest)
        counts = [len(a) + a.degree * (len(cuts[k]) + len(new) * (k == i)) for k, a in enumerate(axes)]
        if math.prod(counts) > most_nodes:
            break
        cuts[i] += new
    if not any(cuts):
        return None
    return tuple(Axis(np.union1d(a.edges, new), a.shift, a.degree) for a, new in zip(axes, cuts, strict=True))


def _cuts(axis: Axis, panel: int, pieces: int, narrowest: float) -> list[float]:
    low, high = axis.edges[panel : panel + 2].tolist()
    if high - low <= narrowest * max(abs(low), abs(high), axis.shift or 0):
        return []
    if axis.edges[0] < 0:
        return list(np.linspace(low, high, pieces + 1)[1:-1])
    if low == 0:
        return [high / _TOWARD_ZERO**k for k in range(1, pieces)]
    return list(np.geomspace(low, high, pieces + 1)[1:-1])


def coarsened(table: Table, allowed: Array, first: int, keep: Axes) -> Axes:
    """With every other edge, from `first`, dropped if the nodal values then change by less than `allowed`."""
    found, points = [], nodes_of(table.axes)
    for i, axis in enumerate(table.axes):
        dropped = np.arange(1 + first, len(axis.edges) - 1, 2)
        dropped = dropped[~np.isin(axis.edges[dropped], keep[i].edges)]
        if dropped.size:
            wider = Axis(np.delete(axis.edges, dropped), axis.shift, axis.degree)
            axes = (*table.axes[:i], wider, *table.axes[i + 1 :])
            change = np.abs(Table(axes, table(nodes_of(axes)))(points) - table.values)[:, 0] / allowed
            worst = np.moveaxis(change.reshape(table.shape), i, 0).reshape(len(axis), -1).max(axis=1)
            fits = [worst[(j - 1) * axis.degree : (j + 1) * axis.degree].max() <= 1 for j in dropped]
            axis = Axis(np.delete(axis.edges, dropped[fits]), axis.shift, axis.degree)
        found.append(axis)
    return tuple(found)


class Samples(NamedTuple):
    """Each has a row per point and a column per function."""

    values: Array
    scales: Array
    """What errors are relative to."""
    kinds: Array
    """Indices into `KINDS`."""

    @classmethod
    def of_controls(cls, box: Box, best: Maximum) -> Samples:
        kinds = np.where(best.u <= box.lower, 1, np.where(best.u >= box.upper, 2, 3 * best.held[:, None]))
        return cls(best.u, np.abs(best.u) + _SMALL * box.size, kinds)

    def relative(self, differences: Array) -> Array:
        """The size of differences from the values. It is 0 where the bounds leave a control no room."""
        return np.abs(differences) / np.where(self.scales > 0, self.scales, np.inf)


Function = Callable[[Array, bool], Samples]
"""Of states, and of whether a maximum has to be looked for globally because it may jump among them."""


def fit(function: Function, axes: Axes, tolerance: float) -> tuple[Table, float]:
    """The table, refined from `axes`, and its largest relative error halfway between nodes."""
    while True:
        table, errors, _, _ = _measure(function, axes)
        finer = refined(axes, errors, tolerance, _MOST_NODES[len(axes)])
        if finer is None:
            return table, max(float(part.max()) for part in errors)
        axes = finer


def fit_with_thresholds(
    function: Function, axes: Axes, tolerance: float
) -> tuple[Table, float, tuple[Band, ...]]:
    """The same for one state, with a panel's edge at each threshold. A jump has a sliver of its own.

    A kink needs no panel narrower than a hundred times the tolerance, so none is cut further.
    """
    found: list[tuple[float, float, bool]] = []
    failing = []
    while True:
        (axis,) = axes
        table, (errors,), x, samples = _measure(function, axes)
        for low, high, _ in found:  # the sliver is crossed in a straight line
            panel = int(np.searchsorted(axis.edges, low))
            own = slice(panel * axis.degree, (panel + 1) * axis.degree + 1)
            share = ((axis.nodes[own] - low) / (high - low))[:, None]
            table.values[own] = (1 - share) * table.values[own][0] + share * table.values[own][-1]
            errors[panel] = 0
        failing.append((int((errors > tolerance).sum()), float(errors.max())))
        room = len(axis) + 2 * axis.degree <= _MOST_NODES[1]
        inaccurate = np.repeat(errors > tolerance, 2 * axis.degree)
        if room and (new := _thresholds(function, x, samples, inaccurate, found)):
            found = sorted(found + new)
            inside = np.any([(axis.edges > low) & (axis.edges < high) for low, high, _ in new], axis=0)
            edges = np.union1d(axis.edges[~inside], [end for gap in new for end in gap[:2]])
            axes = (replace(axis, edges=edges),)
        elif not _noisy(failing) and (
            finer := refined(axes, [errors], tolerance, _MOST_NODES[1], 100 * tolerance)
        ):
            axes = finer
        else:
            return table, float(errors.max()), _bands(x, samples.kinds, found)


def _noisy(rounds: list[tuple[int, float]]) -> bool:
    """Whether two rounds of cuts have only multiplied the failing panels, as they do in a flat maximum."""
    return len(rounds) > 2 and rounds[-1][0] > 2 * rounds[-3][0] and rounds[-1][1] > rounds[-3][1] / 2


def _measure(function: Function, axes: Axes) -> tuple[Table, list[Array], Array, Samples]:
    """The table, each panel's error, and the samples: for one state in the order of the state."""
    nodes, between = nodes_of(axes), np.concatenate(check_points(axes))
    x, count = np.concatenate([nodes, between]), len(nodes)
    samples = function(x, True)
    table, scales = Table(axes, samples.values[:count].copy()), samples.scales[count:]
    errors = np.abs(table(between) - samples.values[count:]) / np.where(scales > 0, scales, np.inf)
    order = np.argsort(x[:, 0], kind="stable")
    return table, by_panel(axes, errors.max(axis=1)), x[order, 0], Samples(*(part[order] for part in samples))


def _changes(samples: Samples) -> tuple[Array, Array]:
    """Between neighbouring points: whether a kind changes, and the largest relative step."""
    values, scales, kinds = samples
    larger = np.maximum(scales[..., 1:, :], scales[..., :-1, :])
    steps = np.abs(np.diff(values, axis=-2)) / np.where(larger > 0, larger, np.inf)
    pinned = (scales == 0)[..., 1:, :] | (scales == 0)[..., :-1, :]  # as at x = 0, where 0 <= h <= x
    return ((np.diff(kinds, axis=-2) != 0) & ~pinned).any(axis=-1), steps.max(axis=-1)


def _thresholds(
    function: Function, x: Array, samples: Samples, failing: Array, known: list[tuple[float, float, bool]]
) -> list[tuple[float, float, bool]]:
    """The ends of each new gap across which a kind changes or the values jump, and whether they do."""
    switches, steps = _changes(samples)
    slopes = np.pad(np.abs(np.diff(samples.values, axis=0)) / np.diff(x)[:, None], ((1, 1), (0, 0)))
    steep = (slopes[1:-1] > 2 * np.maximum(slopes[:-2], slopes[2:])).any(axis=1)
    suspect = switches | (failing & steep & (steps > JUMP))
    for start, end, _ in known:
        suspect &= (x[1:] < start) | (x[:-1] > end)
    if not suspect.any():
        return []
    low, high, switches = x[:-1][suspect], x[1:][suspect], switches[suspect]
    each, steps = np.arange(len(low)), steps[suspect]
    for _ in range(_ROUNDS):
        points = np.linspace(low, high, _SECTIONS + 1, axis=1)
        parts = function(points.reshape(-1, 1), bool(steps.max() > JUMP))
        changed, sizes = _changes(Samples(*(part.reshape(len(low), _SECTIONS + 1, -1) for part in parts)))
        switches = np.asarray(changed.any(axis=1))
        gap = np.where(switches, changed.argmax(axis=1), sizes.argmax(axis=1))
        low, high, steps = points[each, gap], points[each, gap + 1], sizes[each, gap]
    kept = (switches | (steps > JUMP)) & (high - low > 1e3 * np.spacing(np.abs(high)))
    return list(zip(low[kept].tolist(), high[kept].tolist(), (steps[kept] > JUMP).tolist(), strict=True))


def _bands(x: Array, kinds: Array, gaps: list[tuple[float, float, bool]]) -> tuple[Band, ...]:
    ends = np.array([x[0], *((low + high) / 2 for low, high, _ in gaps), x[-1]])
    middles = np.searchsorted(x, (ends[:-1] + ends[1:]) / 2)
    narrow = np.diff(ends) <= np.maximum(_FLICKER * np.abs(ends[1:]), _FLICKER**2 * np.ptp(x))
    return joined(ends, kinds[middles], [jump for *_, jump in gaps], narrow)


def joined(ends: Array, kinds: Array, jumps: Iterable[bool], narrow: Iterable[bool]) -> tuple[Band, ...]:
    """The bands between `ends`, without the narrow ones and without inner ends at which nothing changes."""
    bands = [
        Band(*span, tuple(KINDS[kind] for kind in own), bool(jump))
        for span, own, jump in zip(pairwise(ends.tolist()), kinds, [False, *jumps], strict=True)
    ]
    found, jump = list[Band](), False
    for band, dropped in zip(bands, narrow, strict=True):
        jump |= band.jump
        if dropped:
            continue
        if (
            found
            and found[-1].kinds == band.kinds
            and not (jump and {"interior", "boundary"} & set(band.kinds))
        ):
            found[-1] = found[-1]._replace(end=band.end)
        elif found:
            middle = (found[-1].end + band.start) / 2
            found[-1:] = [found[-1]._replace(end=middle), band._replace(start=middle, jump=jump)]
        else:
            found.append(band._replace(start=bands[0].start, jump=False))
        jump = False
    return (*found[:-1], found[-1]._replace(end=bands[-1].end)) if found else tuple(bands[:1])
