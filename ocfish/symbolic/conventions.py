"""The other conventions in which authors write the same conditions."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product as combinations
from typing import NamedTuple

from sympy import Expr

from ocfish.symbolic.algebra import ONE, ZERO, difference, negative, power, product, replaced
from ocfish.symbolic.derivation import Derivation
from ocfish.symbolic.hamiltonian import Hamiltonian

OTHER_VALUE = "in {value} value"
OPPOSITE = "with costates of the opposite sign"
MINIMISED = "with H and the costates of the opposite sign"
ADDED = "with the constraints' multipliers of the opposite sign"
COMPOUNDED = "with the shadow prices of integral and terminal constraints in current value"
FACTOR_INSIDE = "with the multiplier of this step's equation, which is the next step's costate discounted"
THIS_STEP = "with the costate of this step in place of the next step's"
DIFFERENCE = "as the difference of the next step's costate and this step's"


class Convention(NamedTuple):
    """Each field is one of the phrases above, or is empty where the convention is that of the conditions."""

    value: str = ""
    sign: str = ""
    multipliers: str = ""
    prices: str = ""
    step: str = ""

    def words(self, model: Hamiltonian) -> str:
        other = "current" if model.present else "present"
        return ", ".join(filter(None, self)).format(value=other)


def conventions(model: Hamiltonian) -> Iterator[Convention]:
    """Those that make a difference to this model, with the fewest departures first."""
    discounted = model.discount is not ZERO
    priced = bool(model.constraints("integral") or model.constraints("terminal"))
    steps = [FACTOR_INSIDE] * discounted + [THIS_STEP] * (not model.spec.delays) + [DIFFERENCE]
    choices = (
        [OTHER_VALUE] * discounted,
        [MINIMISED, OPPOSITE],
        [ADDED] * bool(model.multipliers),
        [COMPOUNDED] * (discounted and priced),
        steps * model.discrete,
    )
    for choice in sorted(combinations(*(["", *own] for own in choices)), key=lambda c: sum(map(bool, c))):
        convention, present = Convention(*choice), model.present != bool(choice[0])
        if not (present and (convention.prices or convention.step == FACTOR_INSIDE)):
            yield convention


def translated(ours: Expr, kind: str, name: str, convention: Convention, model: Hamiltonian) -> Expr:
    """Our formula, as an author of this convention writes it. The model already has the convention's
    value."""
    scale = -ONE if convention.sign else ONE  # the author's costate over ours
    if convention.step == FACTOR_INSIDE:
        scale = product(scale, model.exp(-ONE))
    factors = dict.fromkeys(model.costates.values(), power(scale, -ONE))
    factors |= dict.fromkeys(model.multipliers.values(), -ONE if convention.multipliers else ONE)
    values = {symbol: product(factor, symbol) for symbol, factor in factors.items()}
    for symbol, (source, _) in model.notation.shifts.items():
        if source in factors:
            values[symbol] = product(factors[source], symbol)
    if convention.prices:
        for rule, source in model.multipliers.items():
            if rule.kind != "path":
                values[source] = product(values[source], model.exp(-ONE, model.t))
    formula = replaced(ours, values)
    if kind in ("adjoint", "transversality"):
        formula = product(scale, formula)
    if kind == "switching" and convention.sign == MINIMISED:
        formula = negative(formula)
    if kind == "adjoint" and convention.step == DIFFERENCE:
        formula = difference(model.costates[name], formula)
    return formula


def stepped_back(theirs: Expr, convention: Convention, derivation: Derivation) -> Expr:
    """A formula in this step's costates, written in the next step's by the adjoint equations."""
    model = derivation.model
    now = {
        costate: translated(
            model.notation.expanded(derivation.adjoint(name)), "adjoint", name, convention, model
        )
        for name, costate in model.costates.items()
        if theirs.has(costate)
    }
    return replaced(theirs, now)
