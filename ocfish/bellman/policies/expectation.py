"""Expectations over the shocks, after one step from many states under given controls.

Each shock has quadrature rules of rising level. The first levels are Gauss rules, which suit a smooth value
function. They converge slowly across a kink, so the later ones are evenly spaced. A shock at whose values the
model changes branch has its range cut there.

Shocks that move a single state are integrated axis by axis, so that three of them cost their sum of nodes
and not the product. Only those that several states share are summed over at the end.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from ocfish.arrays import Array
from ocfish.bellman.policies.transition_model import TAIL, TransitionModel
from ocfish.model import Graph, Model
from ocfish.model.breaks import branch_changes, branch_tests
from ocfish.model.expressions import used
from ocfish.model.graph import column
from ocfish.model.tape import Broadcast
from ocfish.numerics.polynomials import gauss
from ocfish.results.panels import Axis, Table, stencils

_GAUSS = (3, 5, 9)
"""Nodes at the first levels."""
EVEN = len(_GAUSS)
"""The first level whose nodes cover the whole range."""
HIGHEST = EVEN + 7
"""About 3,500 nodes."""
_SPACING = 0.6
"""The spacing of the nodes of a normal shock at level `EVEN`, in standard deviations."""
_WIDENING = 0.25
"""Each later level goes this much further into the tails."""
_PANELS = 6
"""The composite Gauss-Legendre rule has so many intervals at level `EVEN`."""
_PANEL_NODES = 4
"""It has so many nodes in each."""

_MOST_DENSE = 1500
"""Up to this many nodes, factorising a dense matrix is quicker than GMRES."""
_KRYLOV = 80
"""GMRES restarts after so many iterations."""
_RESTARTS = 10
"""It restarts at most so many times."""
_ACCURACY = 1e-13
"""It stops at this relative residual, which is near rounding error."""
_BANDED = 8
"""With so few entries in a row, as for one state, a sparse factorisation fills in little."""
_CHUNK = 1_000_000
"""Entries of an intermediate array, which bounds the memory."""


class QuadratureRule(NamedTuple):
    nodes: Array
    weights: Array


class Quadrature:
    """The rules of one model at one time."""

    def __init__(self, model: Model, t: float) -> None:
        self._ends = list(zip(model.shocks.lower.tolist(), model.shocks.upper.tolist(), strict=True))
        self._breaks = [_breaks(model, t, i) for i in range(len(self._ends))]

    def rules(self, levels: tuple[int, ...]) -> list[QuadratureRule]:
        return [_rule(*given) for given in zip(self._ends, self._breaks, levels, strict=True)]


@cache
def _rule(ends: tuple[float, float], breaks: tuple[float, ...], level: int) -> QuadratureRule:
    normal, finer = ends[1] == np.inf, max(level - EVEN, 0)
    if normal and not breaks and level < EVEN:
        nodes, weights = hermegauss(_GAUSS[level])
    elif normal and not breaks:
        count = int((TAIL + _WIDENING * finer) / (_SPACING / 2**finer))
        nodes = _SPACING / 2**finer * np.arange(-count, count + 1)
        weights = np.exp(-(nodes**2) / 2)
    else:
        low, high = (-TAIL - _WIDENING * finer, TAIL + _WIDENING * finer) if normal else ends
        single = level < EVEN and not normal
        edges = np.union1d(np.linspace(low, high, 2 if single else _PANELS * 2**finer + 1), breaks)
        points, shares = gauss(_GAUSS[level] if single else _PANEL_NODES)
        widths = np.diff(edges)[:, None]
        nodes, weights = (edges[:-1, None] + widths * points).ravel(), (widths * shares).ravel()
        if low == high:
            nodes, weights = np.array([low]), np.ones(1)
        weights = weights * np.exp(-(nodes**2) / 2) if normal else weights
    return QuadratureRule(nodes, weights / weights.sum())


def _breaks(model: Model, t: float, index: int) -> tuple[float, ...]:
    """The values of a shock at which an expression of it alone jumps or bends."""
    graph = model.graph
    shock, known = graph.w[index], ca.vertcat(graph.t, graph.k, graph.p)
    tests = [e for e in graph.cached(_tests) if used(e) - used(known) == used(shock)]
    if not tests:
        return ()
    branches = Broadcast(ca.vertcat(known, shock), column(tests))
    given = [t, *model.known(np.array([t]))[0], *model.p]
    low, high = model.shocks.lower[index], model.shocks.upper[index]
    ends = (-TAIL, TAIL) if high == np.inf else (low, high)
    return tuple(branch_changes(lambda e: np.column_stack(branches([*given, e])), *ends).tolist())


def _tests(graph: Graph) -> list[ca.SX]:
    return branch_tests(graph.instant)


def shock_users(graph: Graph) -> Array:
    """Which shocks each state's dynamics hold: shape (states, shocks)."""
    shocks = [shock.symbol.element_hash() for shock in graph.spec.shocks]
    found = [[key in used(graph.dynamics[i]) for key in shocks] for i in range(graph.x.numel())]
    return np.array(found, dtype=bool).reshape(graph.x.numel(), len(shocks))


class Transition:
    """`following[i]` is state i after the step: shape (points, nodes of shared shocks, nodes of its own)."""

    def __init__(
        self, process: TransitionModel, t: float, x: Array, u: Array, rules: Sequence[QuadratureRule]
    ) -> None:
        self._process, self._rules, self.count = process, rules, len(x)
        k, d = len(rules), x.shape[1]
        shocks = [rule.nodes.reshape(-1, *(1,) * (k - 1 - j)) for j, rule in enumerate(rules)]
        states, controls = (part.T.reshape(-1, len(x), *(1,) * k) for part in (x, u))
        payoff, *self._raw = process.step(t, states, controls, shocks)[: 1 + d]
        self.payoff = self._mean(payoff)
        users = process.model.graph.cached(shock_users)
        shared = np.flatnonzero(users.sum(axis=0) > 1).tolist()
        self.shared, self.following, self.own = self._weights(shared), [], []
        for state, uses in zip(self._raw, users, strict=True):
            own = [j for j in np.flatnonzero(uses).tolist() if j not in shared]
            shape = [len(rule.nodes) if j in shared + own else 1 for j, rule in enumerate(rules)]
            order = shared + own + [j for j in range(k) if j not in shared + own]
            full = state if np.shape(state) == (len(x), *shape) else np.broadcast_to(state, (len(x), *shape))
            full = full.transpose(0, *(j + 1 for j in order))
            self.following.append(full.reshape(len(x), len(self.shared), -1))
            self.own.append(self._weights(own))

    def _weights(self, shocks: list[int]) -> Array:
        return reduce(np.multiply.outer, [self._rules[j].weights for j in shocks], np.ones(1)).ravel()

    def _mean(self, values: Any) -> Array:
        values = np.asarray(values)
        values = values.reshape((1,) * (1 + len(self._rules) - values.ndim) + values.shape)
        for rule in reversed(self._rules):
            values = values @ rule.weights if values.shape[-1] > 1 else values[..., 0]
        return np.asarray(values + np.zeros(self.count))

    def final(self) -> Array:
        """The expected terminal payoff."""
        return self._mean(self._process.final(self._raw))

    def expected(self, table: Table) -> Array:
        if len(table.axes) == 1:
            return table.along(self.following[0].ravel()).reshape(self.count, -1) @ self.own[0]
        if self.has_own_shocks:
            return Kernel(self, table.axes).apply(table.values)[:, 0]
        return table(self.points()).reshape(self.count, -1) @ self.shared

    @property
    def has_own_shocks(self) -> bool:
        return any(len(weights) > 1 for weights in self.own)

    def points(self) -> Array:
        return np.column_stack([state.ravel() for state in self.following])


class Kernel:
    """The linear map from a function's values on the nodes of `axes` to its expectations after a step."""

    def __init__(self, transition: Transition, axes: Sequence[Axis]) -> None:
        self._count, self._shared = transition.count, transition.shared
        self._size = math.prod(map(len, axes))
        self._factors: list[Array] = []
        self._matrix: Any = None
        if transition.has_own_shocks:
            parts = zip(axes, transition.following, transition.own, strict=True)
            self._factors = [_expected_basis(*part) for part in parts]
            if len(axes) == 1:
                self._matrix = self._factors[0]
        else:
            nodes, weights = stencils(axes, transition.points())
            weights = weights.reshape(self._count, len(self._shared), -1) * self._shared[:, None]
            starts = np.arange(self._count + 1) * weights[0].size
            shape = self._count, self._size
            self._matrix = sparse.csr_array((weights.ravel(), nodes.ravel(), starts), shape)

    def _chunks(self) -> list[slice]:
        step = max(_CHUNK * self._factors[0].shape[1] // self._size, 1)
        return [slice(start, start + step) for start in range(0, len(self._factors[0]), step)]

    def apply(self, values: Array) -> Array:
        """For nodal values of shape (nodes, columns)."""
        if self._matrix is not None:
            return np.asarray(self._matrix @ values)
        first, *others = self._factors
        found = np.empty((len(first), values.shape[1]))
        for chunk in self._chunks():
            partial = first[chunk] @ values.reshape(first.shape[1], -1)
            for factor in others:
                partial = factor[chunk, None] @ partial.reshape(len(partial), factor.shape[1], -1)
            found[chunk] = partial[:, 0]
        return self._shared @ found.reshape(self._count, len(self._shared), -1)

    def spread(self, mass: Array) -> Array:
        """The transpose: where on the nodes these masses at the points go."""
        if self._matrix is not None:
            return np.asarray(self._matrix.T @ mass)
        first, *others = self._factors
        mass = (mass[:, None] * self._shared[:, None]).reshape(len(first), -1)
        found = np.zeros((first.shape[1], self._size // first.shape[1] * mass.shape[1]))
        for chunk in self._chunks():
            found += first[chunk].T @ _row_products([*(factor[chunk] for factor in others), mass[chunk]])
        return found.reshape(self._size, -1)

    def discounted_sum(self, factor: float, terms: Array, scale: Array, transpose: bool = False) -> Array:
        """The solution of v = terms + factor K v, whose rows are about as large as `scale`."""
        size, scale, matrix = self._size, scale[:, None], self._matrix
        certain = sparse.issparse(matrix) and len(self._shared) == 1
        if certain and (size <= _MOST_DENSE or matrix.nnz <= _BANDED * size):
            system = splu(sparse.csc_array(sparse.eye_array(size) - factor * matrix))
            return np.asarray(system.solve(terms, "T" if transpose else "N"))
        if size <= _MOST_DENSE:
            if matrix is None:
                matrix = self._shared @ _row_products(self._factors).reshape(size, len(self._shared), -1)
            matrix = matrix.toarray() if sparse.issparse(matrix) else matrix
            system = np.eye(size) - factor * (matrix.T if transpose else matrix) * (scale.T / scale)
            factors = linalg.lu_factor(system, check_finite=False)
            return np.asarray(linalg.lu_solve(factors, terms / scale, check_finite=False) * scale)
        kernel = self.spread if transpose else self.apply
        system = LinearOperator(
            (size, size), lambda v: v - factor * (kernel(v[:, None] * scale) / scale)[:, 0], dtype=float
        )
        options = {"rtol": _ACCURACY, "restart": _KRYLOV, "maxiter": _RESTARTS}
        return np.column_stack([gmres(system, column, **options)[0] for column in (terms / scale).T]) * scale


def _expected_basis(axis: Axis, following: Array, weights: Array) -> Array:
    """The mean of each nodal basis function over a state's own shocks: shape (points * shared, nodes)."""
    following = following.reshape(-1, len(weights))
    found, step = np.empty((len(following), len(axis))), max(_CHUNK // (len(weights) * (axis.degree + 1)), 1)
    for start in range(0, len(following), step):
        part = following[start : start + step]
        first, basis = axis.basis(part.ravel())
        basis = basis.reshape(len(part), len(weights), -1)
        if len(axis) == axis.degree + 1:
            found[start : start + step] = weights @ basis
            continue
        first = first.reshape(part.shape) + len(axis) * np.arange(len(part))[:, None]
        cells = (first[:, :, None] + np.arange(axis.degree + 1)).ravel()
        sums = np.bincount(cells, (basis * weights[:, None]).ravel(), len(part) * len(axis))
        found[start : start + step] = sums.reshape(len(part), -1)
    return found


def _row_products(factors: Sequence[Array]) -> Array:
    """The Kronecker product, row by row."""
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), factors)
