"""`pontryagin`, and what it returns."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy as sp
from sympy import Basic, Expr, Symbol

from ocfish.errors import ModelError, UnknownName, unknown_name
from ocfish.model.features import Feature, Scope
from ocfish.model.problem import Problem, freeze
from ocfish.names import entries, grouped
from ocfish.symbolic.algebra import ZERO, canonical, difference, size
from ocfish.symbolic.check import Comparison, compare
from ocfish.symbolic.derivation import Derivation
from ocfish.symbolic.hamiltonian import Hamiltonian
from ocfish.symbolic.laws import NoFormula
from ocfish.symbolic.page import Page
from ocfish.symbolic.statement import statement
from ocfish.symbolic.work import SECOND, TooLarge

_LONGEST = 20_000
"""Symbols and numbers in a formula that is written out. SymPy takes minutes to print or substitute in
more."""

_SCOPE = Scope("pontryagin", set(Feature) - {Feature.WHOLE_NUMBERS}, "Leave out integer= for its relaxation.")


def pontryagin(problem: Problem, present: bool = False) -> Conditions:
    """Pontryagin's necessary conditions as formulas, in the problem's own names. Nothing is solved.

    Parameters
    ----------
    problem
        A model with an objective and without noise.
    present
        Whether H and the costates are in present value. By default they are in current value.
    """
    _SCOPE.check(freeze(problem))
    if problem._spec.objective is None:
        raise ModelError(
            f"Problem {problem.name!r} has no objective, and so no Hamiltonian. Give one with maximize() or "
            "minimize()."
        )
    if not isinstance(present, bool):
        raise ModelError(f"present= must be True or False, not {present!r}.")
    derivation = Derivation(Hamiltonian(copy.copy(problem), present))
    with suppress(TooLarge):
        derivation.read()  # refuses an operation that has no formula
    return Conditions(derivation)


@dataclass(frozen=True)
class SingularArc:
    """An arc on which the switching function of a linear control stays at 0, and no path constraint binds."""

    order: int
    """The control first appears in the switching function's derivative of twice this order."""
    control: Expr
    kelley: Basic
    """The inequality that holds on an optimal arc."""
    equations: tuple[Expr, ...]
    """Expressions that vanish on the arc."""


class Formulas(Mapping[str, Any]):
    """By name. Each is derived when it is first asked for, and a vector's name gives a list."""

    def __init__(self, what: str, kind: str, names: Iterable[str], derive: Callable[[str], Any]) -> None:
        self._what, self._kind, self._names, self._derive = what, kind, dict.fromkeys(names), derive
        self._found: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if members := entries(name, self._names):
            return [self[member] for member in members]
        if name not in self._names:
            raise unknown_name(self._kind, name, grouped(self._names))
        if name not in self._found:
            self._found[name] = _or_error(f"{self._what} of {name!r}", lambda: self._derive(name))
        return self._found[name]

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._names if name in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return f"<the {self._what} of each {self._kind}>"


def _or_error(what: str, derive: Callable[[], Any]) -> Any:
    try:
        return derive()
    except TooLarge:
        raise UnknownName(f"The {what} is too large to write out.") from None
    except NoFormula as reason:
        raise UnknownName(f"There is no formula for the {what}, since {reason}.") from None


class Conditions:
    """`print`, a notebook and `latex` show them. The attributes hold SymPy expressions, with outputs written
    out.

    Attributes
    ----------
    adjoint
        By state: the costate's rate or, in discrete time, its value at this step.
    transversality
        By state: the final costate, in which each symbol stands for its final value.
    switching
        By control: the derivative of H, with the advanced terms of any delay.
    control
        By control, where there is a closed form: the value that maximises H, or for a cost minimises it.
    singular
        By control that enters linearly: its `SingularArc`.
    """

    def __init__(self, derivation: Derivation) -> None:
        self._derivation, self._model = derivation, derivation.model
        self._canonical: dict[Basic, Basic] = {}
        states, controls, full = self._model.states, self._model.controls, self._written_out
        self.adjoint = Formulas("adjoint equation", "state", states, lambda n: full(derivation.adjoint(n)))
        self.transversality = Formulas(
            "transversality condition", "state", states, lambda n: full(derivation.transversality(n))
        )
        self.switching = Formulas(
            "switching function", "control", controls, lambda n: full(derivation.switching(n))
        )
        self.control = Formulas("control law", "control", controls, lambda n: full(derivation.law(n).whole))
        self.singular = Formulas("singular arc", "control", controls, self._singular)

    @property
    def symbols(self) -> dict[str, Symbol]:
        """By name: the model's own, `t`, `discount`, the multipliers, and values at other times."""
        model = self._model
        if model.spec.delays:  # each advanced term brings symbols of its own
            with suppress(TooLarge):
                for name in {delay.source for delay in model.spec.delays}:
                    (self._derivation.adjoint if name in model.states else self._derivation.switching)(name)
        return model.notation.symbols | {o.name: Symbol(o.name, real=True) for o in model.spec.outputs}

    @cached_property
    def hamiltonian(self) -> Expr:
        return _or_error("Hamiltonian", lambda: self._written_out(self._derivation.hamiltonian()))

    @cached_property
    def final_time(self) -> Expr | None:
        """What vanishes at a free final time that lies between its limits. None if the horizon is fixed."""
        model = self._model
        if model.shortest == model.horizon:
            return None
        return _or_error(
            "final time's condition",
            lambda: self._written_out(model.final_time(self._derivation.hamiltonian())),
        )

    @cached_property
    def golden_rule(self) -> Expr | None:
        """For one stock and one linear control: what vanishes at the optimal steady stock. Else None."""
        with suppress(NoFormula, TooLarge):
            return self._written_out(self._derivation.golden_rule())
        return None

    def check(
        self,
        adjoint: Mapping[str, Any] | None = None,
        switching: Mapping[str, Any] | None = None,
        control: Mapping[str, Any] | None = None,
        singular: Mapping[str, Any] | None = None,
        transversality: Mapping[str, Any] | None = None,
    ) -> Comparison:
        """Compare your own formulas with these. The result has `passed`, and prints what differs.

        Parameters
        ----------
        adjoint, switching, control, singular, transversality
            By the name of a state or control: the right-hand side, as text or SymPy, in the names of
            `symbols` and of outputs. For `singular` it is the singular control. A vector takes a list, or one
            formula for all its entries.
        """
        given = {
            "adjoint": adjoint,
            "transversality": transversality,
            "switching": switching,
            "control": control,
            "singular": singular,
        }
        return compare(self._derivation, given)

    def latex(self) -> str:
        """Headings, sentences and displayed equations, for a document that loads amsmath."""
        return self._page.latex()

    def _written_out(self, expr: Expr) -> Expr:
        def write() -> Expr:
            if size(whole := self._model.notation.expanded(expr)) > _LONGEST:
                raise TooLarge
            return canonical(whole, self._canonical)

        return self._derivation.work.within(3 * SECOND, write)

    def _singular(self, name: str) -> SingularArc:
        arc, full = self._derivation.arc(name), self._written_out
        equations = [difference(costate, value) for costate, value in arc.costates.items()] + arc.surface
        kelley = (sp.Le if self._model.objective.sense > 0 else sp.Ge)(full(arc.kelley), ZERO, evaluate=False)
        return SingularArc(arc.order, full(arc.control), kelley, tuple(map(full, equations)))

    @cached_property
    def _page(self) -> Page:
        return statement(self._derivation)

    def _repr_html_(self) -> str:
        return self._page.notebook()

    def __str__(self) -> str:
        return self._page.text()

    def __repr__(self) -> str:
        return f"<Pontryagin's conditions for {self._model.problem.name!r}>"
