"""Typical sizes, which make every test of the iteration free of units and of the discount."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array, magnitude
from ocfish.sweep.layout import Layout

_MASS = 0.02
_FADED = 500.0
"""Discount times time beyond which the future stops fading, so that no weight underflows."""


class Scales:
    """For each unknown and each row, its `size` and its `worth`.

    Worth is in units of the objective: the share of the whole that is at stake at that place and time.
    """

    def __init__(self, layout: Layout, unknowns: Array, states: Array, controls: Array) -> None:
        model, rule, nx = layout.model, layout.rule, len(states)
        self.states, self.controls = states, controls
        moves = np.concatenate([states, controls])
        resting = np.append(0.0, states)
        sizes = (np.concatenate([[0.0, 0.0], moves, moves[model.sources]]), resting, resting)
        node, _, final, bend = _reaches(layout, unknowns, sizes)
        flows = rule.weights @ node
        self.objective = float(flows[:, nx].sum() + final[0, 0, 0] + bend) or 1.0

        def fade(t: Array) -> Array:
            return np.exp(-np.minimum(model.discount * t, _FADED))

        share = layout.widths * fade(layout.middles)
        share *= self.objective / share.sum()
        each = (share / layout.controls.shape[1])[:, None, None]
        self.size, self.worth = np.ones(layout.size), np.zeros(layout.size)
        self.size[layout.states], self.size[layout.controls] = states, controls
        np.add.at(self.worth, layout.controls, each)
        self.worth[layout.local[:, 1:]] = share[:, None, None] / rule.stride
        self.worth[layout.states[0]] = share[0]
        movable, free = layout.grid.movable, len(layout.shifts) - len(layout.grid.movable)
        self.size[layout.shifts] = np.append(
            layout.motion.upper[: len(movable)], [layout.grid.edges[-1]] * free
        )
        ending = self.objective * fade(layout.grid.edges[-1:])
        self.worth[layout.shifts] = np.append(share[movable], ending[:free])

        self.row_size, self.row_worth = np.ones(layout.height), np.ones(layout.height)
        self.row_size[layout.states] = states
        self.row_worth[layout.local[:, 1:]] = self.objective * fade(layout.middles)[:, None, None]
        self.row_worth[layout.states[0]] = self.objective
        sums, count = model.integrals.rows(layout.middles), len(model.integrals)
        parts = flows[:, nx + 1 : nx + 1 + sums.shape[1]]
        self.row_size[layout.integrals] = np.bincount(sums.ravel(), parts.ravel(), count)
        self.row_worth[layout.integrals] = np.bincount(sums.ravel(), share.repeat(sums.shape[1]), count)
        self.row_size[layout.terminals], self.row_worth[layout.terminals] = final[0, 0, 1:], ending
        paths = node[:, :, nx + 1 + sums.shape[1] :].max(axis=(0, 1))
        self.row_size[layout.path_rows] = paths[layout.path_of]
        self.row_worth[layout.path_rows] = each[layout.path_piece, 0, 0]
        self.row_size[self.row_size == 0] = 1
        self.size[layout.slacks] = self.row_size[layout.slack_rows]
        self.worth[layout.slacks] = self.row_worth[layout.slack_rows]
        # A state's gradient is a jump of its costate, which does not shrink with the piece.
        self.stake = self.worth.copy()
        self.stake[layout.states] = self.row_worth[layout.states]
        # Nor does a point mass, so a limit on states must stay as stiff on a short piece as on a long one.
        self.row_stake = self.row_worth.copy()
        firm = _MASS * self.objective * fade(layout.middles)[:, None, None]
        self.row_stake[layout.hull_rows] = np.maximum(self.row_worth[layout.hull_rows], firm)
        self.stake[layout.slacks] = self.row_stake[layout.slack_rows]


def _reaches(layout: Layout, unknowns: Array, sizes: tuple[Array, ...]) -> tuple[Array, Array, Array, float]:
    """|output| + |Jacobian| @ sizes at each site, and the objective's curvature times squared sizes."""
    outputs, (_, derivatives) = (
        layout.evaluate(unknowns),
        layout.differentiate(unknowns, np.zeros(layout.height)),
    )
    found, bend = [], 0.0
    for site, where, size, part in zip(layout.places, layout.outputs, sizes, derivatives, strict=True):
        reach = magnitude(outputs[where])
        effects = magnitude(part["jacobian"] * size[site.jacobian[1]])
        # The slope of a logarithm near 0 says nothing of what a whole step does.
        effects = np.minimum(effects, 30 * np.median(effects, axis=0) + 1e-2 * effects.mean(axis=0))
        np.add.at(reach.reshape(len(effects), -1).T, site.jacobian[0], effects.T)
        found.append(reach)
        curvature = magnitude(part["hessian"] * size[site.hessian[0]] * size[site.hessian[1]]).sum(axis=1)
        bend += float(np.median(curvature)) * len(curvature) / 2
    return found[0], found[1], found[2], min(bend, _most_bend(found, layout))


def _most_bend(reaches: list[Array], layout: Layout) -> float:
    """Curvature sets the scale only where the payoff has none to first order."""
    first = float(np.abs(layout.cost) @ np.concatenate([reach.ravel() for reach in reaches]))
    return 100 * first or np.inf
