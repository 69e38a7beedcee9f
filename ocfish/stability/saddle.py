"""The eigenvalues of the canonical system at a steady state, and whether optimal paths lead to it.

Linearised, Pontryagin's conditions are E v' = M v, or E v[t+1] = M v[t], where v holds the changes of the
states, the free controls, the costates and the multipliers of the limits that bind. The rows dH/du = 0 and c
= limit have no derivative, so E is singular. The finite eigenvalues of the pencil are those of the canonical
system: on a singular arc or along a limit, of what is left of it there.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import linalg

from ocfish.arrays import Array
from ocfish.conditions.hamiltonian import Hamiltonian
from ocfish.model import Batch, Graph, Model
from ocfish.reductions.lags import ShiftStates
from ocfish.stability.canonical import Unknowns

_RANK = 1e-10
"""A singular value or a curvature below this is rounding. The matrices are scaled to entries of about 1."""
_MARGIN = 1e-7
"""The relative error of a double eigenvalue, which is about the square root of rounding."""


class Linearised(NamedTuple):
    """By the states and then the free controls, each in units of its size."""

    dynamics: Array
    """[A, B], the Jacobian of f."""
    limits: Array
    """C, that of the limits that bind."""
    curvature: Array
    """W, the Hessian of H with the sign that is maximised."""
    unit: float
    """The rate in whose units time is measured: 1 in discrete time."""

    def constraints(self, root: complex) -> Array:
        """The matrix whose null space holds the feasible changes that grow with this eigenvalue."""
        return np.vstack([self.dynamics - root * np.eye(*self.dynamics.shape), self.limits])


def classified(model: Model, z: Unknowns, sizes: Unknowns) -> tuple[Array, bool] | None:
    """The eigenvalues, the least stable first, and whether this is a saddle. None if they are not defined."""
    if shifted := ShiftStates.of(model):
        model, z, sizes = shifted.model, *(_with_past(model, shifted.model, each) for each in (z, sizes))
    linear = _linearised(model, z, sizes)
    if linear is None:
        return None
    discount = math.exp(model.discount) if model.discrete else model.discount / linear.unit
    roots = _finite_eigenvalues(*_pencil(linear, discount, model.discrete))
    if roots is None:
        return None
    growth = np.abs(roots) if model.discrete else roots.real
    ordered = linear.unit * roots[np.lexsort((-roots.imag, -growth))]
    ordered.flags.writeable = False
    return ordered, _is_saddle(linear, roots, discount, model.discrete)


def _is_saddle(linear: Linearised, roots: Array, discount: float, discrete: bool) -> bool:
    """Eigenvalues pair off as s and discount - s or, in discrete time, as z and exp(discount) / z.

    One of each pair must be stable. The stable paths must start from every nearby state, which fails if the
    controls cannot steer an unstable mode (the Hautus test). And they must be maxima: the second variation
    has one sign at all frequencies when no eigenvalue lies midway between a pair, so one frequency shows it.
    """
    growth, neutral = (np.abs(roots), 1) if discrete else (roots.real, 0)
    unstable = growth > discount + _MARGIN
    if not (unstable | (growth < neutral - _MARGIN)).all():
        return False
    midway = linear.constraints(math.sqrt(discount) if discrete else discount / 2)
    changes = _null_space(midway)
    rank = midway.shape[1] - changes.shape[1]
    if any(np.linalg.matrix_rank(linear.constraints(root), _RANK) < rank for root in roots[unstable]):
        return False
    return bool((np.linalg.eigvalsh(changes.T @ linear.curvature @ changes) <= _RANK).all())


def _with_past(model: Model, shifted: Model, z: Unknowns) -> Unknowns:
    """With the states that remember the past. Their equations are linear, so their costates do not matter."""
    values = dict(zip(model.states.names + model.controls.names, np.concatenate([z.x, z.u]), strict=True))
    past = [values[state.owner] for state in shifted.graph.spec.states[len(z.x) :]]
    density = np.pad(z.density, (0, len(shifted.paths) - len(z.density)))
    return Unknowns(np.append(z.x, past), z.u, np.pad(z.costate, (0, len(past))), density)


def _derivatives(graph: Graph) -> Batch:
    """By the states and the controls. Any delay must have no length."""
    hamiltonian, z = graph.cached(Hamiltonian), ca.vertcat(graph.x, graph.u)
    gradient = ca.gradient(graph.undelayed(hamiltonian.expr), z)
    stacked = ca.vertcat(graph.undelayed(graph.dynamics), graph.undelayed(graph.paths), gradient)
    return Batch(hamiltonian.inputs, {"slopes": ca.jacobian(stacked, z).T})


def _linearised(model: Model, z: Unknowns, sizes: Unknowns) -> Linearised | None:
    """A control on a bound stays there, and a limit binds if it has a multiplier or is an equation."""
    graph, nx, none = model.graph, len(z.x), np.empty(0)
    ahead = z.costate * (math.exp(-model.discount) if model.discrete else 1)
    late, known = np.zeros(len(model.lags)), np.zeros(graph.k.numel())
    found = graph.cached(_derivatives)(np.zeros(1), z.x, z.u, late, known, model.p, ahead, none, z.density)
    values = np.concatenate([z.x, z.u])
    size = np.abs(np.where(values == 0, np.concatenate([sizes.x, sizes.u]), values))
    free = np.concatenate([np.ones(nx, dtype=bool), model.controls.room(z.u) > 0])
    slopes = (found["slopes"].reshape(-1, len(size)) * size)[:, free]
    dynamics, limits, curvature = np.split(slopes, [nx, nx + len(model.paths)])
    dynamics, curvature = dynamics / size[:nx, None], model.sense * (curvature * size[:, None])[free]
    limits = limits[(z.density != 0) | (model.paths.lower == model.paths.upper)]
    if not all(np.isfinite(part).all() for part in (dynamics, limits, curvature)):
        return None
    unit = 1.0 if model.discrete else max(np.abs(dynamics).max(), model.discount) or 1.0
    return Linearised(dynamics / unit, _unit_rows(limits), curvature / (np.abs(curvature).max() or 1), unit)


def _pencil(linear: Linearised, discount: float, discrete: bool) -> tuple[Array, Array]:
    """E and M. In discrete time the costate in v[t] is the one in H, and `discount` is exp(discount)."""
    slopes, (nx, nz) = np.vstack([linear.dynamics, linear.limits]), linear.dynamics.shape
    M = np.block([[linear.curvature, slopes.T], [slopes, np.zeros((len(slopes), len(slopes)))]])
    E, x, costate = np.zeros_like(M), np.arange(nx), nz + np.arange(nx)
    E[costate, x] = 1
    if discrete:  # dH/dx at the next step equals exp(discount) times this costate
        E[x], M[x] = M[x], 0
        M[x, costate] = discount
    else:  # costate' = discount * costate - dH/dx
        E[x, costate] = -1
        M[x, costate] -= discount
    both = _unit_rows(np.hstack([E, M]))
    return both[:, : len(M)], both[:, len(M) :]


def _finite_eigenvalues(E: Array, M: Array) -> Array | None:
    """None if the equations leave a motion undetermined. Those that are 0 are counted, and so are exact."""
    # A change that enters no equation, such as raising one tax and lowering another, has no dynamics.
    acting = linalg.orth(np.vstack([E, M]).T, _RANK)
    E, M = _without_infinite(E @ acting, M @ acting)
    if len(E) != E.shape[1]:
        return None
    count = len(E)
    M, E = _without_infinite(M, E)
    roots = np.linalg.eigvals(np.linalg.solve(E, M)) if len(E) == E.shape[1] else None
    return None if roots is None else np.append(roots, np.zeros(count - len(E))).astype(complex)


def _without_infinite(E: Array, M: Array) -> tuple[Array, Array]:
    """Restrict v to the equations that have no derivative, until none is left.

    That differentiates dH/du = 0 as often as a singular arc needs. The QZ algorithm alone would turn such a
    multiple infinite eigenvalue into several that are only large.
    """
    while (algebraic := _null_space(E.T)).size:
        allowed, differential = _null_space(algebraic.T @ M), _null_space(algebraic.T).T
        E, M = differential @ E @ allowed, differential @ M @ allowed
    return E, M


def _null_space(matrix: Array) -> Array:
    _, strengths, vectors = np.linalg.svd(matrix)
    return np.asarray(vectors[(strengths > _RANK).sum() :].T)


def _unit_rows(matrix: Array) -> Array:
    largest = np.abs(matrix).max(axis=1, keepdims=True)
    return np.asarray(matrix / np.where(largest > 0, largest, 1))
