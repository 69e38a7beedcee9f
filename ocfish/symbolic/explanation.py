"""How a wrong formula differs from the right one. The verdict never rests on the algebra that is done
here."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import sympy as sp
from sympy import Expr

from ocfish.symbolic.agreement import Disagreement, Domain, Undecided, disagreement
from ocfish.symbolic.algebra import (
    call,
    canonical,
    difference,
    negative,
    quotient,
    rebuilt,
    shortest,
    size,
    subexpressions,
    symbols_in,
)
from ocfish.symbolic.hamiltonian import Hamiltonian
from ocfish.symbolic.page import folded, wrapped
from ocfish.symbolic.printing import Label, Text
from ocfish.symbolic.tidy import factored
from ocfish.symbolic.values import Estimate
from ocfish.symbolic.work import SECOND, TooLarge, Work

_LONGEST = 120
"""Of a difference that is worth reading."""
_LONGEST_RATIO = 12
_MOST_VALUES = 12
_ROUNDED = 1e-4
"""A relative difference that is small enough to come from rounded constants."""
_BRANCHES = (sp.Piecewise, sp.Min, sp.Max)


def explanation(
    kind: str, name: str, theirs: Expr, ours: Expr, domain: Domain, found: Disagreement, work: Work
) -> tuple[str, Expr | None]:
    """Some lines of text, and yours less ours if that is short."""
    model = domain.sampler.model
    text, lines = _printer(model), list[str]()
    gap = _simplified(difference(theirs, ours), model, work)
    if gap is not None and 2 * size(gap) >= size(ours) and ours != 0:
        ratio = _simplified(quotient(theirs, ours), model, work)
        if ratio is not None and size(ratio) < min(size(gap), _LONGEST_RATIO):
            lines += folded(f"Yours is ours times {text.within(ratio)}.", "")
    branches = gap is not None and any(isinstance(node, _BRANCHES) for node in subexpressions(gap))
    if gap is not None and not (branches and kind == "control"):
        lines += folded(f"Yours less ours is {text.within(gap)}.", "")
    if gap is None or branches or domain.surface or found.theirs is None:
        lines.append(at_point(found, model))
    with suppress(TooLarge, Undecided):
        hints = work.within(2 * SECOND, lambda: [*_hints(kind, name, theirs, ours, gap, domain, found)])
        lines += wrapped(" ".join(hints), "")
    return "\n".join(lines), None if gap is None else canonical(gap)


def _printer(model: Hamiltonian) -> Text:
    """In discrete time it writes lambda_x, as the user has."""
    labels = model.notation.labels
    return Text({**labels, **{s: Label(s.name, labels[s].kind) for s in model.costates.values()}})


def _simplified(expr: Expr, model: Hamiltonian, work: Work) -> Expr | None:
    forms, variables = [expr], model.notation.variables(expr)

    def multiplied_out() -> Expr:
        terms = sp.Add.make_args(sp.expand(canonical(expr), power_base=False, power_exp=False, log=False))
        return rebuilt(sp.Add(*terms), lambda node: None)

    for step in (multiplied_out, lambda: factored(shortest(forms), variables)):
        with suppress(TooLarge):
            if not expr.has(sp.oo, -sp.oo, sp.nan, sp.zoo):
                forms.append(work.within(SECOND // 2, step))
    best = shortest(reversed(forms))
    return best if size(best) <= _LONGEST and best != 0 else None


def at_point(found: Disagreement, model: Hamiltonian) -> str:
    text = _printer(model)
    values = {s: float(v.value if isinstance(v, Estimate) else v) for s, v in found.point.items()}
    symbols = sorted(values, key=model.notation.is_constant)
    listed = ", ".join(f"{text(symbol)}={values[symbol]:.7g}" for symbol in symbols[:_MOST_VALUES])
    theirs = "not defined" if found.theirs is None else f"{found.theirs:.10g}"
    place = f"At {listed}{', ...' * (len(symbols) > _MOST_VALUES)}," if symbols else "Everywhere"
    return "\n".join(wrapped(f"{place} yours is {theirs} and ours is {found.ours:.10g}.", ""))


def _hints(
    kind: str, name: str, theirs: Expr, ours: Expr, gap: Expr | None, domain: Domain, found: Disagreement
) -> Iterator[str]:
    model = domain.sampler.model

    def agree(left: Expr, right: Expr, where: Domain = domain) -> bool:
        return disagreement(left, right, where) is None

    if (
        kind == "adjoint"
        and model.discrete
        and (gap == model.costates[name] or agree(negative(theirs), ours))
    ):
        yield (
            "The next step's costate is counted twice. H holds the whole map, so this step's costate is "
            "dH/dx itself, and the difference of the two costates is not -dH/dx."
        )
    if kind == "control" and domain.ordered:
        lower, upper = domain.ordered[0]
        if agree(call(sp.Min, upper, call(sp.Max, lower, theirs)), ours):
            yield "It holds between the bounds, but is not clipped to them."
        positive = {costate: call(sp.Abs, costate) for costate in model.costates.values()}
        if agree(rebuilt(theirs, positive.get), rebuilt(ours, positive.get)):
            yield "It holds wherever the costates are positive."
    if model.spec.delays and model.horizon < sp.oo:
        ends = {model.before_end(-offset): sp.S.One for _, offset in model.notation.shifts.values()}
        if agree(theirs, rebuilt(ours, ends.get)):
            yield "It holds until one lag before the end, where the advanced term must drop out."
    varied = not symbols_in(difference(theirs, ours)).isdisjoint([*model.values, model.rate])
    close = found.theirs is not None and abs(found.theirs - found.ours) < _ROUNDED * abs(found.ours)
    if varied and agree(theirs, ours, replace(domain, nominal=True)):
        yield "The two agree only at the present values of the parameters."
    elif close and gap is None:
        yield "A rounded constant would explain so small a difference."
