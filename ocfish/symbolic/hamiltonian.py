"""The Hamiltonian of a problem and its derivatives, in the conventions of docs/methods.md.

    H = L + lambda . f - exp(discount t) mu . g - eta . c

for the integrands g and the path constraints c. The constant bounds of states are left out, as authors do.
"""

from __future__ import annotations

import math
import re
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import sympy as sp
from sympy import Expr, Symbol

from ocfish.model import Problem
from ocfish.model.expressions import Number, used
from ocfish.model.graph import column
from ocfish.model.spec import Declared, Requirement
from ocfish.roles import Role
from ocfish.symbolic.algebra import (
    ONE,
    ZERO,
    Factors,
    call,
    compared,
    difference,
    indicator,
    is_negative,
    negative,
    number,
    product,
    replaced,
    symbols_in,
    total,
)
from ocfish.symbolic.convert import Converter
from ocfish.symbolic.notation import Notation
from ocfish.symbolic.printing import Kind, Label
from ocfish.symbolic.tidy import collected, gathered, signed


class Term(NamedTuple):
    """A term of H, such as a costate and the dynamics that it multiplies."""

    weight: Expr
    body: Expr

    def times(self, body: Expr) -> Expr:
        return body if self.weight is ONE else product(self.weight, signed(body))


class Hamiltonian:
    """Making it only names the symbols. Each formula is derived when it is asked for.

    A discount rate of 0 is left out of the formulas, unless `discounted`.
    """

    def __init__(self, problem: Problem, present: bool, discounted: bool = False) -> None:
        self.problem, self.present = problem, present
        self.spec = spec = problem._spec
        assert spec.objective is not None
        self.objective, self.discrete = spec.objective, spec.discrete
        self.shortest, self.horizon = problem._span
        self.notation = notation = Notation([*problem._names, *(d.symbol.name() for d in spec.delays)])
        self.t = notation.t
        self._known: dict[int, Expr] = {spec.t.element_hash(): self.t}
        self.values = {
            self._declare(s, Kind.PARAMETER): problem._values[n] for n, s in spec.parameters.items()
        }
        self.states = {s.name: self._declare(s.symbol, Kind.STATE) for s in spec.states}
        self.controls = {c.name: self._declare(c.symbol, Kind.CONTROL, c.decision) for c in spec.controls}
        self.series = {self._declare(symbol, Kind.TIME): data for symbol, data in spec.series}
        self.declared = {v.name: v for v in (*spec.states, *spec.controls)}
        self.costates = {name: self._costate(name) for name in self.states}
        self.multipliers = {rule: self._multiplier(rule) for rule in spec.requirements}
        self.rate = self._rate()
        """The symbol `discount`."""
        self.discount = self.rate if discounted or problem._discount.names or problem.discount else ZERO

    def _declare(self, symbol: ca.SX, kind: Kind, constant: bool = False) -> Symbol:
        self._known[symbol.element_hash()] = own = self.notation.declare(symbol.name(), kind, None, constant)
        return own

    def _costate(self, state: str) -> Symbol:
        symbol, labels = self.notation.multiplier("lambda", state), self.notation.labels
        if self.discrete:
            labels[symbol] = replace(labels[symbol], at=total(self.t, ONE))
        return symbol

    def _multiplier(self, rule: Requirement) -> Symbol:
        owner = {Role.LOWER: f"{rule.owner}_min", Role.UPPER: f"{rule.owner}_max"}.get(rule.role, rule.name)
        letter = {"integral": "mu", "terminal": "nu", "path": "eta"}[rule.kind]
        constant = rule.kind != "path" and rule.per is None
        return self.notation.multiplier(letter, re.sub(r"\s+", "_", owner), constant)

    def _rate(self) -> Symbol:
        """It is printed as the parameter that it is, or else as a letter that is free."""
        name, given = self.notation.unused("discount"), self.problem._discount
        letters = [
            pair[0]
            for pair in (("delta", "δ"), ("rho", "\N{GREEK SMALL LETTER RHO}"))
            if self.notation.taken.isdisjoint(pair)
        ]
        if given.names and given.function is None:
            return self.notation.declare(name, Kind.PARAMETER, Label(given.names[0]))
        return self.notation.declare(name, Kind.PARAMETER, Label(name, letter="".join(letters[:1])))

    @cached_property
    def convert(self) -> Converter:
        spec = self.spec
        roots = [self.objective.running, self.objective.terminal, *spec.dynamics.values()]
        roots += [rule.expr for rule in spec.requirements]
        convert = Converter(self.notation, self._known, roots, {o.name: o.expr for o in spec.outputs})
        for delay in spec.delays:
            source = (self.states | self.controls)[delay.source]
            lag = convert(delay.lag.value)
            late = source if self.declared[delay.source].decision else None
            offset = negative(self.notation.expanded(lag))
            convert.know(delay.symbol, late or self.notation.shifted(source, offset, delay.symbol.name()))
        return convert

    def exp(self, *factors: Expr) -> Expr:
        """exp(discount times the factors)."""
        return call(sp.exp, product(self.discount, *factors))

    @cached_property
    def compounding(self) -> Expr:
        """What turns a shadow price, which is in present value, into the value that H has."""
        return ONE if self.present else self.exp(self.t)

    @cached_property
    def discounting(self) -> Expr:
        """The weight of a payoff."""
        return self.exp(-ONE, self.t) if self.present else ONE

    def ahead(self, lag: Expr) -> Expr:
        """The weight of what H is worth this much later."""
        return ONE if self.present else self.exp(-ONE, lag)

    def constraints(self, kind: str) -> list[Requirement]:
        return [rule for rule in self.spec.requirements if rule.kind == kind]

    def dynamics(self, state: str) -> Expr:
        return self.convert(self.spec.dynamics[state])

    @cached_property
    def terms(self) -> list[Term]:
        step = self.ahead(ONE) if self.discrete else ONE
        terms = [Term(self.discounting, self.convert(self.objective.running))]
        terms += [Term(product(step, self.costates[name]), self.dynamics(name)) for name in self.states]
        terms += [self._priced(rule, self.compounding) for rule in self.constraints("integral")]
        return terms + [self._priced(rule, ONE) for rule in self.constraints("path")]

    def _priced(self, rule: Requirement, factor: Expr) -> Term:
        return Term(product(-ONE, factor, self.multipliers[rule]), self.convert(rule.expr))

    def whole(self) -> Expr:
        return total(*(term.times(term.body) for term in self.terms))

    def late(self, symbol: Symbol) -> dict[Symbol, Expr]:
        """The delayed values of a state or control, each with its lag."""
        values = dict.fromkeys(self.convert(delay.symbol) for delay in self.spec.delays)
        shifts = {value: self.notation.shifts.get(value, (None, ZERO)) for value in values}
        return {value: -offset for value, (source, offset) in shifts.items() if source == symbol}

    def instant(self, by: Symbol) -> Expr:
        """The partial derivative of H, term by term."""
        return total(*(term.times(self.notation.slope(term.body, by)) for term in self.terms))

    def advanced(self, by: Symbol) -> list[Expr]:
        """What a value does by being a delayed value later, if that is before the end."""
        found = []
        for value, lag in self.late(by).items():
            if (slope := self.instant(value)) is not ZERO:
                later = signed(self.notation.later(slope, lag))
                found.append(self._one_discount(product(self.ahead(lag), later, self.before_end(lag))))
        return found

    def _one_discount(self, term: Expr) -> Expr:
        """exp(-discount tau) exp(-discount) as exp(-discount (tau + 1))."""
        whole = Factors.of(term)
        factors = [
            base for base in whole.powers if isinstance(base, sp.exp) and self.rate in symbols_in(base)
        ]
        exponent = gathered(*(product(whole.powers.pop(base), base.args[0]) for base in factors))
        return product(call(sp.exp, exponent), whole.joined())

    def before_end(self, lag: Expr) -> Expr:
        if self.horizon == math.inf:
            return ONE
        return indicator(compared(sp.Lt, self.t, difference(number(self.horizon), lag)))

    def adjoint(self, state: str) -> Expr:
        """The costate's rate or, in discrete time, its value at this step."""
        slope = total(self.instant(self.states[state]), *self.advanced(self.states[state]))
        return self.adjoint_from(self.costates[state], slope)

    def adjoint_from(self, costate: Symbol, slope: Expr) -> Expr:
        """Given the derivative of H in the state."""
        if self.discrete:
            return slope
        return difference(ZERO if self.present else product(self.discount, costate), slope)

    def switching(self, control: str) -> Expr:
        """Terms that differ only in their prices are gathered, as in q x (p - lambda)."""
        symbol, terms = self.controls[control], []
        for term in self.terms:
            slope = self.notation.slope(term.body, symbol)
            terms += [own for part in sp.Add.make_args(slope) for own in self._opened(term.weight, part)]
        found = total(collected(total(*terms), self._is_physical), *self.advanced(symbol))
        return found if all(map(is_negative, sp.Add.make_args(found))) else signed(found)

    def _opened(self, weight: Expr, term: Expr) -> list[Expr]:
        """Their product, multiplied out if it is only prices times one sum."""
        physical = [factor for factor in sp.Mul.make_args(term) if self._is_physical(factor)]
        if len(physical) != 1 or not physical[0].is_Add:
            return [product(weight, term)]
        outside = product(weight, *(factor for factor in sp.Mul.make_args(term) if factor is not physical[0]))
        return [own for part in physical[0].args for own in self._opened(outside, part)]

    def _is_physical(self, expr: Expr) -> bool:
        labels = self.notation.labels
        return any(labels[symbol].kind > Kind.MULTIPLIER for symbol in self.notation.variables(expr))

    def at_end(self, by: Symbol) -> Expr:
        """The derivative of the terminal payoff, less those of the constraints that act at the end."""
        terms = [Term(self.discounting, self.convert(self.objective.terminal))]
        terms += [self._priced(rule, self.compounding) for rule in self.constraints("terminal")]
        terms += [self._priced(rule, ONE) for rule in self._last_step]
        return total(*(term.times(self.notation.slope(term.body, by)) for term in terms))

    @cached_property
    def _last_step(self) -> list[Requirement]:
        """In discrete time, a path constraint that holds no control applies to the final states too."""
        if not self.discrete:
            return []
        acting = [c for c in self.spec.controls if not c.decision]
        late = [d.symbol for d in self.spec.delays if d.source in {c.name for c in acting}]
        keys = used(column([*(c.symbol for c in acting), *late]))
        return [
            rule
            for rule in self.constraints("path")
            if not used(rule.expr) & keys
            and (not rule.window or rule.window.at(self.problem._values)[1] >= self.horizon)
        ]

    def transversality(self, state: str) -> Expr:
        return ZERO if self.horizon == math.inf else self.at_end(self.states[state])

    def final_time(self, hamiltonian: Expr) -> Expr:
        """The effect of ending later, in the value that H has."""
        impatience = product(-ONE, self.discount, self.discounting, self.convert(self.objective.terminal))
        return total(hamiltonian, self.at_end(self.t), impatience)

    def at_start(self, decision: Symbol) -> dict[str, Expr]:
        """How the initial value of each state moves with a decision."""
        starts = {
            s.name: s.initial for s in self.spec.states if s.initial and decision.name in s.initial.names
        }
        return {name: self.notation.slope(self.number(start), decision) for name, start in starts.items()}

    def number(self, given: Number) -> Expr:
        return self.convert(given.value)

    def moving_bounds(self, variable: Declared) -> list[Requirement]:
        return [r for r in self.constraints("path") if r.role.is_bound and r.owner == variable.name]

    def bounds(self, variable: Declared) -> tuple[Expr, Expr]:
        """Those that move too. The constraint for such a bound limits the variable less the bound."""
        ends = {
            Role.LOWER: self.number(variable.bounds.lower),
            Role.UPPER: self.number(variable.bounds.upper),
        }
        symbol = self.notation.symbols[variable.name]
        for rule in self.moving_bounds(variable):
            gap = self.convert(rule.expr)
            gap = self.notation.parts.get(gap, gap)
            ends[rule.role] = signed(difference(ZERO, replaced(gap, {symbol: ZERO})))
        return ends[Role.LOWER], ends[Role.UPPER]

    def is_held(self, control: str) -> bool:
        """A control that is held for one step of discrete time is not."""
        return self.declared[control].period(self.problem._values, self.discrete) > self.discrete
