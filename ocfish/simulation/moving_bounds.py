"""Bounds of controls that depend on states or time, such as `upper=x`. The model holds them as paths."""

from __future__ import annotations

import casadi as ca

from ocfish.model import Batch, Graph
from ocfish.model.expressions import used
from ocfish.roles import Role


def moving_bounds(graph: Graph) -> dict[int, tuple[ca.SX, ca.SX]]:
    """The lower and upper bound of each control that has such a one. They hold only earlier controls."""
    rows = {(r.role, r.owner): i for i, r in enumerate(graph.spec.constraints("path"))}
    found = {}
    for j, control in enumerate(graph.spec.controls):
        ends = [ca.SX(-ca.inf), ca.SX(ca.inf)]
        for k, side in enumerate((Role.LOWER, Role.UPPER)):
            if (row := rows.get((side, control.name))) is not None:
                ends[k] = -ca.substitute(graph.paths[row], control.symbol, ca.SX(0))
                found[j] = (ends[0], ends[1])
    return found


def present_bounds(graph: Graph) -> dict[int, Batch]:
    """Of (t, x, the controls before it, k, p): the `ends` of each such control, unless they look back."""
    return {
        j: Batch([graph.t, graph.x, graph.u[:j, 0], graph.k, graph.p], {"ends": ca.vertcat(*ends)})
        for j, ends in graph.cached(moving_bounds).items()
        if not used(ca.vertcat(*ends)) & used(graph.d)
    }
