"""Where along a branch a root crosses between stable and unstable."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.stability.branch import Branch
from ocfish.stability.spectrum import Spectrum, spectrum

_BRACKET = 1e-4
"""The length to which a crossing is bracketed before it is named."""
_FINEST = 1e-7


class Sample(NamedTuple):
    point: Array
    spectrum: Spectrum


class Crossing(NamedTuple):
    kind: str
    point: Array
    frequency: float
    direction: int


def sampled(branch: Branch) -> list[Sample]:
    """The branch's points, and more wherever a root crosses or might cross and return."""
    coarse = [Sample(point, spectrum(branch.steady, point)) for point in branch.points]
    # A root fades to zero where the branch ends on another. That crossing is the other's to report.
    marginal = np.array([sample.spectrum.marginal for sample in coarse])
    first, last = np.flatnonzero(marginal == marginal.min())[[0, -1]]
    coarse = coarse[first : last + 1]
    return [coarse[0], *(sample for a, b in pairwise(coarse) for sample in _split(branch, a, b))]


def _split(branch: Branch, a: Sample, b: Sample) -> list[Sample]:
    """The samples after `a`, up to `b`."""
    length, change = branch.distance(a.point, b.point), a.spectrum.unstable != b.spectrum.unstable
    if length < _FINEST or (point := branch.between(a.point, b.point, 0.5)) is None:
        return [b]
    middle = Sample(point, spectrum(branch.steady, point, _wilder(a, b).spectrum))
    if max(branch.distance(a.point, point), branch.distance(point, b.point)) > 0.9 * length:
        return [b]
    if (change and length > _BRACKET) or _wavers(a.spectrum, middle.spectrum, b.spectrum):
        return _split(branch, a, middle) + _split(branch, middle, b)
    return [middle, b]


def _wilder(a: Sample, b: Sample) -> Sample:
    return a if a.spectrum.unstable > b.spectrum.unstable else b


def _wavers(*three: Spectrum) -> bool:
    """Does some root's growth bend enough between three samples to hide a crossing?"""
    count = min(len(each.roots) for each in three)
    a, middle, b = values = np.array([each.excess[:count] for each in three])
    bend = np.abs(middle - (a + b) / 2)
    clear = bend > 8 * max(each.margin.max(initial=0) for each in three)
    room = np.where(a * b < 0, np.abs(b - a) / 4, np.abs(values).min(axis=0))
    return bool((clear & np.isfinite(bend) & (3 * bend > room)).any())


def crossings(branch: Branch, samples: list[Sample]) -> Iterator[Crossing]:
    for a, b in pairwise(samples):
        before, after = a.spectrum.unstable, b.spectrum.unstable
        for rank in range(min(before, after), max(before, after)):
            # The second root of a pair crosses with the first.
            if _wilder(a, b).spectrum.roots[rank].imag >= 0 and (found := _crossing(branch, a, b, rank)):
                yield found


def _crossing(branch: Branch, a: Sample, b: Sample, rank: int) -> Crossing | None:
    steady, rising, chord = branch.steady, _wilder(a, b), b.point - a.point

    def excess(point: Array) -> float:
        known = [end.spectrum for end in (a, b) if end.point is point]
        values = (known[0] if known else spectrum(steady, point, rising.spectrum)).excess
        return float(values[rank]) if rank < len(values) else -np.inf

    point = branch.locate(a.point, b.point, excess)
    found, ends = spectrum(steady, point, rising.spectrum), np.array([excess(a.point), excess(b.point)])
    which = np.argmin(np.nan_to_num(np.abs(found.growth - found.margin), nan=np.inf))
    if not abs(found.growth[which]) <= 0.01 * np.abs(ends).max() + 4 * found.margin[which] < np.inf:
        return None  # the root jumped across, at a pole or a kink of the model
    if found.marginal > 2:  # several roots cross at once, or some are marginal all along
        which = np.nanargmin(np.abs(found.roots - rising.spectrum.roots[rank]))
    root = found.roots[which]
    # So far the growth equals the margin, which is wide in a stiff model. One secant step takes it to zero.
    share = -found.growth[which] / (ends[1] - ends[0])
    if abs(share) < 100 and (nearer := branch.between(point, point + chord, share)) is not None:
        roots = spectrum(steady, nearer, found).roots
        point, root = nearer, roots[np.nanargmin(np.abs(roots - root))]
    direction = int(np.sign(chord[-1])) * (1 if rising is b else -1)
    frequency = float(abs(np.angle(root) if steady.model.discrete else root.imag))
    if abs(root.imag) > 100 * found.margin[which]:
        return Crossing("neimark-sacker" if steady.model.discrete else "hopf", point, frequency, direction)
    if steady.model.discrete and root.real < 0:
        return Crossing("flip", point, np.pi, direction)
    if branch.tangent(a.point, chord)[-1] * branch.tangent(b.point, chord)[-1] <= 0:
        return Crossing("fold", point, 0.0, 0)
    return Crossing("transcritical", point, 0.0, direction)
