"""Prove that a weighted sum of expressions is concave on a convex domain, or fail to.

It rests on the composition rule of disciplined convex programming (Boyd and Vandenberghe, Convex
Optimization, 3.2.4): f(g1, ..., gn) is concave if f is, and each g is affine, or concave where f rises in it,
or convex where f falls in it. No table gives the curvature and the slopes of f. They are read from bounds on
its derivatives, and where that fails the g are written out one by one, down to the variables. A kink has no
second derivative, so it stays one of the g. Nothing that jumps in the variables is ever concave.

The domain is the box, within the limits of affine expressions, where the operands of logarithms and roots
are not negative. Those that could be must be concave, so that the domain is convex.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from ocfish.model.curvature.algebra import EVERYTHING, SUM, Algebra, Signomial, product, scaled, single, total
from ocfish.model.curvature.derivatives import MOST_FOR_MINORS, Coordinates
from ocfish.model.curvature.reading import SMOOTH, Box, SignomialForms
from ocfish.model.intervals import Interval
from ocfish.model.tape import Tape

_DIFFERENTIABLE = frozenset((SUM, ca.OP_LOG, *SMOOTH))
_MOST_ATTEMPTS = 12
"""Sets of coordinates for one function, before the last. A deep nest would otherwise cost without bound."""


@np.errstate(all="ignore")
def is_concave(expressions: Tape, box: Box, weights: Sequence[Interval]) -> bool:
    """Whether the weighted sum is shown to be concave, whatever values the weights and known symbols take."""
    try:
        forms = SignomialForms(expressions, box)
        terms = map(product, forms.rows, map(forms.algebra.known, weights))
        return _Proof(forms.algebra).of_sum(total(terms))
    except (ArithmeticError, RecursionError, np.linalg.LinAlgError):  # too large, too small or too deep
        return False


class _Proof:
    """Each method says whether something is shown to be concave."""

    def __init__(self, algebra: Algebra) -> None:
        self._algebra, self._shown = algebra, dict[tuple[int, int], bool]()

    def of_sum(self, f: Signomial) -> bool:
        """Term by term. Those that are left are taken together, then with others that may outweigh them."""
        algebra = self._algebra
        terms = [product({m: 1.0}, known) for m, known in algebra.collected(f).items()]
        for group in _connected(algebra, [term for term in terms if not algebra.is_affine(term)]):
            left, helpful = list[Signomial](), list[Signomial]()
            for term in group:
                (helpful if self._of_function(term) else left).append(term)
            if left and not any(self._of_function(total(some)) for some in self._together(left, helpful)):
                return False
        return True

    def _together(self, left: list[Signomial], concave: list[Signomial]) -> Iterator[list[Signomial]]:
        variables = self._algebra.variables(total(left))
        smooth = [term for term in concave if self._is_differentiable(term)]
        near = [term for term in smooth if self._algebra.variables(term) <= variables]
        if len(left) > 1:
            yield left
        if near:
            yield left + near
        if len(smooth) > len(near):
            yield left + smooth

    def _is_differentiable(self, f: Signomial) -> bool:
        *_, innermost = self._coordinates(self._algebra.unknown_bases(f))
        return all(self._algebra.bases[base].affine for base in innermost)

    def _of_function(self, f: Signomial, outermost: set[int] | None = None) -> bool:
        """As a function of its own bases, then of those that they are made of, and so on."""
        *outer, innermost = self._coordinates(outermost or self._algebra.unknown_bases(f))
        few = [bases for bases in outer if len(bases) <= MOST_FOR_MINORS][:_MOST_ATTEMPTS]
        return any(self._of_composition(f, bases) for bases in [*few, innermost])

    def _coordinates(self, bases: set[int]) -> Iterator[set[int]]:
        """The newest base is written out first, so none returns. One that bounds the domain stays."""
        yield bases
        while inner := [index for index in bases if self._may_be_written_out(index)]:
            last = max(inner)
            bases = bases - {last} | self._algebra.unknown_bases(self._algebra.bases[last].operands[0])
            yield bases

    def _may_be_written_out(self, index: int) -> bool:
        return self._algebra.bases[index].op in _DIFFERENTIABLE and not self._bounds_the_domain(index)

    def _bounds_the_domain(self, index: int) -> bool:
        """Whether it is not affine, and the model is defined only where it is not negative."""
        base = self._algebra.bases[index]
        return not base.affine and base.limits is not EVERYTHING

    def _of_composition(self, f: Signomial, bases: set[int]) -> bool:
        coordinates = Coordinates(self._algebra, bases)
        if not coordinates.is_smooth(f):
            return False
        gradient = coordinates.gradient(f)
        if not coordinates.is_concave(gradient):
            return False
        for base in (base for base in bases if not self._algebra.bases[base].affine):
            if self._bounds_the_domain(base) and not self._of_base(base, 1):
                return False
            slope = gradient.get(base, {})
            if coordinates.is_nonnegative(slope) and coordinates.is_nonnegative(scaled(slope, -1)):
                continue  # its weight is 0
            if not any(
                coordinates.is_nonnegative(scaled(slope, sign)) and self._of_base(base, sign)
                for sign in (1, -1)
            ):
                return False
        return True

    def _of_base(self, index: int, sign: int) -> bool:
        """Of the base times the sign."""
        if (index, sign) not in self._shown:
            op, operands = self._algebra.bases[index].op, self._algebra.bases[index].operands
            if op == ca.OP_FABS:
                shown = sign < 0 and all(self.of_sum(scaled(operands[0], side)) for side in (1, -1))
            elif op == SUM or op == (ca.OP_FMIN if sign > 0 else ca.OP_FMAX):
                shown = all(self.of_sum(scaled(operand, sign)) for operand in operands)
            elif op in _DIFFERENTIABLE:
                inner = self._algebra.unknown_bases(operands[0])
                shown = self._of_function(scaled(single(index), sign), inner)
            else:
                shown = False
            self._shown[index, sign] = shown
        return self._shown[index, sign]


def _connected(algebra: Algebra, terms: list[Signomial]) -> list[list[Signomial]]:
    """The terms in groups that share no variable."""
    groups: list[tuple[frozenset[int], list[Signomial]]] = []
    for term in terms:
        variables, members, apart = algebra.variables(term), [term], []
        for own, others in groups:
            if own.isdisjoint(variables):
                apart.append((own, others))
            else:
                variables, members = variables | own, others + members
        groups = [*apart, (variables, members)]
    return [members for _, members in groups]
