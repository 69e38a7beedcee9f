"""From one start to a local optimum: solve, and move on from a point that is only stationary."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocfish.budget import Budget
from ocfish.conditions.certificate import listed_failures
from ocfish.conditions.measure import measure
from ocfish.conditions.sample import Sample
from ocfish.conditions.second_order import Curvature, second_variation
from ocfish.driver.methods import Method
from ocfish.errors import NotConverged
from ocfish.model import Model
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start

_MOST_ASCENTS = 8
"""Each ascent costs a whole solve, and must gain, so this only ends a long chain of saddle points."""
_STEPS = (0.3, -0.1)
"""Along a direction of ascent, in units of the controls' size: far enough that a barrier does not undo it,
and if that gains nothing, less far the other way."""
_NOISE = 1e-6
"""The errors of a solution and of the check's own grid make a flat direction look this curved."""


@dataclass(frozen=True, eq=False)
class Optimum:
    solution: Solution
    sample: Sample
    curvature: Curvature

    @property
    def value(self) -> float:
        """The objective, as something to maximise."""
        return self.solution.problem.sense * self.solution.objective

    @property
    def resolution(self) -> float:
        """Two answers that are both within the tolerance of one optimum differ by less than this."""
        return 2 * self.solution.tol * self.sample.scales.objective


def local_optimum(method: Method, model: Model, tol: float, start: Start | None, budget: Budget) -> Optimum:
    """A certified solution that is not a saddle point."""
    found = _stationary(method, model, tol, start, budget)
    for _ in range(_MOST_ASCENTS):
        if (better := _ascend(method, found, budget)) is None:
            break
        found = better
    solution = found.solution
    assert solution.certificate is not None
    if not solution.certificate.passed:
        raise NotConverged(
            "The answer is a saddle point: it meets the first-order conditions, but a change of the policy "
            "gains at second order, and following that change led to no certified optimum.",
            solution,
        )
    return found


def _ascend(method: Method, found: Optimum, budget: Budget) -> Optimum | None:
    """A better stationary point, along a direction in which the objective is convex."""
    sample, tol = found.sample, found.solution.tol
    if found.curvature.gain <= max(_NOISE, tol * sample.scales.objective / sample.scales.gross):
        return None
    assert found.solution.certificate is not None
    for length in _STEPS[: 1 if found.solution.certificate.passed else None]:
        start = Start.of_steps(sample.model, *found.curvature.step(length))
        try:
            following = _stationary(method, sample.model, tol, start, budget)
        except NotConverged:
            continue
        if following.value > found.value + found.resolution:
            return following
    return None


def _stationary(method: Method, model: Model, tol: float, start: Start | None, budget: Budget) -> Optimum:
    """The method's answer, with its second-order check."""
    solution = _certified(method, model, tol, start, budget)
    assert solution.duals is not None and solution.certificate is not None
    with budget.stage("second order") as stage, np.errstate(all="ignore"):
        sample = Sample.of(model, solution, solution.duals)
        curvature = second_variation(sample, infinite=False)
        stage.size = curvature.variations.basis.shape[2] if curvature.variations else 0
        stage.outcome = curvature.note or f"largest second variation {curvature.gain:.1e}"
    return Optimum(
        replace(solution, certificate=curvature.added_to(solution.certificate, sample)), sample, curvature
    )


def _certified(method: Method, model: Model, tol: float, start: Start | None, budget: Budget) -> Solution:
    """The method's answer. That it has passed is checked here, whatever the method says."""
    solution = method.solve(model, tol, start, budget)
    certificate = solution.certificate or measure(model, solution).certificate
    solution = replace(solution, certificate=certificate)
    if not certificate.passed:
        failed = listed_failures(certificate)
        raise NotConverged(f"The answer fails its certificate: {failed}.", solution)
    if not solution.error_estimate <= tol:
        raise NotConverged(
            f"The estimated error {solution.error_estimate:.1e} exceeds tol={tol:g}.", solution
        )
    return solution
