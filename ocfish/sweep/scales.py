"""Typical sizes, which make every test of the iteration free of units and of the discount."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array, magnitude
from ocfish.sweep.layout import Layout

_POINT_MASS = 0.02
"""The usual point mass of a limit on states, as a share of the objective."""
_FADED = 500.0
"""Discount times time beyond which the future stops fading, so that no weight underflows."""


class Scales:
    """For each unknown and each row, its `size` and its `weight`.

    A weight is in units of the objective: the share of the whole that depends on that place and time.
    """

    def __init__(self, layout: Layout, unknowns: Array, states: Array, controls: Array) -> None:
        model, rule, nx = layout.model, layout.rule, len(states)
        self.states, self.controls = states, controls
        moves = np.concatenate([states, controls])
        resting = np.append(0.0, states)
        sizes = (np.concatenate([[0.0, 0.0], moves, moves[model.sources]]), resting, resting)
        node, _, final, second_order = _magnitudes(layout, unknowns, sizes)
        flows = rule.weights @ node
        self.objective = float(flows[:, nx].sum() + final[0, 0, 0] + second_order) or 1.0

        def discount(t: Array) -> Array:
            return np.exp(-np.minimum(model.discount * t, _FADED))

        share = layout.widths * discount(layout.middles)
        share *= self.objective / share.sum()
        each = (share / layout.controls.shape[1])[:, None, None]
        self.size, self.weight = np.ones(layout.size), np.zeros(layout.size)
        self.size[layout.states], self.size[layout.controls] = states, controls
        np.add.at(self.weight, layout.controls, each)
        self.weight[layout.local[:, 1:]] = share[:, None, None] / rule.stride
        self.weight[layout.states[0]] = share[0]
        movable, free = layout.grid.movable, len(layout.shifts) - len(layout.grid.movable)
        self.size[layout.shifts] = np.append(
            layout.motion.upper[: len(movable)], [layout.grid.edges[-1]] * free
        )
        ending = self.objective * discount(layout.grid.edges[-1:])
        self.weight[layout.shifts] = np.append(share[movable], ending[:free])

        self.row_size, self.row_weight = np.ones(layout.height), np.ones(layout.height)
        self.row_size[layout.states] = states
        self.row_weight[layout.local[:, 1:]] = self.objective * discount(layout.middles)[:, None, None]
        self.row_weight[layout.states[0]] = self.objective
        sums, count = model.integrals.rows(layout.middles), len(model.integrals)
        parts = flows[:, nx + 1 : nx + 1 + sums.shape[1]]
        self.row_size[layout.integrals] = np.bincount(sums.ravel(), parts.ravel(), count)
        self.row_weight[layout.integrals] = np.bincount(sums.ravel(), share.repeat(sums.shape[1]), count)
        self.row_size[layout.terminals], self.row_weight[layout.terminals] = final[0, 0, 1:], ending
        paths = node[:, :, nx + 1 + sums.shape[1] :].max(axis=(0, 1))
        self.row_size[layout.path_rows] = paths[layout.path_of]
        self.row_weight[layout.path_rows] = each[layout.path_interval, 0, 0]
        self.row_size[self.row_size == 0] = 1
        self.size[layout.slacks] = self.row_size[layout.slack_rows]
        self.weight[layout.slacks] = self.row_weight[layout.slack_rows]
        # A state's gradient is a jump of its costate, which does not shrink with the interval.
        self.gradient_scale = self.weight.copy()
        self.gradient_scale[layout.states] = self.row_weight[layout.states]
        # Nor does a point mass, so a limit on states needs the same penalty on intervals of any length.
        self.row_gradient_scale = self.row_weight.copy()
        point_mass = _POINT_MASS * self.objective * discount(layout.middles)[:, None, None]
        self.row_gradient_scale[layout.hull_rows] = np.maximum(self.row_weight[layout.hull_rows], point_mass)
        self.gradient_scale[layout.slacks] = self.row_gradient_scale[layout.slack_rows]


def _magnitudes(
    layout: Layout, unknowns: Array, sizes: tuple[Array, ...]
) -> tuple[Array, Array, Array, float]:
    """|output| + |Jacobian| @ sizes at each site, and the objective's curvature times squared sizes."""
    outputs = layout.evaluate(unknowns)
    _, derivatives = layout.differentiate(unknowns, np.zeros(layout.height))
    found, second_order = [], 0.0
    for site, where, size, part in zip(layout.places, layout.outputs, sizes, derivatives, strict=True):
        bound = magnitude(outputs[where])
        effects = magnitude(part["jacobian"] * size[site.jacobian[1]])
        # The slope of a logarithm near 0 says nothing of what a whole step does.
        effects = np.minimum(effects, 30 * np.median(effects, axis=0) + 1e-2 * effects.mean(axis=0))
        np.add.at(bound.reshape(len(effects), -1).T, site.jacobian[0], effects.T)
        found.append(bound)
        curvature = magnitude(part["hessian"] * size[site.hessian[0]] * size[site.hessian[1]]).sum(axis=1)
        second_order += float(np.median(curvature)) * len(curvature) / 2
    # Curvature sets the scale only where the payoff has none to first order.
    first_order = float(np.abs(layout.cost) @ np.concatenate([bound.ravel() for bound in found]))
    return found[0], found[1], found[2], min(second_order, 100 * first_order or np.inf)
