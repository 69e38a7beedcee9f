"""The values of one parameter, lag or constant control at which equilibria change their nature."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ocfish.errors import ModelError, unknown_name
from ocfish.model import Model, Problem, freeze
from ocfish.model.expressions import real
from ocfish.model.spec import duration
from ocfish.results.stability import Bifurcation
from ocfish.stability.branch import Branch
from ocfish.stability.crossings import Crossing, Sample, crossings, sampled
from ocfish.stability.equilibrium_branches import EquilibriumBranches
from ocfish.stability.newton import at_rest
from ocfish.stability.search import isolated
from ocfish.stability.steady import Controls, Steady

_OVERHANG = 1e-6
"""The share by which the range is widened, so that a crossing at its very end has two sides."""


class Diagram(NamedTuple):
    steady: Steady
    span: tuple[float, float]
    curves: list[list[Sample]]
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
    atlas, curves, found = EquilibriumBranches(steady), [], list[Crossing]()
    for branch in atlas.branches:  # grows as branches cross
        curves.append(sampled(branch))
        _warn_if_stuck(branch, span)
        for crossing in crossings(branch, curves[-1]):
            if _reportable(steady, crossing, span) and not any(_same(branch, crossing, c) for c in found):
                found.append(crossing)
                if crossing.kind == "transcritical":
                    atlas.branch_off(crossing.point)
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
