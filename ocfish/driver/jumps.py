"""Solve a model that jumps in its states, controls or decisions, if the optimum keeps clear of the jumps.

The model is solved as it is on one side of each jump, where it is smooth. That answer is then certified on
the model as it was written. Last, the jumps are rounded off and the search looks for a better policy beyond
them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ocfish.conditions.certificate import certify_smooth, is_feasible
from ocfish.conditions.distance import same_basin
from ocfish.conditions.jumps import Course, Jump, find_jumps
from ocfish.conditions.sample import Sample
from ocfish.driver.feasibility import Run
from ocfish.errors import Infeasible, LimitReached, NotConverged, Unsupported
from ocfish.model import Model
from ocfish.model.expressions import brief_formula
from ocfish.model.jumps import Steps
from ocfish.numerics.grids import inside
from ocfish.results.describe import describe
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start

Look = Callable[[Model, float, Start, bool], Solution]
"""Solves to a tolerance, with a search if the last argument says so. It fails with a better attempt than it
can certify."""

_FIRST_CELLS = 64
"""Before there is a solution, the jumps are read at so many times."""
_INFINITE_SPAN = 10
"""On an infinite horizon, those times reach to this many times 1/discount."""
_WIDTHS = (0.1, 0.02, 0.004)
"""Of the ramps, over the size of their arguments. The search can feel its way up a wide one. What a policy
gains only by standing on a ramp vanishes as that narrows."""
_LOOK_TOL = 1e-4
"""For the rounded models, whose ramps would make a tighter tolerance dear."""
_DRAW_TOL = 1e-2
"""For the widest ramps, which only supply a start."""
_FARTHEST = 4.0
"""No ramp is laid to draw a policy from further than this many times the size of the argument."""
_APPROACHED = 0.25
"""A policy has been drawn to a jump if it is left with this share of its clearance, or of the widest ramp."""
_MOST_SIDES = 4
"""So many combinations of sides are solved for at the most."""
_MOST_NAMED = 3
"""Jumps in one sentence."""


def solve_between_jumps(
    model: Model, tol: float, start: Start | None, solve: Run, look: Look | None
) -> Solution:
    """The certified optimum, or `Unsupported` if the best policy that is found meets a jump."""
    if not len(Steps.of(model)):
        return solve(model, tol, start)
    with np.errstate(all="ignore"):
        jumps = find_jumps(model, _first_course(model, start))
    best, jumps = _on_one_side(model, tol, jumps, start, solve)
    for _ in range(_MOST_SIDES):
        if not jumps:
            return best
        if look is None:
            return _labelled(best, jumps, "whose other side was not searched")
        try:
            beyond = _better_beyond(model, best, jumps, look)
        except (NotConverged, Infeasible):
            return _labelled(best, jumps, "whose other side could not be searched")
        if beyond is None:
            return _labelled(best, jumps, "and a search on the other side found nothing better")
        # The better policy may lie wholly on other sides, and then it is solved for in the same way.
        theirs = _jumps_along(model, beyond)
        if any(jump.met for jump in theirs) or _sides(theirs) == _sides(jumps):
            break
        found, found_jumps = _on_one_side(
            model, tol, theirs, Start(model, replace(beyond, duals=None), {}), solve
        )
        if model.sense * (found.objective - best.objective) <= 0:
            break
        best, jumps = replace(found, rivals=(best.objective, *found.rivals)), found_jumps
    assert beyond is not None
    raise _refusal(
        [jump for jump in theirs if jump.met] or jumps,
        f"The best policy that keeps clear of it earns {best.objective:.6g}. With the jump rounded off, one "
        f"that reaches it earns {beyond.objective:.4g}.",
    )


def _on_one_side(
    model: Model, tol: float, jumps: list[Jump], start: Start | None, solve: Run
) -> tuple[Solution, list[Jump]]:
    """From these sides, an optimum that is clear of all jumps. One that lies on other sides is solved
    again."""
    tried: list[dict[int, float]] = []
    while (sides := _sides(jumps)) not in tried and len(tried) < _MOST_SIDES:
        tried.append(sides)
        smooth = model.changed(Steps.of(model).frozen(sides)) if sides else model
        try:
            found = solve(smooth, tol, start and replace(start, model=smooth))
        except (NotConverged, Infeasible) as failure:
            if not sides or isinstance(failure, LimitReached):
                raise
            attempt = failure.solution if isinstance(failure, NotConverged) else None
            if attempt is not None and attempt.duals is not None:
                _check_clear(_jumps_along(model, attempt))
            raise _refusal(jumps, f"On one side of it there is no answer. {failure}") from None
        found, jumps = (
            replace(found, problem=describe(model.until(found.final_time))),
            _jumps_along(model, found),
        )
    _check_clear(jumps)
    if not jumps and not tried[-1]:
        return found, jumps
    certificate = certify_smooth(model, found)
    if not certificate.passed:
        failed = ", ".join(residual.name for residual in certificate.failures)
        raise _refusal(jumps, f"The best policy on one side of it is no optimum: it fails on {failed}.")
    return replace(found, certificate=certificate), jumps


def _check_clear(jumps: list[Jump]) -> None:
    if met := [jump for jump in jumps if jump.met]:
        verb = "crosses it" if met[0].crossed else "rests on it"
        raise _refusal(
            met, f"The best policy that was found {verb}, at about t = {round(met[0].time, 9):.3g}."
        )


def _better_beyond(model: Model, best: Solution, jumps: list[Jump], look: Look) -> Solution | None:
    """A policy that earns more than `best` however narrowly the jumps are rounded off, if one is found."""
    tol = max(best.tol, _LOOK_TOL)

    def gains(policy: Solution | None) -> bool:
        if policy is None or not is_feasible(policy):
            return False
        return model.sense * (policy.objective - best.objective) > 2 * tol * abs(best.objective)

    found = _drawn_across(model, best, jumps, look)
    nearest = {jump.step: _APPROACHED * min(jump.clearance, _WIDTHS[0]) for jump in jumps}
    beyond = gains(found) and any(j.clearance < nearest.get(j.step, 0) for j in _jumps_along(model, found))
    for share in _WIDTHS:
        widest = share == _WIDTHS[0]
        rounded = _rounded(model, jumps, [min(share, jump.clearance) for jump in jumps])
        try:
            narrower = look(rounded, tol, _start(rounded, found), widest)
        except NotConverged as failure:
            if failure.solution is not None and gains(failure.solution):
                found, beyond = failure.solution, True
            elif not beyond:
                raise
            continue
        if gains(narrower):
            found, beyond = narrower, True
        elif not beyond or not same_basin(narrower, best):
            return None
        # A steeper ramp holds a policy more firmly, so a solve that fell back to `best` only lost its way.
    return found


def _drawn_across(model: Model, best: Solution, jumps: list[Jump], look: Look) -> Solution:
    """Where the policy goes if it starts halfway up each ramp, and the ramps are then halved step by step.

    A gain G at the distance c then pulls with a force of about G / c. That outweighs the marginal cost at
    each step, if the cost of getting there is quadratic and less than G.
    """
    found, shares = best, 2 * np.clip([jump.usual for jump in jumps], _WIDTHS[0] / 2, _FARTHEST)
    while shares.max() > _WIDTHS[0]:
        rounded = _rounded(model, jumps, np.maximum(shares, _WIDTHS[0]).tolist())
        try:
            found = look(rounded, _DRAW_TOL, _start(rounded, found), False)
        except NotConverged as failure:
            found = failure.solution or found
        shares /= 2
    return found


def _rounded(model: Model, jumps: list[Jump], shares: list[float]) -> Model:
    """With a ramp up to each jump, as wide as this share of the size of its argument."""
    widths = {jump.step: share * jump.size for jump, share in zip(jumps, shares, strict=True)}
    return model.changed(Steps.of(model).rounded(_sides(jumps), widths))


def _start(model: Model, solution: Solution) -> Start:
    return Start(model, replace(solution, restart=None), {})


def _first_course(model: Model, start: Start | None) -> Course:
    """The initial states throughout, under the guess or else under controls well within their bounds."""
    end = model.horizon if model.horizon < math.inf else math.ceil(_INFINITE_SPAN / (model.discount or 1))
    edges = np.linspace(0, end, _FIRST_CELLS + 1)
    t = np.append(np.floor(edges[:-1]) if model.discrete else inside(edges[:-1], edges[1:]), end)
    usual = np.array([control.usual(model.values) for control in model.graph.spec.controls])
    u = np.tile(usual, (len(t), 1)) if start is None else start.controls(t)
    z = np.column_stack([np.tile(model.x0, (len(t), 1)), np.where(np.isnan(u), usual, u)])
    points, sizes = np.column_stack([t, z, z[:, model.sources]]), np.abs(z).max(axis=0)
    return Course(points[:-1, None], points[-1], np.where(sizes > 0, sizes, 1))


@np.errstate(all="ignore")
def _jumps_along(model: Model, solution: Solution) -> list[Jump]:
    assert solution.duals is not None
    sample = Sample.of(model, solution, solution.duals)
    return find_jumps(sample.model, Course.of(sample))


def _sides(jumps: list[Jump]) -> dict[int, float]:
    return {jump.step: jump.side for jump in jumps}


def _named(jumps: list[Jump]) -> str:
    names = list(dict.fromkeys(brief_formula(jump.source) for jump in jumps))
    return ", ".join(names[:_MOST_NAMED]) + (" and others" if len(names) > _MOST_NAMED else "")


def _labelled(best: Solution, jumps: list[Jump], search: str) -> Solution:
    """What was shown holds on one side of the jumps only, so the optimum is at best local."""
    optimality = "local" if best.optimality == "global" else best.optimality
    evidence = f"the policy keeps clear of the jump in {_named(jumps)}, {search}"
    evidence += f"; on its own side, {best.evidence}"
    return replace(best, optimality=optimality, evidence=evidence)


def _refusal(jumps: list[Jump], finding: str) -> Unsupported:
    return Unsupported(
        f"The model has a jump in {_named(jumps)}. {finding} Pontryagin's conditions do not hold at a jump "
        "in a state, a control or a decision, so such a policy cannot be certified. Round the jump off, with "
        "(1 + tanh((a - b) / s)) / 2 in place of a > b and s a few per cent of a's size. Or keep a little "
        "away from it with a bound or a path constraint. A date can be made a parameter, and its values "
        "compared with ocfish.scan.",
        "a policy that meets a jump",
    )
