"""The optimal policy in discrete time: collocation of Bellman's equation on adaptive Chebyshev panels."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.policies.answer import (
    RARE,
    SELDOM,
    SHARE,
    Answer,
    control_tolerance,
    fault,
    likeliest,
    out_of_reach,
)
from ocfish.bellman.policies.domain import Domain, covers, reaches_zero
from ocfish.bellman.policies.expectation import Kernel, Quadrature, Transition
from ocfish.bellman.policies.stage import Accuracy, BellmanOperator, Stage, settle, value_scales
from ocfish.bellman.policies.tabulate import (
    DEGREE,
    Axes,
    Samples,
    coarsened,
    fit,
    fit_with_thresholds,
    linear,
)
from ocfish.bellman.policies.transition_model import TransitionModel
from ocfish.budget import Budget
from ocfish.errors import OcfishError
from ocfish.numerics.horizon import perpetuity
from ocfish.results.panels import Axis, Table, stencils
from ocfish.results.policy import Band, Snapshot

_PANEL = {1: 1.5, 2: 2.5, 3: 6.0}
"""The widest first panel, in e-folds, by the number of states."""
_SURVEY = 1e-3
"""The residual that is enough while the range is being found."""
_MOST_ROUNDS = 20
_MOSTLY = 0.5
"""A grid has lost the value if this share of it lies beyond the ends."""
_MOST_LOST = 5
"""If so many widenings in a row lose it, the value is taken to have no limit."""
_SLACK = 1e-3
"""Each maximum is found to this share of the residual that is aimed at."""
_ROUNDING = 1e-12
"""Rounding allows no better relative precision than this."""

GRID, QUADRATURE, FAULTS, RANGE = 0, 1, 2, 3
"""Columns of the errors. From the last on come the lower and the upper end of each axis."""
_LOW = 1e-3
"""The weight of a residual just below the covered range, where only the controls are wanted."""


def solve_discrete(process: TransitionModel, domain: Domain, tol: float, budget: Budget) -> Answer:
    """Find the range on a coarse grid, and then refine until the propagated errors meet `tol`."""
    steps, discount = process.model.horizon, process.model.discount
    duration = -math.expm1(-discount * steps) * perpetuity(discount, True) if discount > 0 else steps
    precision = max(_SLACK * tol / duration, _ROUNDING)
    accuracy = Accuracy(max(_SURVEY, tol / 2), precision, _weights(domain))
    stages, lost = list[Stage](), 0
    for _ in range(_MOST_ROUNDS):
        with budget.stage("value function") as record:
            stages = _backward(process, domain, budget, accuracy, stages)
            chain = _chain(stages)
            errors = _worst(domain, chain)
            record.size = max(len(stage.value.values) for stage in stages)
            record.outcome = f"estimated error {errors.sum():.1e}"
        budget.report(f"value function on {record.size:,} nodes: {record.outcome}")
        if (lost := lost + 1 if errors[RANGE:].sum() > _MOSTLY else 0) == _MOST_LOST:
            break
        surveying = accuracy.residual > tol
        if (wider := _adjusted(domain, chain, errors, tol, surveying)) == domain:
            if errors.sum() <= tol:
                return _answer(chain, errors, tol, budget)
            budget.errors.append(errors.sum())
            reached = max(stage.residual for stage in stages)
            stalled = len(budget.errors) > 1 and budget.errors[-1] > budget.errors[-2] / 2
            if (stalled and reached > 2 * accuracy.residual) or errors[FAULTS:].sum() > tol:
                break
            # The error is taken to fall with the residual, of which it is a discounted sum.
            needed = min(reached, accuracy.residual) * tol / (2 * errors.sum())
            accuracy = replace(accuracy, residual=max(needed, tol / (4 * duration)) if surveying else needed)
        domain, accuracy = wider, replace(accuracy, weights=_weights(wider, chain))
    raise out_of_reach(_parts(errors), tol)


def _backward(
    process: TransitionModel, domain: Domain, budget: Budget, accuracy: Accuracy, before: Sequence[Stage]
) -> list[Stage]:
    """Every stage, from the last to the first. Each starts from its earlier form, or else from the next."""
    model = process.model
    coarsest = tuple(span.axis(_PANEL[len(domain)], DEGREE) for span in domain)
    same = bool(before) and [s.grid for s in before[0].operator.domain] == [s.grid for s in domain]
    stages: list[Stage] = []
    for t in reversed(range(1 if model.horizon == math.inf else int(model.horizon))):
        later = stages[-1] if stages else None
        guess = before[t] if before else later
        axes = _lighter(later, accuracy, t, coarsest) if later else before[t].value.axes if same else coarsest
        axes = tuple(replace(axis, straight=()) for axis in axes)
        levels = max((s.operator.levels for s in (guess, later) if s), default=(0,) * len(process.means))
        operator = BellmanOperator(
            process, domain, budget, float(t), Quadrature(model, t), levels, later.value if later else None
        )
        stages.append(settle(operator, axes, guess, accuracy))
        if model.horizon < math.inf:
            budget.report(f"step {t} of {model.horizon:.0f}, on {len(stages[-1].value.values):,} nodes")
    return stages[::-1]


def _lighter(stage: Stage, accuracy: Accuracy, t: int, coarsest: Axes) -> Axes:
    """A stage's grid without the panels that only the kinks of later stages needed."""
    allowed = accuracy.residual / 10 * stage.scales / accuracy.weights(stage.nodes)
    return coarsened(stage.value, allowed, t % 2, coarsest)


def _worst(domain: Domain, chain: Chain) -> Array:
    """The largest error from each source, over the covered states and all stages."""
    found = []
    for stage, errors in zip(chain.stages, chain.errors, strict=True):
        start = Table(stage.controls.axes, errors)(np.array([[span.start for span in domain]]))
        found += [start[0], errors[covers(domain, stage.nodes)].max(axis=0, initial=0)]
    return np.asarray(np.max(found, axis=0))


def _parts(errors: Array) -> dict[str, float]:
    return {"grid": errors[GRID], "quadrature": errors[QUADRATURE], "range": errors[FAULTS:].sum()}


def _adjusted(domain: Domain, chain: Chain, errors: Array, tol: float, surveying: bool) -> Domain:
    """Covering the visited states and none that the model fails from, on a grid whose ends do not tell."""
    if errors[FAULTS] > SHARE * tol:
        return _walled(domain, chain, SHARE * tol)
    tells = (errors[RANGE:] > SHARE * tol / len(domain)).reshape(-1, 2).tolist()
    parts = zip(domain, _visited(chain, RARE), tells, strict=True)
    return tuple(
        span.following(*ends, len(domain), surveying / 2).extended(*sides) for span, ends, sides in parts
    )


def _walled(domain: Domain, chain: Chain, most: float) -> Domain:
    """With each node that leads to a fault cut off, on the side where it is furthest from the start."""
    start = np.array([span.start for span in domain])
    if Table(chain.stages[0].controls.axes, chain.errors[0])(start[None])[0, FAULTS] > most:
        raise _fault(chain)
    spans = list(domain)
    for stage, errors in zip(chain.stages, chain.errors, strict=True):
        x = stage.nodes[errors[:, FAULTS] > most]
        away = np.column_stack([s.distance(x[:, i]) - s.distance(s.start) for i, s in enumerate(domain)])
        while (left := np.flatnonzero(covers(tuple(spans), x))).size:
            point = left[np.abs(away[left]).max(axis=1).argmin()]
            i = int(np.abs(away[point]).argmax())
            nodes, span, above = stage.value.axes[i].nodes, spans[i], away[point, i] > 0
            inward = np.searchsorted(nodes, x[point, i]) + (-1 if above else 1)
            wall = float(nodes.take(inward, mode="clip"))
            if not away[point, i] or (wall < span.start if above else wall > span.start):
                raise _fault(chain)
            walls = (span.walls[0], wall) if above else (wall, span.walls[1])
            spans[i] = replace(span, walls=walls).covering(*span.covered)
    return tuple(spans)


def _fault(chain: Chain) -> OcfishError:
    """The error for the failing state that the policy is most likely to meet."""
    k, node = likeliest((stage.faults for stage in chain.stages), chain.visits)
    stage = chain.stages[k]
    return fault(
        stage.operator.process, stage.faults[node], k, stage.nodes[node], stage.controls.values[node]
    )


def _answer(chain: Chain, errors: Array, tol: float, budget: Budget) -> Answer:
    """A stage shares the table of the one before if their controls agree, as they do far from the end."""
    stages = chain.stages
    domain, sense = stages[0].operator.domain, stages[0].operator.process.model.sense
    snapshots, worst, tolerance = list[Snapshot](), 0.0, control_tolerance(tol, len(domain))
    tabulated = stages[0]
    with budget.stage("controls", len(stages)), budget.extra(math.inf):
        for stage in stages:
            if not snapshots or not _alike(stage, tabulated, tolerance):
                (table, error, bands), tabulated = _tabulated(stage, tolerance), stage
                worst = max(worst, error)
            value = replace(stage.value, values=sense * stage.value.values)
            snapshots.append(Snapshot(stage.operator.t, value, table, bands))
    return Answer(domain, snapshots, _parts(errors), {"controls": worst}, _visited(chain, SELDOM))


def _alike(stage: Stage, other: Stage, tolerance: float) -> bool:
    if not stage.operator.process.model.graph.autonomous:
        return False
    inside = covers(other.operator.domain, other.nodes)
    x, u = other.nodes[inside], other.controls.values[inside]
    here = _best_controls(stage, x, False)
    return bool((np.abs(here.values - u) <= tolerance / 2 * here.scales).all())


def _best_controls(stage: Stage, x: Array, search: bool) -> Samples:
    operator = stage.operator
    box, precision = operator.box(x)[0], _ROUNDING * value_scales(stage.value, operator.domain, x)
    best = operator.best(x, box, stage.controls(x), precision, search and x.shape[1] == 1)
    return Samples.of_controls(box, best)


def _tabulated(stage: Stage, tolerance: float) -> tuple[Table, float, tuple[Band, ...]]:
    """The controls are polynomials in the states themselves, so that "take all above S" is held exactly."""
    domain, controls = stage.operator.domain, partial(_best_controls, stage)
    axes = tuple(Axis(span.edges(span.covered, _PANEL[len(domain)]), None, DEGREE) for span in domain)
    if len(domain) > 1:
        return *fit(controls, axes, tolerance), ()
    table, error, bands = fit_with_thresholds(controls, axes, tolerance)
    if reaches_zero(domain):
        low = Axis(np.array([0, domain[0].covered[0]]), None, DEGREE)
        values = np.vstack([controls(low.nodes[:-1, None], True).values, table.values])
        table = Table((Axis(np.append(0, table.axes[0].edges), None, DEGREE, straight=(0,)),), values)
    return table, error, bands


@dataclass(frozen=True, eq=False)
class Chain:
    """The Markov chain of the optimal controls.

    It interpolates linearly between the nodes, so that no probability is negative. The error of the value is
    the expected discounted sum of the residuals along it.
    """

    stages: Sequence[Stage]
    errors: list[Array]
    """For each stage, relative to the value: shape (nodes, sources)."""
    visits: list[Array]
    """For each stage and node, the discounted probability of being there, from the initial states."""
    influence: list[Array]
    """The same from all covered nodes together, as the effect of a relative residual on their values."""


def _chain(stages: Sequence[Stage]) -> Chain:
    domain, factor = stages[0].operator.domain, stages[0].operator.factor
    nodes = [stage.nodes for stage in stages]
    scales = [stage.scales for stage in stages]
    cells, shares = stencils(linear(stages[0].value.axes), np.array([[span.start for span in domain]]))
    start = np.bincount(cells[0], shares[0], len(nodes[0]))

    def link(k: int) -> tuple[Kernel | None, Array]:
        stage = stages[k]
        sources = np.column_stack([stage.residuals, (stage.faults > 0) * scales[k]])
        if (later := stage.operator.later) is None:
            return None, np.pad(sources, ((0, 0), (0, 2 * len(domain))))
        transition = stage.operator.transition(nodes[k], stage.controls.values)
        beyond = factor * _extrapolated(transition, later)
        return Kernel(transition, linear(later.axes)), np.column_stack([sources, beyond])

    if stages[0].operator.process.model.horizon == math.inf:
        (kernel, sources), scale = link(0), scales[0]
        assert kernel is not None
        errors = kernel.discounted_sum(factor, sources, scale) / scale[:, None]
        visits = kernel.discounted_sum(factor, (1 - factor) * start[:, None], np.ones(len(scale)), True)
        felt = kernel.discounted_sum(factor, (covers(domain, nodes[0]) / scale)[:, None], 1 / scale, True)
        return Chain(
            stages, [np.abs(errors)], [np.maximum(visits[:, 0], 0)], [np.maximum(felt[:, 0], 0) * scale]
        )
    chain, total = Chain(stages, [], [], []), np.empty(0)
    for k in reversed(range(len(stages))):
        kernel, sources = link(k)
        total = sources if kernel is None else sources + factor * kernel.apply(total)
        chain.errors.insert(0, total / scales[k][:, None])
    mass = np.column_stack([start, 0 * start])
    for k in range(len(stages)):
        mass[:, 1] += covers(domain, nodes[k]) / scales[k]
        chain.visits.append(mass[:, 0] / factor**k if factor**k else mass[:, 0])
        chain.influence.append(mass[:, 1] * scales[k])
        if later := stages[k].operator.later:
            transition = stages[k].operator.transition(nodes[k], stages[k].controls.values)
            mass = factor * Kernel(transition, linear(later.axes)).spread(mass)
    return chain


def _extrapolated(transition: Transition, value: Table) -> Array:
    """For each point and each end of each axis, the expected change of the value beyond that end.

    The whole change counts as error, so that a wrong continuation cannot hide.
    """
    found, clamped = [], linear(value.axes)
    for i, axis in enumerate(value.axes):
        values = np.moveaxis(value.values.reshape(value.shape), i, 0)
        state, others = transition.following[i], [j for j in range(len(value.axes)) if j != i]
        place = axis.locate(state)[1]
        for side, end in enumerate((values[: axis.degree + 1], values[: -axis.degree - 2 : -1])):
            past = np.where(state > axis.edges[-1] if side else state < axis.edges[0], np.abs(place) - 1, 0.0)
            if not past.any() or (axis.shift and not side):
                found.append(np.zeros(transition.count))
                continue
            # The rise over the end panel's two halves bounds the slope of its continuation.
            slope = np.abs(end[0] - end[axis.degree // 2]) + np.abs(end[axis.degree // 2] - end[-1])
            means = [(transition.following[j] @ transition.own[j]).ravel() for j in others]
            if others:
                slope = Table(tuple(clamped[j] for j in others), slope.reshape(-1, 1))(np.column_stack(means))
                slope = slope.reshape(transition.count, -1)
            found.append((past @ transition.own[i] * slope) @ transition.shared)
    return np.column_stack(found)


def _marginal(stage: Stage, mass: Array, i: int) -> tuple[Array, Array]:
    """The nodes of axis i, and the mass at each."""
    lines = np.moveaxis(mass.reshape(stage.value.shape), i, 0)
    return stage.value.axes[i].nodes, lines.reshape(len(lines), -1).sum(axis=1)


def _visited(chain: Chain, tail: float) -> list[tuple[float, float]]:
    """The range of each state but for this probability at each end."""
    likely = [pair for pair in zip(chain.stages, chain.visits, strict=True) if pair[1].sum() > 2 * tail]
    domain = chain.stages[0].operator.domain
    return [span.visited((_marginal(*pair, i) for pair in likely), tail) for i, span in enumerate(domain)]


def _weights(domain: Domain, chain: Chain | None = None) -> Callable[[Array], Array]:
    """1 on the covered states. Beyond them, the influence of all that lies further out, if that is less."""
    tails = []
    for i in range(len(domain)) if chain else ():
        assert chain is not None
        nodes = chain.stages[0].value.axes[i].nodes
        below, above = np.zeros((2, len(nodes)))
        for stage, mass in zip(chain.stages, chain.influence, strict=True):
            own, line = _marginal(stage, mass, i)
            below = np.maximum(below, np.interp(nodes, own, np.cumsum(line)))
            above = np.maximum(above, np.interp(nodes, own, np.cumsum(line[::-1])[::-1]))
        tails.append((nodes, np.minimum(np.minimum(below, above), 1)))

    def weights(x: Array) -> Array:
        found = np.ones(len(x))
        for i, span in enumerate(domain):
            beyond = np.interp(x[:, i], *tails[i]) if tails else 0.0
            found = np.minimum(found, np.where(span.covers(x[:, i]), 1.0, beyond))
        if reaches_zero(domain):  # the controls go down to 0, and matter in proportion to the stock
            share = x[:, 0] / domain[0].covered[0]
            found = np.where(share < 1, np.maximum(found, _LOW * share), found)
        return found

    return weights
