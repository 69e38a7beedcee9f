"""Compare a user's formulas with the derived ones."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import sympy as sp
from sympy import Expr

from ocfish.errors import ModelError, unknown_name
from ocfish.names import entries, grouped, stem
from ocfish.symbolic import conventions as known
from ocfish.symbolic.agreement import Disagreement, Domain, Undecided, disagreement
from ocfish.symbolic.algebra import ONE, canonical, difference, number, replaced, subexpressions, symbols_in
from ocfish.symbolic.conventions import Convention
from ocfish.symbolic.derivation import Derivation
from ocfish.symbolic.explanation import at_point, explanation
from ocfish.symbolic.hamiltonian import Hamiltonian
from ocfish.symbolic.laws import NoFormula
from ocfish.symbolic.page import wrapped
from ocfish.symbolic.printing import printable
from ocfish.symbolic.reading import Vocabulary
from ocfish.symbolic.sampling import Sampler
from ocfish.symbolic.work import SECOND, TooLarge

_TITLES = {
    "adjoint": "adjoint equation",
    "transversality": "transversality condition",
    "switching": "switching function",
    "control": "control law",
    "singular": "singular control",
}
_ONE_COMPARISON = 8 * SECOND
_ALL_WORK = 6 * SECOND
"""No comparison is begun after this much, and no difference is simplified."""
_OURS = Convention()


@dataclass(frozen=True)
class Finding:
    """The verdict on one formula."""

    kind: str
    """The argument of `check` that gave it."""
    name: str
    verdict: str
    """"right", "wrong", "undecided", or "right" and another convention."""
    explanation: str = ""
    difference: Expr | None = None
    """For a wrong formula: yours less ours, if that could be written out."""


@dataclass(frozen=True)
class Comparison:
    """`passed` says whether every formula is right, and all in one convention."""

    passed: bool
    findings: tuple[Finding, ...]
    note: str = ""

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        lines = []
        for finding in self.findings:
            lines += wrapped(
                f"The {_TITLES[finding.kind]} of {printable(finding.name)} is {finding.verdict}.", ""
            )
            lines += [f"  {line}" for line in finding.explanation.splitlines()]
        return "\n".join(lines + wrapped(self.note, ""))

    __repr__ = __str__


class _Given(NamedTuple):
    kind: str
    name: str
    formula: Expr


def compare(derivation: Derivation, given: Mapping[str, Mapping[str, Any] | None]) -> Comparison:
    try:
        derivation.read()
    except TooLarge:
        raise ModelError("The model is too large for its formulas to be checked.") from None
    formulas = [*_read(derivation, given)]
    if not formulas:
        raise ModelError("There is nothing to check. Give a formula, as in check(adjoint={'x': '...'}).")
    return _Judge(derivation, formulas).comparison()


def _read(derivation: Derivation, given: Mapping[str, Mapping[str, Any] | None]) -> Iterator[_Given]:
    model = derivation.model
    for kind, formulas in given.items():
        vocabulary = _vocabulary(model, final=kind == "transversality")
        what, names = (
            ("state", model.states) if kind in ("adjoint", "transversality") else ("control", model.controls)
        )
        if not isinstance(formulas, Mapping | None):
            raise ModelError(f"{kind}= must be a dict of formulas by the name of a {what}, not {formulas!r}.")
        for key, formula in (formulas or {}).items():
            name = str(key)
            members = entries(name, names) or [name]
            if members[0] not in names:
                raise unknown_name(what, name, grouped(names))
            each = (
                list(formula)
                if isinstance(formula, list | tuple | sp.MatrixBase)
                else [formula] * len(members)
            )
            if len(each) != len(members):
                raise ModelError(
                    f"{kind}= lists {len(each)} formulas for {name!r}, of length {len(members)}."
                )
            for member, own in zip(members, each, strict=True):
                if kind == "singular":
                    own = getattr(own, "control", own)
                found = vocabulary.read(
                    own, f"The {_TITLES[kind]} of {member!r}", member[len(stem(member)) :]
                )
                yield _Given(kind, member, model.notation.expanded(found))


def _vocabulary(model: Hamiltonian, final: bool) -> Vocabulary:
    """In a `final` formula, t is the final time and x(T) is x."""
    notation, fixed = model.notation, model.shortest == model.horizon
    end = number(model.horizon) if fixed else model.t

    def at(value: Expr, time: Expr) -> Expr:
        """In discrete time `lambda_x` is already the costate at t + 1."""
        if final and time == end and not notation.is_constant(value):
            return value
        offset = sp.expand(canonical(difference(notation.expanded(time), model.t)))
        if not notation.is_constant(offset) or notation.is_constant(value):
            raise ModelError("Only a variable takes a time, such as x(t - tau). Write a product with *.")
        if model.discrete and value in model.costates.values():
            if offset == 0:
                raise ModelError(
                    "Write a formula in the next step's costate, which is the name without (t). One in this "
                    "step's costate is written the same way, and is recognised."
                )
            offset -= ONE
        return notation.later(value, offset)

    names = {name: partial(notation.symbols.get, name) for name in notation.symbols}
    names |= {output.name: partial(model.convert, output.expr) for output in model.spec.outputs}
    if fixed or final:
        names.setdefault("T", partial(number, model.horizon) if fixed else names["t"])
    if letter := notation.labels[model.rate].letter:
        names.setdefault(letter, names[model.rate.name])
    return Vocabulary(names, at)


class _Judge:
    def __init__(self, derivation: Derivation, formulas: list[_Given]) -> None:
        """A formula that names a discount rate of 0 is held to the conditions for any rate."""
        self.model, self.formulas, self.work = derivation.model, formulas, derivation.work
        self._derivations = {(False, derivation.model.discount == derivation.model.rate): derivation}
        self._found: dict[tuple[Expr, Expr, _Given], Disagreement | None] = {}
        self._judged: dict[tuple[_Given, Convention], Disagreement | None] = {}
        self._last, self.cut_short = self.work.spent + _ALL_WORK, False

    def derivation(self, convention: Convention, given: _Given) -> Derivation:
        model, other = self.model, bool(convention.value)
        discounted = model.discount == model.rate or model.rate in symbols_in(given.formula)
        if (other, discounted) not in self._derivations:
            self._derivations[other, discounted] = Derivation(
                Hamiltonian(model.problem, model.present != other, discounted)
            )
        return self._derivations[other, discounted]

    def sides(self, given: _Given, convention: Convention) -> tuple[Expr, Expr, Domain]:
        """Their formula and ours in the same terms, and where the two must agree."""
        kind, name, theirs = given
        derivation = self.derivation(convention, given)
        model, zeros, surface, ordered = derivation.model, (), [], []
        if kind in ("control", "singular"):
            law = derivation.law(name)
            zeros, ours = law.zeros, law.whole if kind == "control" else derivation.arc(name).control
            ordered = [tuple(map(model.notation.expanded, model.bounds(model.declared[name])))]
        else:
            ours = getattr(derivation, kind)(name)
        ours = known.translated(model.notation.expanded(ours), kind, name, convention, model)
        if convention.step == known.THIS_STEP and kind != "transversality":
            theirs = known.stepped_back(theirs, convention, derivation)
            ours = model.costates[name] if kind == "adjoint" else ours
        if kind == "singular":
            arc = derivation.arc(name)
            for costate, value in arc.costates.items():
                own = known.translated(
                    model.notation.expanded(value), "transversality", name, convention, model
                )
                theirs = replaced(theirs, {costate: own})
            surface = [
                known.translated(model.notation.expanded(e), kind, name, convention, model)
                for e in arc.surface
            ]
        values = dict.fromkeys(zeros, sp.S.Zero)
        rate = model.problem._discount
        if rate.names or model.rate not in symbols_in(given.formula):
            values[model.rate] = model.notation.expanded(model.number(rate))
        theirs, ours, *surface = (replaced(expr, values) for expr in (theirs, ours, *surface))
        fixed = (
            {model.t: model.horizon} if kind == "transversality" and model.shortest == model.horizon else {}
        )
        return theirs, ours, Domain(Sampler(self.model, fixed), ordered, surface)

    def disagreement(self, given: _Given, convention: Convention) -> Disagreement | None:
        def search() -> Disagreement | None:
            theirs, ours, domain = self.sides(given, convention)
            if (key := (theirs, ours, given)) not in self._found:
                self._found[key] = disagreement(theirs, ours, domain, len(self.formulas))
            return self._found[key]

        if (given, convention) not in self._judged:
            if self.work.spent > self._last:
                self.cut_short = True
                raise TooLarge
            self._judged[given, convention] = self.work.within(_ONE_COMPARISON, search)
        return self._judged[given, convention]

    def holds(self, given: _Given, convention: Convention) -> bool:
        with suppress(TooLarge, Undecided, NoFormula):
            return self.disagreement(given, convention) is None
        return False

    @cached_property
    def conventions(self) -> dict[Convention, list[_Given]]:
        """The formulas that hold in each. Those that hold in ours are tried only where some other does."""
        found = {_OURS: [given for given in self.formulas if self.holds(given, _OURS)]}
        doubtful = [given for given in self.formulas if given not in found[_OURS]]
        for convention in known.conventions(self.derivation(_OURS, self.formulas[0]).model):
            if convention == _OURS or not doubtful:
                continue
            if right := [given for given in doubtful if self.holds(given, convention)]:
                found[convention] = right + [given for given in found[_OURS] if self.holds(given, convention)]
                if len(found[convention]) == len(self.formulas):
                    break
        return found

    def comparison(self) -> Comparison:
        found = self.conventions
        best = max(found, key=lambda convention: len(found[convention]))
        findings = tuple(self.finding(given, best) for given in self.formulas)
        if len(found[_OURS]) == len(self.formulas) or not all(
            f.verdict.startswith("right") for f in findings
        ):
            note = "The limit of work left some formulas or conventions untried. Check fewer at a time."
            return Comparison(len(found[_OURS]) == len(self.formulas), findings, note * self.cut_short)
        if len(found[best]) < len(self.formulas):
            return Comparison(False, findings, "No one convention makes them all right.")
        if self.is_deliberate(best):
            return Comparison(True, findings)
        note = "A slip can look the same, so this passes only beside a second formula in that convention."
        return Comparison(False, findings, note)

    def is_deliberate(self, convention: Convention) -> bool:
        """One wrong sign or one dropped term can turn a formula into that of another convention."""
        needing = [given for given in self.conventions[convention] if given not in self.conventions[_OURS]]
        if len(needing) > 1 or convention != Convention(known.OTHER_VALUE) or self.model.present:
            return len(needing) > 1
        kind, name, _ = needing[0]
        derivation = self.derivation(convention, needing[0])
        ours = (
            derivation.law(name).switching
            if kind in ("control", "singular")
            else getattr(derivation, kind)(name)
        )
        return derivation.model.discounting in subexpressions(ours)  # no slip writes exp(-discount t)

    def finding(self, given: _Given, best: Convention) -> Finding:
        kind, name, _ = given
        if given in self.conventions[_OURS]:
            return Finding(kind, name, "right")
        other = next((c for c in (best, *self.conventions) if given in self.conventions[c]), None)
        if (
            other is not None
            and len(self.conventions[other]) == len(self.formulas)
            and self.is_deliberate(other)
        ):
            return Finding(kind, name, f"right {other.words(self.model)}")
        if (
            other is None
            and best == _OURS
            and not self.model.present
            and _discounts(given.formula, self.model)
        ):
            with suppress(TooLarge, NoFormula):
                if not _discounts(self.sides(given, _OURS)[1], self.model):
                    best = Convention(known.OTHER_VALUE)
        convention = _OURS if other or best.step == known.THIS_STEP else best
        try:
            point = self.disagreement(given, convention)
            assert point is not None
            text, gap = at_point(point, self.model), None
            if self.work.spent <= self._last:
                text, gap = explanation(kind, name, *self.sides(given, convention), point, self.work)
        except NoFormula as reason:
            return Finding(kind, name, "undecided", f"We have no formula to compare, since {reason}.")
        except TooLarge:
            why = "" if self.cut_short else "The formulas are too large to compare."
            return Finding(kind, name, "undecided", why)
        except Undecided:
            return Finding(
                kind, name, "undecided", "Too few points were found at which the formulas have values."
            )
        if other is not None:
            return Finding(kind, name, f"right only {other.words(self.model)}", text, gap)
        taken = f", also {convention.words(self.model)}" if convention != _OURS else ""
        return Finding(kind, name, f"wrong{taken}", text, gap)


def _discounts(formula: Expr, model: Hamiltonian) -> bool:
    """Whether it holds an exponential of time alone."""
    exponentials = (node for node in subexpressions(formula) if isinstance(node, sp.exp))
    return model.problem.discount > 0 and any(model.notation.variables(e) == {model.t} for e in exponentials)
