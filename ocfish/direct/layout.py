"""Where each state, control and switching time sits among the unknowns, and how they are scaled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import FREE, LOWER
from ocfish.conditions.scales import Scales
from ocfish.direct.mesh import Mesh
from ocfish.direct.radau import STEP, node_basis, radau
from ocfish.model import Model

_MOST_SHRINK = 1e-3
"""One mesh may shrink a size to this share, so that a quantity near zero does not spoil the scaling."""
_MOST_CONTROL_SHRINK = 1e-2
"""The same for a control, which may rest at 0 on one mesh and be used on the next."""


@dataclass(frozen=True, eq=False)
class Sizes:
    """What each quantity is divided by before IPOPT sees it."""

    states: Array
    controls: Array
    integrands: Array
    terminals: Array
    paths: Array
    objective: float
    defined: Array
    """States just below whose 0 the model is still defined."""

    def updated(self, scales: Scales) -> Sizes:
        """The sizes that a solution shows. A quantity that came out near zero shrinks only so far."""
        return Sizes(
            np.maximum(scales.states, _MOST_SHRINK * self.states),
            np.maximum(scales.controls, _MOST_CONTROL_SHRINK * self.controls),
            np.maximum(scales.integrands, _MOST_SHRINK * self.integrands),
            np.maximum(scales.terminals, _MOST_SHRINK * self.terminals),
            np.maximum(scales.paths, _MOST_SHRINK * self.paths),
            max(scales.gross, _MOST_SHRINK * self.objective),
            self.defined,
        )


class Layout:
    """Unknowns in order: states at the start and at every node, control coefficients, moving edges."""

    def __init__(self, model: Model, mesh: Mesh, sizes: Sizes) -> None:
        self.mesh, self.sizes = mesh, sizes
        self.scheme = STEP if model.discrete else radau(mesh.stages)
        count, stages, nx = mesh.pieces, mesh.stages, len(model.states)
        self.all_states = np.arange((count * stages + 1) * nx).reshape(-1, nx)
        self.states = self.all_states[stages * np.arange(count)[:, None] + np.arange(stages + 1)]
        """Shape (pieces, support points, states)."""

        size = self.all_states.size
        self.controls = np.full((count, len(model.controls), stages), -1)
        """Shape (pieces, controls, coefficients), with -1 for none."""
        middle = (mesh.edges[:-1] + mesh.edges[1:]) / 2
        for j, orders in enumerate(mesh.orders.T):
            first = np.cumsum(orders if mesh.joined is None else orders * ~mesh.joined[:, j]) - orders
            if model.holds[j]:
                first = np.searchsorted(model.periods(j)[1:-1], middle)
            used = np.arange(stages) < orders[:, None]
            self.controls[:, j] = np.where(used, size + first[:, None] + np.arange(stages), -1)
            size += int(first[-1] + orders[-1])
        self.basis, self.fit = (matrix[mesh.orders] for matrix in node_basis(stages))
        """Shape (pieces, controls, nodes, coefficients), and its inverse."""

        self.time_unknowns = np.where(mesh.moving, size + np.cumsum(mesh.moving) - 1, -1)
        self.size = size + int(mesh.moving.sum())
        phase_ends = np.flatnonzero(mesh.phase_ends)
        lengths = np.diff(mesh.edges[phase_ends])
        self.time_scale = np.ones(count + 1)
        self.time_scale[phase_ends] = np.maximum(np.append(lengths, 0), np.append(0, lengths))
        phase = np.minimum(np.cumsum(mesh.phase_ends) - 1, len(lengths) - 1)
        share = (mesh.edges - mesh.edges[phase_ends[phase]]) / lengths[phase]
        ends = np.column_stack([phase_ends[phase], phase_ends[phase + 1]])
        self.edge_columns = self.time_unknowns[ends]
        self.edge_weights = (
            np.column_stack([1 - share, share]) * self.time_scale[ends] * (self.time_unknowns[ends] >= 0)
        )
        """Each edge is its place in the mesh plus these weights times the moves of two switching times."""

    def edges(self, w: Array) -> Array:
        return self.mesh.edges + (self.edge_weights * w[self.edge_columns]).sum(axis=1)

    def node_times(self, edges: Array) -> Array:
        return edges[:-1, None] + np.diff(edges)[:, None] * self.scheme.nodes

    def levels(self, model: Model) -> Array:
        """The value of each control that is fixed on a bound, else 0: shape (pieces, controls)."""
        modes, bounds = self.mesh.modes, model.controls
        return np.where(modes == FREE, 0.0, np.where(modes == LOWER, bounds.lower, bounds.upper))
