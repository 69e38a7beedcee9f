"""How residuals add up to errors of the value, and where the policy takes the states.

Both follow the Markov chain of the optimal controls, with linear interpolation between the nodes so that no
probability is negative. The error of the value is the expected discounted sum of the residuals along it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.policies.domain import Domain, covers, reaches_zero
from ocfish.bellman.policies.refinement import linear, nodes_of
from ocfish.bellman.policies.stage import Stage
from ocfish.bellman.policies.transition import Kernel, Transition
from ocfish.results.panels import Table, stencils

GRID, QUADRATURE, FAULTS, RANGE = 0, 1, 2, 3
"""Columns of the errors. From the last on come the lower and the upper end of each axis."""
_LOW = 1e-3
"""The weight of a residual just below the covered range, where only the controls are wanted."""


@dataclass(frozen=True, eq=False)
class Chain:
    errors: list[Array]
    """For each stage, relative to the value: shape (nodes, sources)."""
    visits: list[Array]
    """For each stage and node, the discounted probability of being there, from the initial states."""
    influence: list[Array]
    """The same from all covered nodes together, as the effect of a relative residual on their values."""


def follow(stages: Sequence[Stage]) -> Chain:
    domain, factor = stages[0].step.domain, stages[0].step.factor
    nodes = [nodes_of(stage.value.axes) for stage in stages]
    scales = [stage.scales for stage in stages]
    cells, shares = stencils(linear(stages[0].value.axes), np.array([[span.start for span in domain]]))
    start = np.bincount(cells[0], shares[0], len(nodes[0]))

    def link(k: int) -> tuple[Kernel | None, Array]:
        stage = stages[k]
        sources = np.column_stack([stage.residuals, (stage.faults > 0) * scales[k]])
        if (later := stage.step.later) is None:
            return None, np.pad(sources, ((0, 0), (0, 2 * len(domain))))
        transition = stage.step.transition(nodes[k], stage.controls.values)
        beyond = factor * _extrapolated(transition, later)
        return Kernel(transition, linear(later.axes)), np.column_stack([sources, beyond])

    if stages[0].step.law.model.horizon == math.inf:
        (kernel, sources), scale = link(0), scales[0]
        assert kernel is not None
        errors = kernel.discounted_sum(factor, sources, scale) / scale[:, None]
        visits = kernel.discounted_sum(factor, (1 - factor) * start[:, None], np.ones(len(scale)), True)
        felt = kernel.discounted_sum(factor, (covers(domain, nodes[0]) / scale)[:, None], 1 / scale, True)
        return Chain([np.abs(errors)], [np.maximum(visits[:, 0], 0)], [np.maximum(felt[:, 0], 0) * scale])
    chain, total = Chain([], [], []), np.empty(0)
    for k in reversed(range(len(stages))):
        kernel, sources = link(k)
        total = sources if kernel is None else sources + factor * kernel.apply(total)
        chain.errors.insert(0, total / scales[k][:, None])
    mass = np.column_stack([start, 0 * start])
    for k in range(len(stages)):
        mass[:, 1] += covers(domain, nodes[k]) / scales[k]
        chain.visits.append(mass[:, 0] / factor**k if factor**k else mass[:, 0])
        chain.influence.append(mass[:, 1] * scales[k])
        if later := stages[k].step.later:
            transition = stages[k].step.transition(nodes[k], stages[k].controls.values)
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


def marginal(stage: Stage, mass: Array, i: int) -> tuple[Array, Array]:
    """The nodes of axis i, and the mass at each."""
    lines = np.moveaxis(mass.reshape(stage.value.shape), i, 0)
    return stage.value.axes[i].nodes, lines.reshape(len(lines), -1).sum(axis=1)


def quantiles(nodes: Array, mass: Array, tail: float) -> tuple[float, float]:
    """The outermost nodes that have more than `tail` of the mass at or beyond them."""
    low, high = np.argmax(np.cumsum(mass) > tail), np.argmax(np.cumsum(mass[::-1]) > tail)
    return float(nodes[low]), float(nodes[-1 - high])


def visited(stages: Sequence[Stage], chain: Chain, tail: float) -> list[tuple[float, float]]:
    """The range of each state but for this probability at each end."""
    found = []
    for i, span in enumerate(stages[0].step.domain):
        pairs = zip(stages, chain.visits, strict=True)
        ends = [quantiles(*marginal(stage, mass, i), tail) for stage, mass in pairs if mass.sum() > 2 * tail]
        found.append(
            (min(span.start, *(low for low, _ in ends)), max(span.start, *(high for _, high in ends)))
        )
    return found


def weights_from(
    domain: Domain, stages: Sequence[Stage] = (), chain: Chain | None = None
) -> Callable[[Array], Array]:
    """1 on the covered states. Beyond them, the influence of all that lies further out, if that is less."""
    tails = []
    for i in range(len(domain)) if chain else ():
        assert chain is not None
        nodes = stages[0].value.axes[i].nodes
        below, above = np.zeros((2, len(nodes)))
        for stage, mass in zip(stages, chain.influence, strict=True):
            own, line = marginal(stage, mass, i)
            below = np.maximum(below, np.interp(nodes, own, np.cumsum(line)))
            above = np.maximum(above, np.interp(nodes, own, np.cumsum(line[::-1])[::-1]))
        tails.append((nodes, np.minimum(np.minimum(below, above), 1)))

    def weights(x: Array) -> Array:
        found = np.ones(len(x))
        for i, span in enumerate(domain):
            inside = (x[:, i] >= span.covered[0]) & (x[:, i] <= span.covered[1])
            found = np.minimum(found, np.where(inside, 1.0, np.interp(x[:, i], *tails[i]) if tails else 0.0))
        if reaches_zero(domain):  # the controls go down to 0, and matter in proportion to the stock
            found = np.where(
                x[:, 0] < domain[0].covered[0],
                np.maximum(found, _LOW * x[:, 0] / domain[0].covered[0]),
                found,
            )
        return found

    return weights
