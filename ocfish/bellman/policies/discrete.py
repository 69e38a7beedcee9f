"""The optimal policy in discrete time: collocation of Bellman's equation on adaptive Chebyshev panels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.policies.answer import RARE, SELDOM, SHARE, Answer, control_tolerance, fault, out_of_reach
from ocfish.bellman.policies.domain import Domain, covers, reaches_zero
from ocfish.bellman.policies.law import Law
from ocfish.bellman.policies.propagation import (
    FAULTS,
    GRID,
    QUADRATURE,
    RANGE,
    Chain,
    follow,
    visited,
    weights_from,
)
from ocfish.bellman.policies.quadrature import Quadrature
from ocfish.bellman.policies.refinement import DEGREE, Axes, coarsened, nodes_of
from ocfish.bellman.policies.stage import Accuracy, Stage, scales_of, settle
from ocfish.bellman.policies.step import Step
from ocfish.bellman.policies.tabulate import Samples, fit, fit_with_thresholds
from ocfish.budget import Budget
from ocfish.errors import OcfishError
from ocfish.results.panels import Axis, Table
from ocfish.results.policy import Band, Snapshot

_PANEL = {1: 1.5, 2: 2.5, 3: 6.0}
"""The widest first panel, in e-folds, by the number of states."""
_SURVEY = 1e-3
"""The residual that is enough while the range is being found."""
_MOST_ROUNDS = 20
_MOSTLY, _MOST_LOST = 0.5, 5
"""If this share of the value still lies beyond the grid after so many widenings, it has no limit."""
_SLACK, _ROUNDING = 1e-3, 1e-12
"""Each maximum is found to this share of the residual that is aimed at, but not beyond rounding error."""


def solve_discrete(law: Law, domain: Domain, tol: float, budget: Budget) -> Answer:
    """Find the range on a coarse grid, and then refine until the propagated errors meet `tol`."""
    steps, factor = law.model.horizon, math.exp(-law.model.discount)
    duration = (1 - factor**steps) / (1 - factor) if factor < 1 else steps
    precision = max(_SLACK * tol / duration, _ROUNDING)
    accuracy = Accuracy(max(_SURVEY, tol / 2), precision, weights_from(domain))
    stages, lost = list[Stage](), 0
    for _ in range(_MOST_ROUNDS):
        with budget.stage("value function") as record:
            stages = _backward(law, domain, budget, accuracy, stages)
            chain = follow(stages)
            errors = _worst(domain, stages, chain)
            record.size = max(len(stage.value.values) for stage in stages)
            record.outcome = f"estimated error {errors.sum():.1e}"
        budget.report(f"value function on {record.size:,} nodes: {record.outcome}")
        if (lost := lost + 1 if errors[RANGE:].sum() > _MOSTLY else 0) == _MOST_LOST:
            break
        surveying = accuracy.residual > tol
        if (wider := _adjusted(domain, stages, chain, errors, tol, surveying)) == domain:
            if errors.sum() <= tol:
                return _answer(stages, chain, errors, tol, budget)
            budget.errors.append(errors.sum())
            reached = max(stage.residual for stage in stages)
            stalled = len(budget.errors) > 1 and budget.errors[-1] > budget.errors[-2] / 2
            if (stalled and reached > 2 * accuracy.residual) or errors[FAULTS:].sum() > tol:
                break
            # The error is taken to fall with the residual, of which it is a discounted sum.
            needed = min(reached, accuracy.residual) * tol / (2 * errors.sum())
            accuracy = replace(accuracy, residual=max(needed, tol / (4 * duration)) if surveying else needed)
        domain, accuracy = wider, replace(accuracy, weights=weights_from(wider, stages, chain))
    raise out_of_reach(_parts(errors), tol)


def _backward(
    law: Law, domain: Domain, budget: Budget, accuracy: Accuracy, before: Sequence[Stage]
) -> list[Stage]:
    """Every stage, from the last to the first. Each starts from its earlier form, or else from the next."""
    model = law.model
    coarsest = tuple(span.axis(_PANEL[len(domain)], DEGREE) for span in domain)
    same = bool(before) and [s.grid for s in before[0].step.domain] == [s.grid for s in domain]
    stages: list[Stage] = []
    for t in reversed(range(1 if model.horizon == math.inf else int(model.horizon))):
        later = stages[-1] if stages else None
        guess = before[t] if before else later
        axes = _lighter(later, accuracy, t, coarsest) if later else before[t].value.axes if same else coarsest
        axes = tuple(replace(axis, straight=()) for axis in axes)
        levels = max((s.step.levels for s in (guess, later) if s), default=(0,) * len(law.means))
        step = Step(
            law, domain, budget, float(t), Quadrature(model, t), levels, later.value if later else None
        )
        stages.append(settle(step, axes, guess, accuracy))
        if model.horizon < math.inf:
            budget.report(f"step {t} of {model.horizon:.0f}, on {len(stages[-1].value.values):,} nodes")
    return stages[::-1]


def _lighter(stage: Stage, accuracy: Accuracy, t: int, coarsest: Axes) -> Axes:
    """A stage's grid without the panels that only the kinks of later stages needed."""
    allowed = accuracy.residual / 10 * stage.scales / accuracy.weights(nodes_of(stage.value.axes))
    return coarsened(stage.value, allowed, t % 2, coarsest)


def _worst(domain: Domain, stages: Sequence[Stage], chain: Chain) -> Array:
    """The largest error from each source, over the covered states and all stages."""
    found = []
    for stage, errors in zip(stages, chain.errors, strict=True):
        start = Table(stage.controls.axes, errors)(np.array([[span.start for span in domain]]))
        found += [start[0], errors[covers(domain, nodes_of(stage.value.axes))].max(axis=0, initial=0)]
    return np.asarray(np.max(found, axis=0))


def _parts(errors: Array) -> dict[str, float]:
    return {"grid": errors[GRID], "quadrature": errors[QUADRATURE], "range": errors[FAULTS:].sum()}


def _adjusted(
    domain: Domain, stages: Sequence[Stage], chain: Chain, errors: Array, tol: float, surveying: bool
) -> Domain:
    """Covering the visited states and none that the model fails from, on a grid whose ends do not tell."""
    if errors[FAULTS] > SHARE * tol:
        return _walled(domain, stages, chain, SHARE * tol)
    tells = (errors[RANGE:] > SHARE * tol / len(domain)).reshape(-1, 2).tolist()
    parts = zip(domain, visited(stages, chain, RARE), tells, strict=True)
    return tuple(
        span.following(*ends, len(domain), surveying / 2).extended(*sides) for span, ends, sides in parts
    )


def _walled(domain: Domain, stages: Sequence[Stage], chain: Chain, most: float) -> Domain:
    """With each node that leads to a fault cut off, on the side where it is furthest from the start."""
    start = np.array([span.start for span in domain])
    if Table(stages[0].controls.axes, chain.errors[0])(start[None])[0, FAULTS] > most:
        raise _fault(stages, chain)
    spans = list(domain)
    for stage, errors in zip(stages, chain.errors, strict=True):
        x = nodes_of(stage.value.axes)
        x = x[errors[:, FAULTS] > most]
        away = np.column_stack([s.distance(x[:, i]) - s.distance(s.start) for i, s in enumerate(domain)])
        while (left := np.flatnonzero(covers(tuple(spans), x))).size:
            point = left[np.abs(away[left]).max(axis=1).argmin()]
            i = int(np.abs(away[point]).argmax())
            nodes, span, above = stage.value.axes[i].nodes, spans[i], away[point, i] > 0
            wall = float(
                nodes[np.clip(np.searchsorted(nodes, x[point, i]) + (-1 if above else 1), 0, len(nodes) - 1)]
            )
            if not away[point, i] or (wall < span.start if above else wall > span.start):
                raise _fault(stages, chain)
            walls = (span.walls[0], wall) if above else (wall, span.walls[1])
            spans[i] = replace(span, walls=walls).covering(*span.covered)
    return tuple(spans)


def _fault(stages: Sequence[Stage], chain: Chain) -> OcfishError:
    """The error for the failing state that the policy is most likely to meet."""
    risks = [np.where(s.faults > 0, mass, -1) for s, mass in zip(stages, chain.visits, strict=True)]
    k = int(np.argmax([risk.max() for risk in risks]))
    stage, node = stages[k], int(risks[k].argmax())
    x, u = nodes_of(stage.value.axes)[node], stage.controls.values[node]
    return fault(stage.step.law, stage.faults[node], k, x, u)


def _answer(stages: Sequence[Stage], chain: Chain, errors: Array, tol: float, budget: Budget) -> Answer:
    """A stage shares the table of the one before if their controls agree, as they do far from the end."""
    domain, sense = stages[0].step.domain, stages[0].step.law.model.sense
    snapshots, worst, tolerance = list[Snapshot](), 0.0, control_tolerance(tol, len(domain))
    tabulated = stages[0]
    with budget.stage("controls", len(stages)), budget.extra(math.inf):
        for stage in stages:
            if not snapshots or not _alike(stage, tabulated, tolerance):
                (table, error, bands), tabulated = _tabulated(stage, tolerance), stage
                worst = max(worst, error)
            value = replace(stage.value, values=sense * stage.value.values)
            snapshots.append(Snapshot(stage.step.t, value, table, bands))
    return Answer(domain, snapshots, _parts(errors), {"controls": worst}, visited(stages, chain, SELDOM))


def _alike(stage: Stage, other: Stage, tolerance: float) -> bool:
    if not stage.step.law.model.graph.autonomous:
        return False
    x = nodes_of(other.value.axes)
    x, u = x[inside := covers(other.step.domain, x)], other.controls.values[inside]
    here = _best_controls(stage, x, False)
    return bool((np.abs(here.values - u) <= tolerance / 2 * here.scales).all())


def _best_controls(stage: Stage, x: Array, search: bool) -> Samples:
    step = stage.step
    box, precision = step.box(x)[0], _ROUNDING * scales_of(stage.value, step.domain, x)
    return Samples.of_controls(
        box, step.best(x, box, stage.controls(x), precision, search and x.shape[1] == 1)
    )


def _tabulated(stage: Stage, tolerance: float) -> tuple[Table, float, tuple[Band, ...]]:
    """The controls are polynomials in the states themselves, so that "take all above S" is held exactly."""
    domain, controls = stage.step.domain, partial(_best_controls, stage)
    axes = tuple(Axis(span.edges(span.covered, _PANEL[len(domain)]), None, DEGREE) for span in domain)
    if len(domain) > 1:
        return *fit(controls, axes, tolerance), ()
    table, error, bands = fit_with_thresholds(controls, axes, tolerance)
    if reaches_zero(domain):
        low = Axis(np.array([0, domain[0].covered[0]]), None, DEGREE)
        values = np.vstack([controls(low.nodes[:-1, None], True).values, table.values])
        table = Table((Axis(np.append(0, table.axes[0].edges), None, DEGREE, straight=(0,)),), values)
    return table, error, bands
