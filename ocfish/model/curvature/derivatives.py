"""A signomial as a function of some of its bases: its derivatives, and what their signs are shown to be."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.model.curvature.algebra import (
    ROUNDING,
    SUM,
    Algebra,
    Monomial,
    Ranges,
    Signomial,
    bases_of,
    difference,
    least_powers,
    number,
    product,
    raised,
    scaled,
    single,
    substituted,
    total,
)
from ocfish.model.intervals import Interval, enclose

MOST_FOR_MINORS = 3
"""The principal minors of a larger matrix are too many, and too long."""
_MOST_PARTS = 256
"""A box is cut into so many parts, on which intervals overestimate less."""
_MOST_VALUES = 200_000
"""The parts of a box times the ranges of time."""
_DERIVATIVES = {
    ca.OP_SIN: (1, ca.OP_COS),
    ca.OP_COS: (-1, ca.OP_SIN),
    ca.OP_SINH: (1, ca.OP_COSH),
    ca.OP_COSH: (1, ca.OP_SINH),
}

Matrix = dict[int, dict[int, Signomial]]
"""The entries that are not 0, by row and column."""

_MOST_OPERATIONS = 1e9
"""For the eigenvalue problems of one matrix, each of which costs the cube of its size."""
_MOST_GROUPS = 256
"""Successive ranges of time share a bound, in at most so many groups."""
_MOST_MONOMIALS = 20
"""For each row. Each is bounded alone, so with more the bound is too weak to be worth its cost."""


class Coordinates:
    """Bases that count as independent, each over its range. The bases made of them are their functions."""

    def __init__(self, algebra: Algebra, bases: set[int]) -> None:
        self._algebra, self._bases = algebra, bases
        self._gradients = {base: {base: number(1)} for base in bases}

    def is_smooth(self, f: Signomial, under_log: bool = False) -> bool:
        """Whether no pole or root of f lies inside the domain. Those on its boundary do no harm."""
        for base, exponent in {pair for monomial in f for pair in monomial}:
            own, rooted = self._algebra.bases[base], not exponent.is_integer()
            if rooted and not np.all(self._algebra.ranges.of_base(base).lower >= 0):
                return False
            if own.variables and (rooted or under_log or exponent < 0) and not self._keeps_its_sign(base):
                return False
            if base not in self._bases and not all(self._has_smooth(own.op, g) for g in own.operands):
                return False
        return True

    def _has_smooth(self, op: int, operand: Signomial) -> bool:
        if op == ca.OP_LOG and not np.all(self._algebra.ranges.of(operand).lower >= 0):
            return False
        return self.is_smooth(operand, op == ca.OP_LOG)

    def _keeps_its_sign(self, index: int) -> bool:
        """Whether a base is 0 on the boundary at most, or else all over. x**2 is not, around x = 0."""
        base, ranges = self._algebra.bases[index], self._algebra.ranges
        values = ranges.of_base(index)
        if not np.any(values.holds(0)) or base.op == ca.OP_EXP:
            return True
        if np.any((values.lower < 0) & (values.upper > 0)):
            return False
        if index in self._bases or base.affine:
            return True
        if base.op != SUM:
            return False
        terms = [ranges.of({monomial: c}) for monomial, c in base.operands[0].items()]
        alike = all(np.all(t.lower >= 0) for t in terms) or all(np.all(t.upper <= 0) for t in terms)
        return alike and all(map(self._keeps_its_sign, self._algebra.unknown_bases(base.operands[0])))

    def gradient(self, f: Signomial) -> dict[int, Signomial]:
        """The partial derivatives that are not 0."""
        parts = defaultdict(list)
        for monomial, coefficient in f.items():
            for base, exponent in monomial:
                if inner := self._gradient_of(base):
                    outer = product({monomial: coefficient}, scaled(single(base, -1.0), exponent))
                    for coordinate, slope in inner.items():
                        parts[coordinate].append(product(outer, slope))
        return {coordinate: slope for coordinate, terms in parts.items() if (slope := total(terms))}

    def _gradient_of(self, index: int) -> dict[int, Signomial]:
        if not self._algebra.bases[index].variables:
            return {}
        if index not in self._gradients:
            outer, inner = self._slope(index), self.gradient(self._algebra.bases[index].operands[0])
            self._gradients[index] = {i: product(outer, slope) for i, slope in inner.items()}
        return self._gradients[index]

    def _slope(self, index: int) -> Signomial:
        """The derivative of a base in its operand."""
        op, (operand,) = self._algebra.bases[index].op, self._algebra.bases[index].operands
        if op == SUM:
            return number(1)
        if op == ca.OP_EXP:
            return single(index)
        if op == ca.OP_LOG:
            return raised(operand, -1)
        if op == ca.OP_TANH:
            return difference(number(1), single(index, 2.0))
        if op == ca.OP_ATAN:
            square = product(operand, operand)
            return raised(self._algebra.applied(SUM, total([number(1), square]), apart=True), -1)
        sign, derivative = _DERIVATIVES[op]
        return scaled(self._algebra.applied(derivative, operand, apart=True), sign)

    def is_nonnegative(self, f: Signomial) -> bool:
        """By interval arithmetic on each form of f, over the whole box and then over its parts."""
        shown, forms = np.zeros((), bool), []
        for factor, rest in self._factored(f):
            forms.append((factor, rest))
            if np.all(shown := shown | _nonnegative(self._algebra.ranges, factor, rest)):
                return True
        if parts := self._parts(f, np.size(shown)):
            for factor, rest in forms:
                shown = shown | _nonnegative(parts, factor, rest)
        return bool(np.all(shown))

    def _factored(self, f: Signomial) -> Iterator[tuple[Signomial, Signomial]]:
        """f as a factor times the rest: over a common denominator, with ever more sums multiplied out."""
        bases, factor = self._algebra.bases, number(1)
        yield factor, f
        while len(f) > 1 or bases_of(f):
            common = {tuple(pair for pair in least_powers(f) if bases[pair[0]].variables or pair[1] > 0): 1.0}
            if () not in common:
                factor, f = product(factor, common), product(f, raised(common, -1))
                yield factor, f
            whole = {base for m in f for base, exponent in m if exponent > 0 and exponent.is_integer()}
            if not (sums := [base for base in whole - self._bases if bases[base].op == SUM]):
                return
            yield factor, (f := substituted(f, max(sums), bases[max(sums)].operands[0]))

    def _independent(self, f: Signomial) -> set[int]:
        """The coordinates and the known quantities on which f depends."""
        found, seen, waiting = set(), set(), bases_of(f)
        while waiting:
            seen.add(base := waiting.pop())
            if base in self._bases or not (operands := self._algebra.bases[base].operands):
                found.add(base)
            else:
                waiting |= set().union(*map(bases_of, operands)) - seen
        return found

    def _parts(self, f: Signomial, times: int) -> Ranges | None:
        """With each bounded range that f depends on cut evenly. The parts lie along the first axis."""
        whole = {base: self._algebra.ranges.of_base(base) for base in sorted(self._independent(f))}
        bounded = [base for base, (lower, upper, _) in whole.items() if np.all(np.isfinite(upper - lower))]
        cuts = int(min(_MOST_PARTS, _MOST_VALUES / times) ** (1 / len(bounded))) if bounded else 1
        if cuts < 2:
            return None
        for base, place in zip(bounded, np.indices([cuts] * len(bounded)), strict=True):
            shares = (place.reshape(-1, 1) + end for end in (0, 1))
            lower, upper, _ = whole[base]
            whole[base] = Interval(*(lower * (1 - s / cuts) + upper * (s / cuts) for s in shares))
        return Ranges(self._algebra, whole)

    def is_concave(self, gradient: dict[int, Signomial]) -> bool:
        """Whether the derivative of this gradient is negative semidefinite all over the domain."""
        matrix = {i: row for i, slope in gradient.items() if (row := self.gradient(scaled(slope, -1)))}
        if any(i not in row or not row.keys() <= matrix.keys() for i, row in matrix.items()):
            return False
        if len(matrix) <= MOST_FOR_MINORS:
            chosen = (rows for size in range(len(matrix)) for rows in combinations(matrix, size + 1))
            return all(self.is_nonnegative(_minor(matrix, rows, rows)) for rows in chosen)
        if has_semidefinite_bound(self._algebra, matrix):
            return True
        # In the Hessian of a product of powers, z[i] * H[i, j] * z[j] is that product times a constant.
        congruent = {
            i: {j: product(entry, product(single(i), single(j))) for j, entry in row.items()}
            for i, row in matrix.items()
        }
        return has_semidefinite_bound(self._algebra, congruent)


def _nonnegative(ranges: Ranges, factor: Signomial, rest: Signomial) -> Array:
    """Only the signs are multiplied, since a product of the values could underflow to 0."""
    signs = (enclose(ca.OP_SIGN, ranges.of(f)) for f in (factor, rest))
    return enclose(ca.OP_MUL, *signs).lower >= 0


def _minor(matrix: Matrix, rows: tuple[int, ...], columns: tuple[int, ...]) -> Signomial:
    """By Laplace's expansion along the first row."""
    if not rows:
        return number(1)
    return total(
        product(
            scaled(matrix[rows[0]][j], (-1) ** k), _minor(matrix, rows[1:], columns[:k] + columns[k + 1 :])
        )
        for k, j in enumerate(columns)
        if j in matrix[rows[0]]
    )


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
