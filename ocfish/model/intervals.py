"""Interval arithmetic on CasADi expressions: bounds that hold all over a box, for many boxes at once.

Each operation is bounded from the bounds of its operands (Moore's natural extension). The bounds are exact
if each symbol occurs once, and otherwise too wide by an amount that shrinks with the box. Ends may be
infinite. They are not rounded outward, so they hold up to rounding error, and an exact 0 stays exact.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.model.tape import UFUNCS, Tape


class Interval(NamedTuple):
    """Bounds on the values that an expression takes where it is defined. Each field is a number or array."""

    lower: Any
    upper: Any
    undefined: Any = False
    """Whether some operation may meet a pole, or leave its domain. A branch that is not taken is exempt."""

    def holds(self, value: float) -> Any:
        return (self.lower <= value) & (value <= self.upper)


class Enclosure(Tape):
    """Bounds on a column of expressions, given bounds on each entry of a column of symbols.

    >>> x = ca.SX.sym("x")
    >>> Enclosure(x, ca.sqrt(x - 1))(np.array([[0.0]]), np.array([[5.0]]))
    Interval(lower=array([[0.]]), upper=array([[2.]]), undefined=array([[ True]]))
    """

    def __call__(self, lower: Array, upper: Array) -> Interval:
        """From ends of shape (boxes, symbols), an interval whose fields have shape (boxes, expressions)."""
        lower, upper = np.broadcast_arrays(np.asarray(lower, float), np.asarray(upper, float))
        found = self.run(list(map(Interval, lower.T, upper.T)), lambda c: Interval(c, c), enclose)
        shape = len(lower), len(found)
        stacked = Interval(np.empty(shape), np.empty(shape), np.empty(shape, bool))
        for column, interval in enumerate(found):
            for field, values in zip(stacked, interval, strict=True):
                field[:, column] = values
        return stacked


@np.errstate(all="ignore")
def enclose(op: int, *operands: Interval) -> Interval:
    """Bounds on one of CasADi's operations. Of a call to a function, such as a table, nothing is known."""
    if op not in _RULES:
        return Interval(-np.inf, np.inf, True)
    lower, upper, undefined = _RULES[op](*operands)
    if op != ca.OP_IF_ELSE_ZERO:
        undefined = reduce(np.logical_or, (a.undefined for a in operands), undefined)
    return Interval(np.fmax(lower, -np.inf), np.fmin(upper, np.inf), undefined)  # NaN is no bound


def _hull(*values: Any, undefined: Any = False) -> Interval:
    return Interval(reduce(np.minimum, values), reduce(np.maximum, values), undefined)


def _product(a: Interval, b: Interval) -> Interval:
    """An infinite end is a limit that is never reached, so 0 times it is 0."""
    corners = (np.multiply(p, q) for p in a[:2] for q in b[:2])
    return _hull(*(np.where(np.isnan(corner), 0.0, corner) for corner in corners))


def _inverse(a: Interval) -> Interval:
    pole = a.holds(0)
    lower = np.where(pole & ((a.lower < 0) | (a.upper == 0)), -np.inf, np.divide(1, a.upper))
    upper = np.where(pole & ((a.upper > 0) | (a.lower == 0)), np.inf, np.divide(1, a.lower))
    return Interval(lower, upper, pole)


def _quotient(a: Interval, b: Interval) -> Interval:
    """Away from a pole it divides, which rounds as the model does."""
    pole, divided = b.holds(0), _hull(*(np.divide(p, q) for p in a[:2] for q in b[:2]))
    lower, upper, _ = _product(a, _inverse(b))
    plain = ~np.isnan(divided.lower) & np.logical_not(pole)
    return Interval(np.where(plain, divided.lower, lower), np.where(plain, divided.upper, upper), pole)


def _size(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.lower, -a.upper), 0.0), np.maximum(-a.lower, a.upper))


def _monotone(f: Callable[[Any], Any], a: Interval, start: float = -np.inf, end: float = np.inf) -> Interval:
    """Of a function that only rises or only falls, from `start` to `end`."""
    ends = f(np.clip(a.lower, start, end)), f(np.clip(a.upper, start, end))
    poles = [a.holds(edge) for edge in (start, end) if np.isfinite(edge) and np.isinf(f(edge))]
    return _hull(*ends, undefined=reduce(np.logical_or, poles, (a.lower < start) | (a.upper > end)))


def _power(a: Interval, b: Interval) -> Interval:
    """A negative base has powers only where the exponent is whole."""
    size, fixed = _size(a), b.lower == b.upper
    whole, signed = fixed & (np.floor(b.lower) == b.lower), a.lower < 0
    of_size = _hull(*(np.power(np.abs(p), q) for p in size[:2] for q in b[:2]))
    pole = a.holds(0) & (b.lower < 0)
    if not np.any(signed):
        return of_size._replace(undefined=pole)
    positive = _hull(*(np.power(np.abs(np.maximum(p, 0.0)), q) for p in a[:2] for q in b[:2]))
    odd = _hull(*(np.power(p, np.abs(b.lower)) for p in a[:2]))
    cases = [
        whole & (np.mod(b.lower, 2) == 0),
        whole & (b.lower > 0),
        whole,
        fixed | np.logical_not(signed),
        np.True_,
    ]
    choices = [of_size, odd, _inverse(odd), positive, Interval(-of_size.upper, of_size.upper)]
    lower, upper = (np.select([np.asarray(c) for c in cases], [c[end] for c in choices]) for end in (0, 1))
    return Interval(lower, upper, pole | (signed & np.logical_not(whole)))


def _meets(a: Interval, phase: float, period: float) -> Any:
    """Whether the interval holds phase + n * period, for a whole n."""
    return np.floor((a.upper - phase) / period) >= np.ceil((a.lower - phase) / period)


def _wave(f: Callable[[Any], Any], crest: float, a: Interval) -> Interval:
    lower, upper, _ = _hull(f(a.lower), f(a.upper))
    low, high = _meets(a, crest + np.pi, 2 * np.pi), _meets(a, crest, 2 * np.pi)
    return Interval(np.where(low, -1.0, lower), np.where(high, 1.0, upper))


def _tangent(a: Interval) -> Interval:
    pole = _meets(a, np.pi / 2, np.pi)
    return Interval(np.where(pole, -np.inf, np.tan(a.lower)), np.where(pole, np.inf, np.tan(a.upper)), pole)


def _angle(y: Interval, x: Interval) -> Interval:
    """atan2 jumps on the negative half of the x axis. Elsewhere a corner of the box is its extreme."""
    cut, corners = y.holds(0) & (x.lower <= 0), _hull(*(np.arctan2(p, q) for p in y[:2] for q in x[:2]))
    return Interval(np.where(cut, -np.pi, corners.lower), np.where(cut, np.pi, corners.upper))


def _truth(surely: Any, possibly: Any) -> Interval:
    return Interval(np.where(surely, 1.0, 0.0), np.where(possibly, 1.0, 0.0))


def _nonzero(a: Interval) -> Interval:
    return _truth(np.logical_not(a.holds(0)), (a.lower != 0) | (a.upper != 0))


def _not(a: Interval) -> Interval:
    lower, upper, _ = _nonzero(a)
    return Interval(1 - upper, 1 - lower)


def _equal(a: Interval, b: Interval) -> Interval:
    return _truth((a.upper <= b.lower) & (b.upper <= a.lower), (a.lower <= b.upper) & (b.lower <= a.upper))


def _least(a: Interval, b: Interval) -> Interval:
    return Interval(np.minimum(a.lower, b.lower), np.minimum(a.upper, b.upper))


def _greatest(a: Interval, b: Interval) -> Interval:
    return Interval(np.maximum(a.lower, b.lower), np.maximum(a.upper, b.upper))


def _branch(test: Interval, a: Interval) -> Interval:
    taken = _nonzero(test)
    return _product(taken, a)._replace(undefined=test.undefined | ((taken.upper > 0) & a.undefined))


def _with_sign(a: Interval, b: Interval) -> Interval:
    """A zero may carry either sign."""
    return _product(_size(a), Interval(np.where(b.lower > 0, 1.0, -1.0), np.where(b.upper < 0, -1.0, 1.0)))


def _residue(a: Interval, b: Interval, nearest: bool) -> Interval:
    """a - n * b, where n is a / b rounded to the nearest whole number or else towards 0."""
    counts = _monotone(np.rint if nearest else np.trunc, _quotient(a, b))
    reach = _size(b).upper / (2 if nearest else 1)
    lower = np.maximum(-reach, -np.inf if nearest else np.minimum(a.lower, 0))
    upper = np.minimum(reach, np.inf if nearest else np.maximum(a.upper, 0))
    one, taken = (counts.lower == counts.upper) & np.isfinite(counts.lower), _product(counts, b)
    low, high = a.lower - taken.upper, a.upper - taken.lower
    if not nearest:  # a / b may round up to a whole number that the exact quotient does not reach
        ends = _hull(*(np.fmod(p, q) for p in a[:2] for q in b[:2]))
        one &= (ends.lower >= low - reach / 2) & (ends.upper <= high + reach / 2)
        low, high = ends.lower, ends.upper
    return Interval(np.where(one, low, lower), np.where(one, high, upper), b.holds(0))


def _by_casadi(op: int, values: Any) -> Array:
    """For the functions that NumPy lacks. SciPy's erfinv differs from CasADi's by more than rounding."""
    return np.reshape(ca.DM.unary(op, ca.DM(np.ravel(values))).full(), np.shape(values))


_ON_THE_LINE = (ca.OP_EXP, ca.OP_EXPM1, ca.OP_ATAN, ca.OP_SINH, ca.OP_TANH, ca.OP_ASINH)
_MONOTONE = {
    **dict.fromkeys((*_ON_THE_LINE, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN), (-np.inf, np.inf)),
    **dict.fromkeys((ca.OP_ASIN, ca.OP_ACOS, ca.OP_ATANH), (-1, 1)),
    **dict.fromkeys((ca.OP_SQRT, ca.OP_LOG), (0, np.inf)),
    ca.OP_LOG1P: (-1, np.inf),
    ca.OP_ACOSH: (1, np.inf),
}
"""The domain of each function that only rises or only falls."""
_RULES: dict[int, Callable[..., Interval]] = {
    **{op: partial(_monotone, UFUNCS[op], start=a, end=b) for op, (a, b) in _MONOTONE.items()},
    ca.OP_ASSIGN: lambda a: a,
    ca.OP_LIFT: lambda a, _: a,
    ca.OP_PRINTME: lambda a, _: a,
    ca.OP_ADD: lambda a, b: Interval(a.lower + b.lower, a.upper + b.upper),
    ca.OP_SUB: lambda a, b: Interval(a.lower - b.upper, a.upper - b.lower),
    ca.OP_NEG: lambda a: Interval(-a.upper, -a.lower),
    ca.OP_TWICE: lambda a: Interval(2 * a.lower, 2 * a.upper),
    ca.OP_MUL: _product,
    ca.OP_DIV: _quotient,
    ca.OP_INV: _inverse,
    ca.OP_SQ: lambda a: _product(_size(a), _size(a)),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_HYPOT: lambda a, b: Interval(*map(np.hypot, _size(a)[:2], _size(b)[:2])),
    ca.OP_SIN: partial(_wave, np.sin, np.pi / 2),
    ca.OP_COS: partial(_wave, np.cos, 0),
    ca.OP_TAN: _tangent,
    ca.OP_ATAN2: _angle,
    ca.OP_COSH: lambda a: _monotone(np.cosh, _size(a)),
    ca.OP_ERF: partial(_monotone, partial(_by_casadi, ca.OP_ERF)),
    ca.OP_ERFINV: partial(_monotone, partial(_by_casadi, ca.OP_ERFINV), start=-1, end=1),
    ca.OP_FABS: _size,
    ca.OP_FMIN: _least,
    ca.OP_FMAX: _greatest,
    ca.OP_COPYSIGN: _with_sign,
    ca.OP_FMOD: partial(_residue, nearest=False),
    ca.OP_REMAINDER: partial(_residue, nearest=True),
    ca.OP_LT: lambda a, b: _truth(a.upper < b.lower, a.lower < b.upper),
    ca.OP_LE: lambda a, b: _truth(a.upper <= b.lower, a.lower <= b.upper),
    ca.OP_EQ: _equal,
    ca.OP_NE: lambda a, b: _not(_equal(a, b)),
    ca.OP_NOT: _not,
    ca.OP_AND: lambda a, b: _least(_nonzero(a), _nonzero(b)),
    ca.OP_OR: lambda a, b: _greatest(_nonzero(a), _nonzero(b)),
    ca.OP_IF_ELSE_ZERO: _branch,
}
