"""Whether two formulas are one function, judged at many points and to the precision of their constants."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import sympy as sp
from sympy import Expr, Symbol

from ocfish.symbolic.algebra import call, symbols_in
from ocfish.symbolic.sampling import Sampler, Values, thresholds
from ocfish.symbolic.values import Estimate, Program, precise

_FIRST = 4
"""Points that show most wrong formulas at once."""
_POINTS = 60
_OPERATIONS = 40_000
"""In one round. Long formulas, or many, get fewer points."""
_ENOUGH = 12
"""Points at which both formulas must have had a value that is known to `_SHARP`."""
_SHARP = 1e-9
_NEGLIGIBLE = 1e-80
"""An error that is as good as none, for values that cancel to 0."""
_SAFETY = 10
"""On errors that are bounded only to first order."""
_MOST_ROUNDS = 8
"""Of `_POINTS` each, where few points lie in the model's domain."""


@dataclass(frozen=True)
class Disagreement:
    point: Values
    theirs: float | None
    ours: float


class Undecided(Exception):
    """Too few points told anything."""


@dataclass(frozen=True)
class Domain:
    """The points that count: those with `ordered` pairs of bounds, moved onto the zeros of a `surface`."""

    sampler: Sampler
    ordered: Sequence[tuple[Expr, Expr]] = ()
    surface: Sequence[Expr] = ()
    nominal: bool = False
    """Whether the parameters keep their present values."""

    def points(self, count: int, *formulas: Expr) -> Iterator[Values]:
        everything = [*formulas, *self.surface, *(end for pair in self.ordered for end in pair)]
        scattered = self.sampler.scattered(count, *everything)
        if self.nominal:
            scattered = [self.sampler.nominal(point) for point in scattered]
        gaps = [Program(call(sp.Le, *pair)) for pair in self.ordered if not any(e.is_infinite for e in pair)]
        tests = thresholds(*formulas, bumps=True) if count > _FIRST else []
        for points in (scattered, self.sampler.beside(tests, scattered)):
            for point in points:
                if all(gap.quick(point) for gap in gaps) and (placed := self._placed(point)) is not None:
                    yield placed

    def _placed(self, point: Values) -> Values | None:
        """Each equation is solved for a state that the earlier ones do not hold."""
        used: set[Symbol] = set()
        for equation in self.surface:
            free = [x for x in self.sampler.model.states.values() if x in symbols_in(equation) - used]
            x = self.sampler.random.choice(free) if free else None
            ends = self.sampler.crossing(Program(call(sp.sign, equation)), point, x) if x else []
            if not ends or not (root := _root(Program(equation), point, x, ends[0][x], ends[1][x])):
                return None
            point, used = {**point, x: root}, used | symbols_in(equation)
        return point


def _root(equation: Program, point: Values, x: Symbol, low: float, high: float) -> Estimate | None:
    """By the secant method from a close bracket, which may turn out to hold a pole."""
    a, b = precise.mpf(low), precise.mpf(high)
    before, gradient = equation({**point, x: Estimate(a, 0)}), None
    for _ in range(12):
        if before is None or (now := equation({**point, x: Estimate(b, 0)})) is None:
            return None
        if gradient and abs(now.value) <= _SAFETY * now.error:
            return Estimate(b, 2 * _SAFETY * now.error / abs(gradient)) if low <= b <= high else None
        if now.value == before.value:
            return None
        gradient = (now.value - before.value) / (b - a)
        a, b, before = b, b - now.value / gradient, now
    return None


def disagreement(theirs: Expr, ours: Expr, domain: Domain, pairs: int = 1) -> Disagreement | None:
    """The first point at which they differ, wherever ours is defined. So many `pairs` share the work."""
    their_program, our_program, sharp = Program(theirs), Program(ours), 0
    many = min(max(_OPERATIONS // pairs // len(their_program.nodes + our_program.nodes), _ENOUGH), _POINTS)
    for count in (_FIRST, *[many] * _MOST_ROUNDS):
        for point in domain.points(count, theirs, ours):
            if (right := our_program(point)) is None:
                continue
            if (given := their_program(point)) is None:
                return Disagreement(point, None, float(right.value))
            if precise.isinf(right.value) or precise.isinf(given.value):
                error, gap = 0, 0 if given.value == right.value else math.inf
            else:
                error, gap = given.error + right.error, abs(given.value - right.value)
            if gap > _SAFETY * error:
                return Disagreement(point, float(given.value), float(right.value))
            sharp += error <= _SHARP * abs(right.value) + _NEGLIGIBLE
        if count == many and sharp >= _ENOUGH:
            return None
    raise Undecided
