"""The program of `nlp` for a small mesh, with its derivatives assembled by NumPy as dense matrices.

CasADi then only evaluates the nodes, and no graph is built for the mesh.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.direct.nlp import Block
from ocfish.direct.sparse import Entries, Sparse
from ocfish.model.batch import Bound


class _Term:
    """The part of one block: B F(S w + c), with the objective as a last row of B."""

    def __init__(self, block: Block, rows: int, unknowns: int) -> None:
        node, count, payoff = block.node, block.count, block.objective.entries
        self.gather, self.scatter = block.gather, block.scatter.joined((0 * payoff[0] + rows, *payoff[::2]))
        self.offset, self.varying = np.zeros((2, count * node.width))
        self.data, self.weights = np.zeros(count * node.data), np.zeros(count * node.height)
        self.constants = np.zeros((count, node.value.numel_in(2)))
        inputs = [self.varying, self.data, self.constants]
        self.value, self.jacobian = (Bound(f.map(count), inputs) for f in (node.value, node.jacobian))
        self.hessian = Bound(node.hessian.map(count), [*inputs, self.weights])
        row, output, share = self.scatter.entries
        gather = self.gather.entries
        self.to_jacobian = _product((output, row, share), node.jacobian, count, gather, unknowns)
        self.to_hessian = _product(gather, node.hessian, count, gather, unknowns)


class DenseProgram:
    def __init__(self, blocks: list[Block], linear: Sparse, rows: int, unknowns: int) -> None:
        self._terms = [_Term(block, rows, unknowns) for block in blocks]
        i, j, values = linear.entries
        self._linear = np.bincount(i * unknowns + j, values, (rows + 1) * unknowns).reshape(-1, unknowns)

    def give(self, given: Array) -> None:
        """Set the program's parameter."""
        start = self._terms[0].constants.shape[1]
        for term in self._terms:
            term.constants[:] = given[: term.constants.shape[1]]
            for part in (term.offset, term.data):
                part[:], start = given[start : start + len(part)], start + len(part)

    def values(self, w: Array) -> Array:
        """The constraints and then the objective. The derivatives are taken at the last such point."""
        found = self._linear @ w
        for term in self._terms:
            np.add(term.gather.dot(w, len(term.offset)), term.offset, out=term.varying)
            found += term.scatter.dot(term.value(), len(found))
        return found

    def jacobian(self) -> Array:
        """Of the constraints and then the objective."""
        found = self._linear
        for term in self._terms:
            found = found + _assembled(term.to_jacobian, term.jacobian(), found.shape)
        return found

    def hessian(self, weights: Array) -> Array:
        """Of the constraints and then the objective, summed with these weights."""
        size, parts = self._linear.shape[1], []
        for term in self._terms:
            term.weights[:] = term.scatter.transposed_dot(weights, len(term.weights))
            parts.append(_assembled(term.to_hessian, term.hessian(), (size, size)))
        return sum(parts[1:], parts[0])


def _product(left: Entries, function: ca.Function, count: int, right: Entries, width: int) -> Entries:
    """The matrix that takes the nonzeros of M = diag(F, ..., F) to left' M right, row after row."""
    pattern, node = function.sparsity_out(0), np.arange(count)[:, None]
    rows, columns = (np.array(index, dtype=int) for index in pattern.get_triplet())
    nonzero, i = _matches((node * pattern.size1() + rows).ravel(), left[0])
    pair, j = _matches((node * pattern.size2() + columns).ravel()[nonzero], right[0])
    i = i[pair]
    return left[1][i] * width + right[1][j], nonzero[pair], left[2][i] * right[2][j]


def _matches(wanted: Array, keys: Array) -> tuple[Array, Array]:
    """All pairs of indices at which the two are equal."""
    order = keys.argsort(kind="stable")
    first, stop = (keys[order].searchsorted(wanted, side) for side in ("left", "right"))
    index = np.arange(len(wanted)).repeat(counts := stop - first)
    return index, order[np.arange(len(index)) + (stop - counts.cumsum())[index]]


def _assembled(product: Entries, nonzeros: Array, shape: tuple[int, ...]) -> Array:
    places, sources, factors = product
    sums = np.bincount(places, factors * nonzeros[sources], shape[0] * shape[1])
    return sums.astype(float, copy=False).reshape(shape)
