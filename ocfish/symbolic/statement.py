"""The conditions as a paper states them, as far as they can be read."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile

import sympy as sp
from sympy import Basic, Expr, Symbol

from ocfish.model.spec import Requirement
from ocfish.symbolic.algebra import (
    ONE,
    ZERO,
    call,
    difference,
    number,
    product,
    replaced,
    size,
    subexpressions,
    total,
)
from ocfish.symbolic.derivation import Derivation
from ocfish.symbolic.excerpt import LONGEST, Excerpt, Items
from ocfish.symbolic.laws import NoFormula
from ocfish.symbolic.page import Equation, Page, Section, Sentences, say
from ocfish.symbolic.printing import Kind, Label, integral, limit, summation
from ocfish.symbolic.sampling import Sampler
from ocfish.symbolic.singular import positive_root
from ocfish.symbolic.work import SECOND, TooLarge

_LONGEST_ON_ARC = 80
"""Symbols and numbers in a formula for a singular arc that is still worth reading."""
_KINKS = sp.Min | sp.Max | sp.Abs
_JUMPS = sp.Rel | sp.sign | sp.floor | sp.ceiling | sp.Mod


def statement(derivation: Derivation, initial_values_known: bool = True) -> Page:
    """A result does not record how the initial values depend on decisions."""
    writer, model = _Writer(derivation, initial_values_known), derivation.model
    sections = [
        Section("Hamiltonian", [*writer.hamiltonian()]),
        Section("Adjoint equations", [*writer.adjoints()]),
        Section("Transversality", [*writer.transversality()]),
        Section("Controls", [*writer.each("control", model.controls, writer.control)]),
        Section("Singular arcs", [*writer.singular_arcs()]),
        Section("Multipliers", [*writer.multipliers()]),
        Section("Definitions", [*writer.definitions()]),
    ]
    value = "present" if model.present else "current"
    title = f"Pontryagin's conditions for {model.problem.name}, in {value} value"
    return Page(title, [s for s in sections if s.items], model.notation.labels, writer.legend(value))


class _Writer(Excerpt):
    def __init__(self, derivation: Derivation, initial_values_known: bool) -> None:
        super().__init__(derivation)
        self.initial_values_known = initial_values_known
        self.best = "largest" if self.model.objective.sense > 0 else "smallest"
        self.linear: list[str] = []

    def legend(self, value: str) -> Sentences:
        model = self.model
        (costate, *others), (x, *_) = model.costates.values(), model.states.values()
        parts = ["The Hamiltonian and the costates are in ", value, " value. The costate of ", x, " is "]
        parts += [self.at(costate, self.t) if model.discrete else costate, ", and so on" * bool(others), "."]
        if model.discount is not ZERO:
            parts += [" The discount rate is ", model.rate, "."]
        return say(*parts)

    def hamiltonian(self) -> Items:
        model = self.model
        try:
            yield Equation(self.H, self.kept(self.derivation.hamiltonian()))
        except TooLarge:
            yield say("The model is too large to print H: the payoff, plus each costate times its dynamics.")
        with suppress(TooLarge):
            self.derivation.read()
            bodies = [*(term.body for term in model.terms), *self.notation.parts.values()]
            yield from self.cautions(
                [node for node in subexpressions(*bodies) if isinstance(node, _KINKS | _JUMPS)]
            )

    def cautions(self, nodes: list[Basic]) -> Items:
        nodes = [node for node in nodes if self.notation.variables(node) - {self.t, *self.model.series}]
        if any(isinstance(node, _KINKS) for node in nodes):
            yield say("On a kink, a derivative stands for any value between those on its two sides.")
        if any(isinstance(node, _JUMPS) for node in nodes):
            yield say(
                "The model branches on a state, a control or a decision. These conditions hold within each "
                "branch, and say nothing of a jump between two."
            )

    def adjoints(self) -> Items:
        model = self.model

        def left(costate: Symbol) -> Symbol:
            return self.at(costate, self.t) if model.discrete else self.slope(costate, self.t)

        def adjoint(name: str) -> Items:
            yield Equation(left(model.costates[name]), self.kept(self.derivation.adjoint(name)))

        items = [*self.each("state", model.states, adjoint)]
        yield from items
        if not any(isinstance(item, Equation) for item in items):
            (costate, *_), (x, *_) = model.costates.values(), model.states.values()
            yield say("Apart from its advanced terms, each" if model.spec.delays else "Each", " has the form")
            yield Equation(left(costate), model.adjoint_from(costate, self.slope(self.H, x)))
        bounded, can_bind = [state.name for state in model.spec.states if state.bounds.given], True
        with suppress(TooLarge):
            can_bind = self.derivation.work.within(SECOND, lambda: any(map(self.can_bind, bounded)))
        if can_bind:
            yield say("While a state rests on a constant bound, its equation gains that bound's multiplier.")

    def can_bind(self, name: str) -> bool:
        """A stock cannot reach 0 if its rate vanishes there with a finite slope, which is sampled."""
        model, x = self.model, self.model.states[name]
        if model.discrete or model.declared[name].bounds.at(model.problem._values) != (0, math.inf):
            return True
        rate = self.notation.expanded(model.dynamics(name))
        return replaced(rate, {x: ZERO}) is not ZERO or not Sampler(model, {x: 0}).is_finite(
            self.notation.slope(rate, x)
        )

    def transversality(self) -> Items:
        model = self.model

        def condition(name: str) -> Items:
            costate = model.costates[name]
            if model.horizon < math.inf:
                yield Equation(self.at(costate, self.T), self.final(self.derivation.transversality(name)))
            else:
                now = self.at(costate, self.t) if model.discrete else costate
                yield Equation(limit(product(self.weight, now, model.states[name])), ZERO)

        def free_time(_: str) -> Items:
            self.derivation.read()
            yield Equation(self.final(model.final_time(self.at(self.H, self.T))), ZERO)

        if model.shortest == model.horizon < math.inf:
            yield say("The final time ", self.T, " is ", number(model.horizon), ".")
        yield from self.each("state", model.states, condition)
        if model.shortest < model.horizon:
            ends = number(model.shortest), " and ", number(model.horizon)
            yield say("The final time ", self.T, " is free. If it lies strictly between ", *ends, ", then")
            yield from self.each("final time", ["T"], free_time)

    @property
    def weight(self) -> Expr:
        """From the value that H has to present value."""
        return ONE if self.model.present else self.model.exp(-ONE, self.t)

    def control(self, name: str) -> Items:
        model, u = self.model, self.model.controls[name]
        switching, slope = self.kept(self.derivation.switching(name)), self.slope(self.H, u)
        if model.late(u):
            slope = self.notation.shown(Label(f"sigma_{name}", Kind.STATE, "sigma"))
            yield say(
                "The switching function of ", u, " includes what ", u, " does later, through its delay."
            )
        yield Equation(slope, switching)
        if model.is_held(name):
            yield from self.held(name, slope)
            return
        try:
            law = self.derivation.law(name)
            formula = self.kept(law.formula)
        except (NoFormula, TooLarge) as reason:
            why = str(reason) or "the formula is too large"
            yield say(u, " makes ", self.H, f" {self.best}. No closed form is given, since {why}.")
            return
        if law.zeros:
            yield say(
                "As ", *(part for zero in law.zeros for part in (zero, " = ")), "0, ", u, " enters linearly."
            )
        if law.sign:
            self.linear.append(name)
            moves = model.moving_bounds(model.declared[name])
            formula = replaced(formula, {law.sign: self.kept(law.switching) if moves else slope})
        yield Equation(self.notation.shown(replace(self.notation.labels[u], starred=True)), formula)
        if law.sign and any(bound.is_infinite for bound in model.bounds(model.declared[name])):
            yield say("An infinite value is an impulse, unless a constraint holds ", u, " back.")

    def over_time(self, term: Expr, start: Expr, end: Expr) -> Expr:
        if self.model.discrete:
            return summation(term, start, end if end.is_infinite else difference(end, ONE))
        return integral(term, start, end)

    def held(self, name: str, slope: Symbol) -> Items:
        model, declared, u = self.model, self.model.declared[name], self.model.controls[name]
        assert declared.hold is not None
        gain = product(self.weight, slope)
        if not declared.decision:
            period = self.kept(model.number(declared.hold))
            start = self.notation.shown(Label("t_k"))
            end = total(start, period)
            yield say(
                u,
                " is held over periods of length ",
                period,
                ". Unless it is on a bound, in the one from ",
                start,
            )
            yield Equation(self.over_time(gain, start, end), ZERO)
            return
        finite = model.horizon < math.inf
        terms = [self.over_time(gain, ZERO, self.T if finite else sp.oo)]
        if finite:
            terms.append(product(replaced(self.weight, {self.t: self.T}), self.final(model.at_end(u))))
        for state, moves in model.at_start(u).items():
            terms.append(product(self.at(model.costates[state], ZERO), self.kept(moves)))
            past = {} if model.declared[state].history_given else model.late(model.states[state])
            for value, lag in past.items():  # the initial value is the history too
                felt = product(self.weight, self.kept(model.instant(value)))
                terms.append(product(moves, self.over_time(felt, ZERO, lag)))
        yield say(u, " is chosen once. Unless it is on a bound,")
        yield Equation(total(*terms), ZERO)
        if not self.initial_values_known:
            yield say(
                "If ",
                u,
                " also sets an initial value, add its effect through that: its slope times the costate.",
            )

    def singular_arcs(self) -> Items:
        if self.linear and not (self.model.discrete or self.model.spec.delays):
            yield from self.each("control", self.linear, self.singular)
        if self.linear and self.derivation.work.spent <= self.last:
            with suppress(NoFormula, TooLarge):
                yield from self.derivation.work.within(3 * SECOND, lambda: [*self.golden_rule()])

    def singular(self, name: str) -> Items:
        model, u = self.model, self.model.controls[name]
        try:
            arc = self.derivation.arc(name)
        except NoFormula as reason:
            yield say("No singular control is given for ", u, f", since {reason}.")
            return
        others = [part for other in arc.others for part in (", while ", other, " stays constant")]
        free = ", with no path constraint binding" * bool(model.constraints("path"))
        yield say("A singular arc of ", u, f" is of order {arc.order}. On it{free}", *others, ":")
        equations = [*map(Equation, arc.costates, arc.costates.values())]
        equations += [Equation(expr, ZERO) for expr in arc.surface if not self.is_steady]
        short = [*takewhile(lambda e: size(e.left) + size(e.right) <= _LONGEST_ON_ARC, equations)]
        yield from (Equation(self.kept(left), self.kept(right)) for left, right, _ in short)
        if len(short) == len(equations) and size(arc.control) <= _LONGEST_ON_ARC:
            yield Equation(u, self.kept(arc.control))
        else:
            yield say(
                "Further derivatives of the switching function give ", u, ", which is too long to print."
            )
        if size(arc.kelley) <= _LONGEST_ON_ARC:
            yield say("Kelley's condition for it to be optimal is")
            yield Equation(self.kept(arc.kelley), ZERO, "<=" if model.objective.sense > 0 else ">=")

    @property
    def is_steady(self) -> bool:
        """Whether the golden rule gives the stock on the singular arc."""
        with suppress(NoFormula, TooLarge):
            return size(self.derivation.golden_rule()) <= LONGEST
        return False

    def golden_rule(self) -> Items:
        rule, (x,) = self.kept(self.derivation.golden_rule()), self.model.states.values()
        yield say("The golden rule for the steady stock, at which the switching function is 0, is")
        yield Equation(rule, ZERO)
        if (root := positive_root(self.model, rule, x)) is not None:
            yield Equation(self.notation.shown(replace(self.notation.labels[x], starred=True)), root)

    def multipliers(self) -> Items:
        model = self.model
        rules = {rule.name: rule for rule in model.multipliers}
        yield from self.each("constraint", rules, lambda name: self.multiplier(rules[name]))
        if model.constraints("path") and not model.discrete:
            yield say("Where a limit on the states alone starts or stops binding, the costates can jump.")

    def multiplier(self, rule: Requirement) -> Items:
        """It is d(objective)/d(limit), so its sign follows from the side of the limit and from the sense."""
        model, symbol = self.model, self.model.multipliers[rule]
        what = (
            f" is the {'multiplier' if rule.kind == 'path' else 'shadow price'} of the {rule.kind} constraint"
        )
        parts: list[str | Basic] = [symbol, f"{what} {rule.name}"]
        if rule.kind != "path" and model.discount is not ZERO:
            parts.append(", in present value")
        if rule.per is not None:
            parts.append(", and has one value for each period")
        ends = [each.at(model.problem._values) for each in rule.ranges]
        sides = {
            (math.isfinite(upper) - math.isfinite(lower)) * model.objective.sense for lower, upper in ends
        }
        if any(lower < upper for lower, upper in ends):
            parts.append(". It is 0 unless the limit binds")
        if sides in ({1}, {-1}):
            parts += [", and ", call(sp.Ge if sides == {1} else sp.Le, symbol, ZERO)]
        if rule.window:
            start, end = map(number, rule.window.at(model.problem._values))
            parts += [
                ". The limit applies from ",
                self.t,
                " = ",
                start,
                *([] if end.is_infinite else [" to ", end]),
            ]
        yield say(*parts, ".")
