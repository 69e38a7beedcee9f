"""Show that a large symmetric matrix of signomials is semidefinite, by the eigenvalues of a bound."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ocfish.arrays import Array
from ocfish.model.curvature.algebra import Algebra
from ocfish.model.curvature.signomials import ROUNDING, Monomial, Signomial

Matrix = dict[int, dict[int, Signomial]]
"""The entries that are not 0, by row and column."""

_MOST_OPERATIONS = 1e9
"""For the eigenvalue problems of one matrix, each of which costs the cube of its size."""
_MOST_GROUPS = 256
"""Successive ranges of time share a bound, in at most so many groups."""
_MOST_MONOMIALS = 20
"""For each row. Each is bounded alone, so with more the bound is too weak to be worth its cost."""


def has_semidefinite_bound(algebra: Algebra, matrix: Matrix) -> bool:
    """Whether a constant matrix below this one, in Loewner's order, is positive semidefinite at each time.

    The matrix is a sum of monomials m times constant matrices M. With M = P - N, both positive semidefinite,
    m * M is at least min(m) * P - max(m) * N. All are scaled to a unit diagonal first, to remove the units.
    """
    place, size = {base: k for k, base in enumerate(matrix)}, len(matrix)
    diagonal = np.array([np.max(algebra.ranges.of(matrix[i][i]).lower) for i in matrix])
    scale = 1 / np.sqrt(np.where((diagonal > 0) & (diagonal < np.inf), diagonal, 1))
    entries: dict[Monomial, list[tuple[int, int, float]]] = defaultdict(list)
    for i, row in matrix.items():
        for j, entry in row.items():
            for monomial, coefficient in entry.items():
                entries[monomial].append((place[i], place[j], coefficient))
    if len(entries) > _MOST_MONOMIALS * size:
        return False
    parts = []
    for monomial, triplets in entries.items():
        rows, columns, coefficients = map(np.array, zip(*triplets, strict=True))
        support, lowest, highest = np.unique(rows), *algebra.ranges.of_monomial(monomial)[:2]
        block = np.zeros((len(support), len(support)))
        block[support.searchsorted(rows), support.searchsorted(columns)] = coefficients
        for part, weight in zip(_split(block, scale[support]), (lowest, -highest), strict=True):
            if part.any():
                parts.append((np.ix_(support, support), part, np.atleast_1d(weight)))
    weights = np.column_stack(np.broadcast_arrays(*(weight for *_, weight in parts)))
    if not np.isfinite(weights).all():
        return False

    def holds(at: Array) -> bool:
        bound = np.zeros((size, size))
        for (where, part, _), weight in zip(parts, at, strict=True):
            bound[where] += weight * part
        own = np.sqrt(np.abs(np.diag(bound)))
        if (bound[own == 0] != 0).any():
            return False
        own[own == 0] = 1
        return bool(np.linalg.eigvalsh(bound / own / own[:, None])[0] >= -ROUNDING * size)

    if holds(weights.min(axis=0)):
        return True
    groups = np.array_split(weights, min(len(weights), max(int(_MOST_OPERATIONS / size**3), 1), _MOST_GROUPS))
    return all(holds(group.min(axis=0)) for group in groups)


def _split(block: Array, scale: Array) -> tuple[Array, Array]:
    """P and N. A matrix that is semidefinite but for rounding, with a unit diagonal, is one of them."""
    if (own := np.sqrt(np.abs(np.diag(block)))).all():
        values = np.linalg.eigvalsh(block / own / own[:, None])
        if values[0] >= -ROUNDING * len(block):
            return block, 0 * block
        if values[-1] <= ROUNDING * len(block):
            return 0 * block, -block
    values, vectors = np.linalg.eigh(block * scale * scale[:, None])
    vectors /= scale[:, None]
    return (vectors * np.maximum(values, 0)) @ vectors.T, (vectors * np.maximum(-values, 0)) @ vectors.T
