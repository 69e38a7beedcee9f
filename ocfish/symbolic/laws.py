"""The control that maximises H, or minimises it, where that has a closed form."""

from __future__ import annotations

import math
from dataclasses import dataclass

import sympy as sp
from sympy import Basic, Expr, Symbol

from ocfish.symbolic.algebra import (
    ONE,
    ZERO,
    call,
    cases,
    compared,
    difference,
    is_negative,
    negative,
    power,
    product,
    quotient,
    rebuilt,
    replaced,
    size,
    subexpressions,
    symbols_in,
    total,
)
from ocfish.symbolic.hamiltonian import Hamiltonian
from ocfish.symbolic.sampling import Sampler, thresholds
from ocfish.symbolic.tidy import gathered, signed
from ocfish.symbolic.work import TooLarge

_LONGEST = 600
"""Of a switching function that is worth solving."""


class NoFormula(Exception):
    """Its message is the reason, as the end of a sentence."""


@dataclass(frozen=True)
class Law:
    formula: Expr
    """In a bang-bang law, the symbol `sign` stands for the switching function."""
    switching: Expr
    """Without the multipliers of the control's own bounds, and without the `zeros`."""
    sign: Symbol | None
    """None unless the control enters linearly."""
    zeros: tuple[Symbol, ...]
    """Parameters whose value of 0 makes the control enter linearly."""

    @property
    def whole(self) -> Expr:
        return replaced(self.formula, {self.sign: self.switching}) if self.sign else self.formula


def control_law(model: Hamiltonian, name: str) -> Law:
    declared, u, notation = model.declared[name], model.controls[name], model.notation
    if model.is_held(name):
        raise NoFormula("it is chosen once" if declared.decision else "it is held over periods")
    own = {u, *model.late(u)}
    bodies = [notation.expanded(term.body) for term in model.terms if own & notation.reach(term.body)]
    if any(own & symbols_in(test) for test in thresholds(*bodies)):
        raise NoFormula("H has a kink or a jump in it")
    slack = {model.multipliers[rule]: ZERO for rule in model.moving_bounds(declared)}
    switching = _opened(model, replaced(model.switching(name), slack), u)
    if size(switching) > _LONGEST:
        raise TooLarge
    curvature = notation.slope(switching, u)
    zeros = _zeros(model, curvature)
    bounds, sampler = model.bounds(declared), Sampler(model)
    if zeros or curvature is ZERO:
        switching = replaced(notation.expanded(switching) if zeros else switching, dict.fromkeys(zeros, ZERO))
        if switching is ZERO:
            raise NoFormula("H does not depend on it")
        sign = sp.Dummy(real=True)
        return Law(_bang_bang(sign, bounds, model.objective.sense), switching, sign, zeros)
    gain = switching if model.objective.sense > 0 else difference(ZERO, switching)
    if u not in symbols_in(curvature):
        formula = _quadratic(replaced(gain, {u: ZERO}), signed(notation.slope(gain, u)), bounds, sampler)
    else:
        formula = _inverted(gain, u, bounds, sampler, _domain(bodies))
    return Law(formula, switching, None, ())


def _opened(model: Hamiltonian, expr: Expr, u: Symbol) -> Expr:
    """With the parts that hold the control written out."""
    notation = model.notation
    while inner := {s: notation.parts[s] for s in symbols_in(expr) - {u} if u in notation.reach(s)}:
        expr = replaced(expr, inner)
    return expr


def _zeros(model: Hamiltonian, curvature: Expr) -> tuple[Symbol, ...]:
    """Such as c2 = 0 in a cost c1 E + c2 E^2."""
    curvature = model.notation.expanded(curvature)
    zeros = [
        symbol for symbol, value in model.values.items() if not value and symbol in symbols_in(curvature)
    ]
    return tuple(zeros) if replaced(curvature, dict.fromkeys(zeros, ZERO)) is ZERO else ()


def _bang_bang(sign: Expr, bounds: tuple[Expr, Expr], sense: int) -> Expr:
    if all(bound.is_infinite for bound in bounds):
        raise NoFormula("it enters linearly and has no bounds")
    lower, upper = bounds[::sense]
    return cases((upper, call(sp.Gt, sign, ZERO)), (lower, call(sp.Lt, sign, ZERO)))


def _clipped(value: Expr, bounds: tuple[Expr, Expr]) -> Expr:
    for function, bound in zip((sp.Max, sp.Min), bounds, strict=True):
        value = value if bound.is_infinite else call(function, bound, value)
    return value


def _ratio(top: Expr, bottom: Expr) -> Expr:
    """-top / bottom, with no more minus signs than it needs."""
    if is_negative(bottom := signed(bottom)):
        return quotient(signed(top), negative(bottom))
    return quotient(signed(difference(ZERO, top)), bottom)


def _quadratic(constant: Expr, slope: Expr, bounds: tuple[Expr, Expr], sampler: Sampler) -> Expr:
    """The gain from more of the control is constant + slope u. Where H is convex, the better bound is
    best."""
    slope = gathered(slope)
    known, branches = sampler.sign(slope), list[tuple[Expr, Basic]]()
    if known < 0:
        return _clipped(_ratio(constant, slope), bounds)
    if not known:
        branches.append((_clipped(_ratio(constant, slope), bounds), _positive(negative(slope), sampler)))
    if not any(bound.is_infinite for bound in bounds):
        middle = total(constant, product(sp.S.Half, slope, total(*bounds)))
        branches += [(bounds[1], _positive(middle, sampler)), (bounds[0], sp.true)]
    if not branches:
        raise NoFormula("H has no optimum in it without two bounds")
    return cases(*branches)


def _positive(expr: Expr, sampler: Sampler) -> Basic:
    """The condition for it, without the factors whose sign is known."""
    factors = sp.Mul.make_args(product(*map(signed, sp.Mul.make_args(expr))))
    signs = {factor: sampler.sign(factor) for factor in factors}
    rest = product(*(factor for factor, sign in signs.items() if not sign))
    return compared(sp.Gt if math.prod(filter(None, signs.values())) > 0 else sp.Lt, rest, ZERO)


def _domain(bodies: list[Expr]) -> frozenset[Expr]:
    """What must be positive for H to be defined."""
    nodes = subexpressions(*bodies)
    roots = (n for n in nodes if isinstance(n, sp.log) or (n.is_Pow and n.exp.is_Number and n.exp % 1 != 0))
    return frozenset(node.args[0] for node in roots)


def _inverted(gain: Expr, u: Symbol, bounds: tuple[Expr, Expr], sampler: Sampler, domain: frozenset) -> Expr:
    """The gain is a + b g(c + d u), for a power or an exponential g, which is positive. It must fall with
    u."""
    slope, unknown = sampler.model.notation.slope, NoFormula("the switching function cannot be solved for it")
    curved = [n for n in subexpressions(gain) if u in symbols_in(n) and (n.is_Pow or isinstance(n, sp.exp))]
    if len(curved) != 1:
        raise unknown
    g, place = curved[0], sp.Dummy(real=True)
    outer, inner = rebuilt(gain, {g: place}.get), g.args[0]
    a, b = replaced(outer, {place: ZERO}), gathered(slope(outer, place))
    c, d = replaced(inner, {u: ZERO}), slope(inner, u)
    if (
        u in symbols_in(outer) | symbols_in(d)
        or place in symbols_in(b)
        or (g.is_Pow and u in symbols_in(g.exp))
        or a is ZERO
    ):
        raise unknown
    rising = sampler.sign(d) * (sampler.sign(g.exp) if g.is_Pow else 1)
    if g.is_Pow and g.exp.is_Integer and sampler.sign(inner, domain) <= 0:
        raise unknown
    sign_a, sign_b = sampler.sign(a), sampler.sign(b)
    if (sign_b or -sign_a) * rising >= 0:  # b has the sign of -a wherever the gain has a root
        raise NoFormula("the root of the switching function is not shown to be best")
    if not g.is_Pow:
        root = call(sp.log, _ratio(a, b))
    else:
        level, exponent = (_ratio(b, a), negative(g.exp)) if is_negative(g.exp) else (_ratio(a, b), g.exp)
        root = power(level, 1 / exponent if exponent.is_Number else quotient(ONE, exponent))
    inside = _clipped(_ratio(difference(c, root), d), bounds)
    if sign_a * sign_b < 0:
        return inside
    exists = _positive(product(-sp.Integer(sign_a or sign_b), b if sign_a else a), sampler)
    beyond = bounds[(sign_b or sign_a) > 0]
    return cases((inside, exists), *[(beyond, sp.true)] * (not beyond.is_infinite))
