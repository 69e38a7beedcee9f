"""One step from many states under given controls, and expectations of tabulated functions after it.

Shocks that move a single state are integrated axis by axis, so that three of them cost their sum of nodes
and not the product. Only those that several states share are summed over at the end.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from ocfish.arrays import Array
from ocfish.bellman.policies.law import Law
from ocfish.bellman.policies.quadrature import Rule
from ocfish.model import Graph
from ocfish.model.expressions import used
from ocfish.results.panels import Axis, Table, stencils

_MOST_DENSE = 1500
"""Up to this many nodes, factorising a dense matrix is quicker than GMRES."""
_KRYLOV, _RESTARTS, _ACCURACY = 80, 10, 1e-13
_CHUNK = 1_000_000
"""Entries of an intermediate array, which bounds the memory."""


def shock_users(graph: Graph) -> Array:
    """Which shocks each state's dynamics hold: shape (states, shocks)."""
    shocks = [shock.symbol.element_hash() for shock in graph.spec.shocks]
    found = [[key in used(graph.dynamics[i]) for key in shocks] for i in range(graph.x.numel())]
    return np.array(found, dtype=bool).reshape(graph.x.numel(), len(shocks))


class Transition:
    """`following[i]` is state i after the step: shape (points, nodes of shared shocks, nodes of its own)."""

    def __init__(self, law: Law, t: float, x: Array, u: Array, rules: Sequence[Rule]) -> None:
        self._law, self._rules, self.count = law, rules, len(x)
        k, d = len(rules), x.shape[1]
        shocks = [rule.nodes.reshape(-1, *(1,) * (k - 1 - j)) for j, rule in enumerate(rules)]
        states, controls = (part.T.reshape(-1, len(x), *(1,) * k) for part in (x, u))
        payoff, *self._raw = law.step(t, states, controls, shocks)[: 1 + d]
        self.payoff = self._mean(payoff)
        users = law.model.graph.cached(shock_users)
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
        return self._mean(self._law.final(self._raw))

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
            self._matrix = sparse.csr_array(
                (weights.ravel(), nodes.ravel(), starts), (self._count, self._size)
            )

    def _pieces(self) -> list[slice]:
        step = max(_CHUNK * self._factors[0].shape[1] // self._size, 1)
        return [slice(start, start + step) for start in range(0, len(self._factors[0]), step)]

    def apply(self, values: Array) -> Array:
        """For nodal values of shape (nodes, columns)."""
        if self._matrix is not None:
            return np.asarray(self._matrix @ values)
        first, *others = self._factors
        found = np.empty((len(first), values.shape[1]))
        for piece in self._pieces():
            partial = first[piece] @ values.reshape(first.shape[1], -1)
            for factor in others:
                partial = factor[piece, None] @ partial.reshape(len(partial), factor.shape[1], -1)
            found[piece] = partial[:, 0]
        return self._shared @ found.reshape(self._count, len(self._shared), -1)

    def spread(self, mass: Array) -> Array:
        """The transpose: where on the nodes these masses at the points go."""
        if self._matrix is not None:
            return np.asarray(self._matrix.T @ mass)
        first, *others = self._factors
        mass = (mass[:, None] * self._shared[:, None]).reshape(len(first), -1)
        found = np.zeros((first.shape[1], self._size // first.shape[1] * mass.shape[1]))
        for piece in self._pieces():
            found += first[piece].T @ _row_products([*(factor[piece] for factor in others), mass[piece]])
        return found.reshape(self._size, -1)

    def discounted_sum(self, factor: float, terms: Array, scale: Array, transpose: bool = False) -> Array:
        """The solution of v = terms + factor K v, whose rows are about as large as `scale`."""
        size, scale, matrix = self._size, scale[:, None], self._matrix
        if sparse.issparse(matrix) and len(self._shared) == 1 and (size <= _MOST_DENSE or self._banded):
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

    @property
    def _banded(self) -> bool:
        """With so few entries in a row, as for one state, a sparse factorisation fills in little."""
        return self._matrix is not None and self._matrix.nnz <= 8 * self._size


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
