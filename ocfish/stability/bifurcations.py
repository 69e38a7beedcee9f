"""The values of one parameter, lag or constant control at which equilibria change their nature."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.model import Model, Problem, freeze
from ocfish.model.expressions import real
from ocfish.model.spec import duration
from ocfish.results.stability import Bifurcation
from ocfish.stability.branch import Branch, EquilibriumBranches
from ocfish.stability.search import at_rest, isolated
from ocfish.stability.spectrum import Spectrum, spectrum
from ocfish.stability.steady import Controls, Steady

_OVERHANG = 1e-6
"""The share by which the range is widened, so that a crossing at its very end has two sides."""
_BRACKET = 1e-4
"""The length to which a crossing is bracketed before it is named."""
_FINEST = 1e-7
"""Samples that are closer than this are not split again."""


class Diagram(NamedTuple):
    steady: Steady
    span: tuple[float, float]
    curves: list[list[BranchPoint]]
    bifurcations: list[Bifurcation]


def bifurcations(
    problem: Problem, name: str, span: tuple[float, float], controls: Controls = None
) -> list[Bifurcation]:
    """Where a root of an equilibrium crosses into instability as `name` runs over `span`, sorted by value.

    Every branch within the states' bounds is followed, stable or not, and round its folds.

    Parameters
    ----------
    problem
        A model whose dynamics do not depend on time.
    name
        The parameter, which may be a lag, or the control to vary.
    span
        Its lowest and highest value. Both belong to the range.
    controls
        A constant value for each control but `name`.
    """
    return diagram(problem, name, span, controls).bifurcations


@np.errstate(all="ignore")
def diagram(problem: Problem, name: str, span: tuple[float, float], controls: Controls) -> Diagram:
    model = freeze(problem)
    low, high = span = _checked(model, name, span)
    beyond = [_OVERHANG * min(high - low, abs(end) or 1.0) + 1e-13 * abs(end) for end in span]
    steady = Steady(model, controls, name, (low - beyond[0], high + beyond[1]))
    traced, curves, found = EquilibriumBranches(steady), [], list[Crossing]()
    for branch in traced.branches:  # grows as branches cross
        curves.append(_sampled(branch))
        _warn_if_stuck(branch, span)
        for crossing in _crossings(branch, curves[-1]):
            if _reportable(steady, crossing, span) and not any(_same(branch, crossing, c) for c in found):
                found.append(crossing)
                if crossing.kind == "transcritical":
                    traced.branch_off(crossing.point)
    listed = [
        Bifurcation(c.kind, name, _tidy(c.point[-1], span), steady.state(c.point), c.frequency, c.direction)
        for c in found
    ]
    return Diagram(steady, span, curves, sorted(listed, key=lambda b: (b.value, *b.state.values())))


def _tidy(value: float, span: tuple[float, float]) -> float:
    """Within the range, and zero rather than what is left of it after rounding."""
    return float(np.clip(value if abs(value) > 1e-18 * min(span[1] - span[0], 1) else 0.0, *span))


def _reportable(steady: Steady, crossing: Crossing, span: tuple[float, float]) -> bool:
    value = crossing.point[-1]
    for end, wider in zip(span, steady.span, strict=True):
        if abs(value - end) <= 1e-3 * abs(wider - end):
            # A range often starts where a rate is zero and every state is at rest, which is no bifurcation.
            point = np.append(crossing.point[:-1], end)[None]
            return steady.allowed(point[0]) and not (at_rest(steady, point) & ~isolated(steady, point))[0]
    return bool(span[0] < value < span[1]) and steady.allowed(crossing.point)


def _same(branch: Branch, a: Crossing, b: Crossing) -> bool:
    """Both branches of a crossing report it, and so does each copy of a multiple root."""
    gap = np.abs(a.point - b.point) / branch.size(a.point)
    close = gap[-1] < 1e-7 and gap.max() < (1e-3 if a.kind == "transcritical" else 1e-7)
    return bool(close and a.kind == b.kind and np.isclose(a.frequency, b.frequency, rtol=1e-6, atol=0))


def _warn_if_stuck(branch: Branch, span: tuple[float, float]) -> None:
    for end, value in zip(branch.ends, branch.points[[0, -1], -1], strict=True):
        if end == "stuck" and min(value - span[0], span[1] - value) > 1e-4 * (span[1] - span[0]):
            warnings.warn(
                f"A branch of equilibria could not be followed past {branch.steady.name} = {value:.7g}. "
                "The model may have a kink there, or be undefined. Any bifurcation there is not listed.",
                stacklevel=2,
            )


def _checked(model: Model, name: str, span: object) -> tuple[float, float]:
    known = [*model.values, *model.controls.names]
    if name not in known:
        raise unknown_name("parameter or control", name, known)
    if isinstance(span, str) or not isinstance(span, Sequence | np.ndarray) or len(span) != 2:
        raise ModelError(f"The range of {name!r} must be a pair (low, high), not {span!r}.")
    low, high = (real(end, f"Each end of the range of {name!r}") for end in span)
    if not low < high:
        raise ModelError(
            f"The range ({low:g}, {high:g}) of {name!r} is reversed or empty. Give the lower end first."
        )
    for delay in model.graph.spec.delays:
        if name not in delay.lag.names:
            continue
        if model.discrete:
            raise ModelError(
                f"{name!r} sets a lag in whole steps, so it cannot vary continuously. "
                f"Call equilibria on problem.with_values({name}=...) for each lag."
            )
        for value in np.linspace(low, high, 33).tolist():
            try:
                duration(delay.lag, {**model.values, name: value}, discrete=False, zero=True)
            except ModelError as error:
                raise ModelError(f"{error} Narrow the range of {name!r} to leave out {value:g}.") from None
    return low, high


class BranchPoint(NamedTuple):
    point: Array
    spectrum: Spectrum


class Crossing(NamedTuple):
    kind: str
    point: Array
    frequency: float
    direction: int


def _sampled(branch: Branch) -> list[BranchPoint]:
    """The branch's points, and more wherever a root crosses or might cross and return."""
    coarse = [BranchPoint(point, spectrum(branch.steady, point)) for point in branch.points]
    # A root fades to zero where the branch ends on another. That crossing is the other's to report.
    marginal = np.array([sample.spectrum.marginal for sample in coarse])
    first, last = np.flatnonzero(marginal == marginal.min())[[0, -1]]
    coarse = coarse[first : last + 1]
    return [coarse[0], *(sample for a, b in pairwise(coarse) for sample in _split(branch, a, b))]


def _split(branch: Branch, a: BranchPoint, b: BranchPoint) -> list[BranchPoint]:
    """The samples after `a`, up to `b`."""
    length, change = branch.distance(a.point, b.point), a.spectrum.unstable != b.spectrum.unstable
    if length < _FINEST or (point := branch.between(a.point, b.point, 0.5)) is None:
        return [b]
    middle = BranchPoint(point, spectrum(branch.steady, point, _wilder(a, b).spectrum))
    if max(branch.distance(a.point, point), branch.distance(point, b.point)) > 0.9 * length:
        return [b]
    if (change and length > _BRACKET) or _wavers(a.spectrum, middle.spectrum, b.spectrum):
        return _split(branch, a, middle) + _split(branch, middle, b)
    return [middle, b]


def _wilder(a: BranchPoint, b: BranchPoint) -> BranchPoint:
    return a if a.spectrum.unstable > b.spectrum.unstable else b


def _wavers(*three: Spectrum) -> bool:
    """Does some root's growth bend enough between three samples to hide a crossing?"""
    count = min(len(each.roots) for each in three)
    a, middle, b = values = np.array([each.excess[:count] for each in three])
    bend = np.abs(middle - (a + b) / 2)
    clear = bend > 8 * max(each.margin.max(initial=0) for each in three)
    room = np.where(a * b < 0, np.abs(b - a) / 4, np.abs(values).min(axis=0))
    return bool((clear & np.isfinite(bend) & (3 * bend > room)).any())


def _crossings(branch: Branch, samples: list[BranchPoint]) -> Iterator[Crossing]:
    for a, b in pairwise(samples):
        before, after = a.spectrum.unstable, b.spectrum.unstable
        for rank in range(min(before, after), max(before, after)):
            # The second root of a pair crosses with the first.
            if _wilder(a, b).spectrum.roots[rank].imag >= 0 and (found := _crossing(branch, a, b, rank)):
                yield found


def _crossing(branch: Branch, a: BranchPoint, b: BranchPoint, rank: int) -> Crossing | None:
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
