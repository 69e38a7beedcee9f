"""Riccati's recursion with dense blocks, as a frontal elimination. With many states it beats a sparse LU.

The symmetric system is eliminated block by block. The front is the Schur complement on the variables that
the eliminated ones touch; without delays, that is the Hessian of the value function.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ocfish.arrays import Array
from ocfish.sweep.sparse import Matrix

Solve = Callable[[Array], Array]
DIAGONAL, DYNAMICS, DECISIONS = range(3)
"""The kinds of block: uncoupled variables; states and then their costates; any other symmetric block."""


def factorise(system: Matrix, bounds: Array, kinds: Array) -> tuple[Solve, int]:
    """A solver, and the number of negative eigenvalues outside the blocks of the dynamics.

    Block i spans `bounds[i]` to `bounds[i + 1]`. Diagonal blocks come first.
    """
    steps: list[tuple[slice, Array | slice, Solve, Matrix]] = []
    negative, offset, rest = 0, 0, system.T  # by symmetry, the same matrix stored by rows
    front, schur, place = np.empty(0, dtype=int), np.empty((0, 0)), np.empty(system.shape[0], dtype=int)
    for (start, stop), kind in zip(pairwise(bounds.tolist()), kinds.tolist(), strict=True):
        count = stop - start
        if kind == DIAGONAL:
            pivots, coupling = rest.diagonal()[:count], rest[:count, count:]
            gain = coupling.multiply(1 / pivots[:, None]).tocsr()
            rest, offset = rest[count:, count:] - coupling.T @ gain, stop
            steps.append((slice(start, stop), slice(stop, None), (1 / pivots).__mul__, gain))
            negative += int(np.count_nonzero(~(pivots > 0)))
            continue
        pointers = rest.indptr[start - offset : stop - offset + 1]
        rows = np.arange(count).repeat(np.diff(pointers))
        columns, values = (
            rest.indices[pointers[0] : pointers[-1]] + offset,
            rest.data[pointers[0] : pointers[-1]],
        )
        ahead = columns >= start
        involved = np.unique(np.concatenate([np.arange(start, stop), front, columns[columns >= stop]]))
        place[involved] = np.arange(len(involved))
        if len(involved) == len(front):
            block = schur
        else:
            block = np.zeros((len(involved), len(involved)))
            block[np.ix_(place[front], place[front])] = schur
        block[rows[ahead], place[columns[ahead]]] += values[ahead]
        solve, more = (
            _dynamics(block[:count, :count]) if kind == DYNAMICS else _symmetric(block[:count, :count])
        )
        coupling = block[:count, count:]
        gain = solve(coupling)
        front, schur = involved[count:], block[count:, count:] - coupling.T @ gain
        schur = (schur + schur.T) / 2
        steps.append((slice(start, stop), front, solve, gain))
        negative += more

    def substitute(right: Array) -> Array:
        found = right.copy()
        for own, others, solve, gain in steps:
            found[others] -= found[own] @ gain
            found[own] = solve(found[own])
        for own, others, _, gain in reversed(steps):
            found[own] -= gain @ found[others]
        return found

    return substitute, negative


def _dynamics(block: Array) -> tuple[Solve, int]:
    """The block is [[H, A'], [A, 0]], so only the Jacobian A of the state equations needs an inverse."""
    from scipy.linalg.lapack import dgetrf, dgetri

    half = len(block) // 2
    hessian, inverse = (
        block[:half, :half].copy(),
        dgetri(*dgetrf(block[half:, :half])[:2], lwork=64 * half)[0],
    )

    def solve(right: Array) -> Array:
        states = inverse @ right[half:]
        return np.concatenate([states, inverse.T @ (right[:half] - hessian @ states)])

    return solve, 0


def _symmetric(block: Array) -> tuple[Solve, int]:
    """By Cholesky's method, or Bunch and Kaufman's, whose 2 by 2 pivots have an eigenvalue of each sign."""
    from scipy.linalg.lapack import dpotrf, dpotrs, dsytrf, dsytrs

    cholesky, failed = dpotrf(block)
    if not failed:
        return lambda right: dpotrs(cholesky, right)[0] if right.size else right, 0
    factors, swaps, _ = dsytrf(block)
    negative = np.count_nonzero(~(factors.diagonal()[swaps > 0] > 0)) + np.count_nonzero(swaps < 0) // 2
    return lambda right: dsytrs(factors, swaps, right)[0] if right.size else right, int(negative)
