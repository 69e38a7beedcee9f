"""Kelley's generalised Legendre-Clebsch condition, whose matrix is the curvature on a singular arc."""

from __future__ import annotations

import casadi as ca

from ocfish.arrays import Array
from ocfish.conditions.hamiltonian import Hamiltonian
from ocfish.conditions.sample import Sample
from ocfish.model import Batch, Graph
from ocfish.model.batch import negated, plus, times


def kelley(sample: Sample, cells: Array, shift: Array | float = 0.0) -> Array:
    """d/du of d2/dt2 dH/du in the middle of these cells, times the sense: shape (cells, controls, controls).

    At an optimum it is positive semidefinite in the controls that are singular (Kelley's condition).
    `shift` is added to the costates.
    """
    points, nu = len(sample.rule.points), len(sample.model.controls)
    rows = cells * points + points // 2
    inputs = sample.inputs.at(rows)
    inputs = inputs._replace(costate=inputs.costate + shift)
    matrix = sample.model.graph.cached(_build)(*inputs, inputs.t * 0 + sample.model.discount)["matrix"]
    matrix = matrix.reshape(-1, nu, nu)
    return sample.model.sense * (matrix + matrix.transpose(0, 2, 1)) / 2


def _build(graph: Graph) -> Batch:
    hamiltonian, nx, discount = graph.cached(Hamiltonian), graph.x.numel(), ca.SX.sym("discount")
    costate, price = hamiltonian.costate, hamiltonian.price
    moving = ca.vertcat(graph.t, graph.x, costate, price)
    growth = plus(times(discount, costate), negated(hamiltonian.gradient[:nx, 0]))
    flow = ca.vertcat(ca.SX(1), graph.dynamics, growth, times(discount, price))
    switching = hamiltonian.gradient[nx : nx + graph.u.numel(), 0]
    second = ca.jtimes(ca.jtimes(switching, moving, flow), moving, flow)
    return Batch([*hamiltonian.inputs, discount], {"matrix": ca.jacobian(second, graph.u)})
