"""Singular arcs, on which the switching function S of a linear control stays at 0, and the golden rule.

S = 0 is differentiated along the states and costates until the control appears. Each equation on the way
removes one costate, or else restricts the states. Factors that cannot vanish are dropped: if S = m s, then
S' = m s' on the arc, so that only Kelley's condition needs them. Whether a coefficient vanishes is sampled.
"""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp
from sympy import Expr, Symbol

from ocfish.symbolic.algebra import (
    ONE,
    ZERO,
    Factors,
    difference,
    is_negative,
    power,
    product,
    quotient,
    replaced,
    shortest,
    size,
    symbols_in,
    total,
)
from ocfish.symbolic.hamiltonian import Hamiltonian
from ocfish.symbolic.laws import Law, NoFormula
from ocfish.symbolic.printing import Kind
from ocfish.symbolic.sampling import Sampler
from ocfish.symbolic.tidy import absorbed, factored, gathered, multiplied_out, signed
from ocfish.symbolic.work import SECOND, TooLarge, Work

_HIGHEST_ORDER = 3
_FACTORING = SECOND // 2
_LONGEST_FACTORED = 400
_MOST_STATES = 8


@dataclass(frozen=True)
class Arc:
    order: int
    costates: dict[Symbol, Expr]
    """In the order of their removal. Each may hold those that follow it."""
    surface: list[Expr]
    """Expressions that vanish on the arc, and hold no costate."""
    control: Expr
    kelley: Expr
    """(-1)^order times the derivative in the control of S's derivative of twice the order."""
    others: tuple[Symbol, ...]
    """The other controls that were taken to be constant."""


class _Algebra:
    """Without path constraints, and with the parameters at 0 that make the control linear."""

    def __init__(self, model: Hamiltonian, law: Law, work: Work) -> None:
        self.model, self.work, self.sampler = model, work, Sampler(model)
        idle = [*law.zeros, *(model.multipliers[rule] for rule in model.constraints("path"))]
        self.longest = _LONGEST_FACTORED
        self.idle = dict.fromkeys(idle, ZERO)
        self.variables = {model.t, *model.states.values(), *model.costates.values(), *model.controls.values()}

    def plain(self, expr: Expr) -> Expr:
        return replaced(self.model.notation.expanded(expr, keep_constants=True), self.idle)

    def neat(self, expr: Expr) -> Expr:
        """In factors, if they are found soon."""
        if size(expr) <= self.longest:
            try:
                return self.work.within(_FACTORING, lambda: factored(expr, self.variables))
            except TooLarge:
                self.longest = size(expr) // 2
        return expr

    def line(self, expr: Expr, symbol: Symbol) -> tuple[Expr, Expr] | None:
        """The slope and the root of an expression that is linear in the symbol, unless the slope is 0."""
        slope = self.model.notation.slope(expr, symbol)
        if slope is ZERO or self.sampler.vanishes(slope):
            return None
        rest = replaced(expr, {symbol: ZERO})
        root = ZERO if self.sampler.vanishes(rest) else absorbed(quotient(difference(ZERO, rest), slope))
        return slope, shortest([self.neat(root), signed(multiplied_out(root)), root])

    def essential(self, expr: Expr, constant: frozenset[Symbol] = frozenset()) -> tuple[Expr, Expr]:
        """The factors that cannot vanish, among them those of `constant` symbols alone, and the others."""
        coefficient, divisor, powers = Factors.of(self.neat(expr))
        kept = {}
        for base, exponent in powers.items():
            varying = self.model.notation.variables(base)
            inert = varying <= constant | {self.model.t} or base in self.model.costates.values()
            if not (inert or is_negative(exponent) or self.sampler.sign(base)):
                kept[base] = exponent
        if not kept:
            raise NoFormula("the switching function cannot stay at 0 while no bound or path constraint binds")
        dropped = {base: exponent for base, exponent in powers.items() if base not in kept}
        return Factors(coefficient, divisor, dropped).joined(), Factors(ONE, ONE, kept).joined()


def singular_arc(model: Hamiltonian, name: str, law: Law, work: Work) -> Arc:
    if model.discrete or model.spec.delays:
        raise NoFormula("singular arcs are derived only in continuous time and without delays")
    if len(model.states) > _MOST_STATES:
        raise TooLarge
    algebra, u = _Algebra(model, law, work), model.controls[name]
    rates = {model.t: ONE} | {symbol: _series_rate(model, symbol) for symbol in model.series}
    for state, symbol in model.states.items():
        rates[symbol] = algebra.plain(model.dynamics(state))
        rates[model.costates[state]] = algebra.plain(model.adjoint(state))
    costates, surface, dropped, seen = dict[Symbol, Expr](), list[Expr](), ONE, set[Symbol]()
    equation = algebra.plain(law.switching)
    for count in range(2 * _HIGHEST_ORDER + 1):
        if found := algebra.line(equation, u):
            if count % 2:
                raise NoFormula(
                    "the control appears in a derivative of odd order, as where controls interact"
                )
            kelley = product(sp.Integer(-1) ** (count // 2), dropped, found[0])
            kelley = _without(kelley, costates)
            others = tuple(v for v in model.controls.values() if v in seen - model.notation.constants)
            return Arc(
                count // 2, costates, surface, found[1], shortest([algebra.neat(kelley), kelley]), others
            )
        if algebra.sampler.vanishes(equation):
            break
        factor, equation = _used(algebra, replaced(equation, {u: ZERO}), costates, surface)
        dropped = product(dropped, factor)
        seen |= symbols_in(equation)
        moving = [symbol for symbol in rates if symbol in symbols_in(equation)]
        slopes = (product(model.notation.slope(equation, symbol), rates[symbol]) for symbol in moving)
        equation = _without(total(*slopes), costates)
    raise NoFormula("the derivatives of the switching function do not determine the control")


def _without(expr: Expr, costates: dict[Symbol, Expr]) -> Expr:
    for costate, value in costates.items():
        expr = replaced(expr, {costate: value})
    return expr


def _used(
    algebra: _Algebra, equation: Expr, costates: dict[Symbol, Expr], surface: list[Expr]
) -> tuple[Expr, Expr]:
    """Adds what the equation says to `costates` or `surface`, and returns it as a factor and what
    vanishes."""
    model, notation = algebra.model, algebra.model.notation
    free = [symbol for symbol in model.costates.values() if symbol in symbols_in(equation)]
    for costate in sorted(free, key=lambda symbol: size(notation.slope(equation, symbol))):
        if (found := algebra.line(equation, costate)) is None:
            equation = replaced(equation, {costate: ZERO})
        elif found[1] is ZERO and _all_would_vanish(model, costates):
            break
        else:
            costates[costate] = found[1]
            return found[0], difference(costate, found[1])
    resting = [notation.variables(earlier) for earlier in surface]
    factor, rest = algebra.essential(equation, frozenset().union(*(s for s in resting if len(s) == 1)))
    surface.append(rest)
    return factor, rest


def _all_would_vanish(model: Hamiltonian, costates: dict[Symbol, Expr]) -> bool:
    """With only a terminal payoff the equations are homogeneous, and the last costate is a mere factor."""
    homogeneous = model.terms[0].body is ZERO and not model.constraints("integral")
    return homogeneous and len(costates) == len(model.costates) - 1


def _series_rate(model: Hamiltonian, symbol: Symbol) -> Expr:
    """Between its points, a series has a constant slope."""
    if model.series[symbol].kind == "step":
        return ZERO
    notation, name = model.notation, f"slope_{symbol.name}"
    if name not in notation.symbols or name in model.problem._names:
        name = notation.declare(notation.unused(name), Kind.TIME, constant=True).name
    return notation.symbols[name]


def golden_rule(model: Hamiltonian, name: str, law: Law, work: Work) -> Expr:
    """For one stock and one linear control: what vanishes at the steady stock at which S = 0.

    The model is in current value, and its horizon is infinite.
    """
    (state,), algebra, notation = model.states, _Algebra(model, law, work), model.notation
    x, costate, u = model.states[state], model.costates[state], model.controls[name]

    def steady(expr: Expr) -> Expr:
        return replaced(algebra.plain(expr), {s: source for s, (source, _) in notation.shifts.items()})

    switching = steady(model.switching(name))
    growth = steady(difference(model.dynamics(state), x if model.discrete else ZERO))
    drift = steady(difference(model.adjoint(state), costate if model.discrete else ZERO))
    if not notation.variables(total(switching, growth, drift)) <= {x, costate, u}:
        raise NoFormula("the model changes with time")
    price, effort = algebra.line(switching, costate), algebra.line(growth, u)
    if not price or not effort or u in symbols_in(effort[0]):
        raise NoFormula("the control does not set the steady stock")
    drift = replaced(replaced(drift, {costate: price[1]}), {u: effort[1]})
    return notation.expanded(shortest([algebra.essential(drift)[1], drift]))


def positive_root(model: Hamiltonian, rule: Expr, x: Symbol) -> Expr | None:
    """The stock, if the rule is linear in it, or is a quadratic with one positive root."""
    notation, sampler = model.notation, Sampler(model)
    slope = notation.slope(rule, x)
    curvature = notation.slope(slope, x)
    if (
        x in symbols_in(curvature)
        or notation.variables(rule) != {x}
        or rule.has(sp.Piecewise, sp.Min, sp.Max)
    ):
        return None
    a, b, c = product(sp.S.Half, curvature), replaced(slope, {x: ZERO}), replaced(rule, {x: ZERO})
    if a is ZERO:
        return quotient(gathered(difference(ZERO, c)), b)
    if sampler.sign(a) * sampler.sign(c) >= 0:
        return None
    if sampler.sign(a) < 0:
        a, b, c = (signed(difference(ZERO, part)) for part in (a, b, c))
    b = signed(difference(ZERO, b))
    root = power(total(power(b, sp.Integer(2)), product(sp.Integer(-4), a, c)), sp.S.Half)
    return quotient(total(b, root), product(sp.Integer(2), a))
