"""Each formula of one problem, derived once and within a limit of work, with its named parts kept."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

from sympy import Expr

from ocfish.symbolic.hamiltonian import Hamiltonian
from ocfish.symbolic.laws import Law, NoFormula, control_law
from ocfish.symbolic.singular import Arc, golden_rule, singular_arc
from ocfish.symbolic.work import SECOND, TooLarge, Work

T = TypeVar("T")

_READING = 4 * SECOND
_ONE_FORMULA = SECOND
_ONE_ARC = 5 * SECOND // 2


class Derivation:
    """Each method raises `TooLarge`, or `NoFormula` with the reason, where it has no answer."""

    def __init__(self, model: Hamiltonian) -> None:
        self.model, self.work = model, Work()
        self._found: dict[tuple[str, str], Any] = {}

    def _once(self, kind: str, name: str, calls: float, derive: Callable[[], T]) -> T:
        if kind != "model":
            self.read()
        if (kind, name) not in self._found:
            try:
                self._found[kind, name] = self.work.within(calls, derive)
            except (TooLarge, NoFormula) as failure:
                self._found[kind, name] = failure
        if isinstance(found := self._found[kind, name], Exception):
            raise found.with_traceback(None)
        return found

    def read(self) -> None:
        self._once("model", "", _READING, lambda: self.model.terms)

    def hamiltonian(self) -> Expr:
        return self._once("hamiltonian", "", _ONE_FORMULA, self.model.whole)

    def adjoint(self, state: str) -> Expr:
        return self._once("adjoint", state, _ONE_FORMULA, lambda: self.model.adjoint(state))

    def transversality(self, state: str) -> Expr:
        return self._once("transversality", state, _ONE_FORMULA, lambda: self.model.transversality(state))

    def switching(self, control: str) -> Expr:
        return self._once("switching", control, _ONE_FORMULA, lambda: self.model.switching(control))

    def law(self, control: str) -> Law:
        self.switching(control)
        return self._once("law", control, _ONE_FORMULA, lambda: control_law(self.model, control))

    def _linear(self, control: str) -> Law:
        if (law := self.law(control)).sign is None:
            raise NoFormula("it does not enter H linearly")
        return law

    def arc(self, control: str) -> Arc:
        law = self._linear(control)
        return self._once("arc", control, _ONE_ARC, lambda: singular_arc(self.model, control, law, self.work))

    def golden_rule(self) -> Expr:
        if len(self.model.states) != 1 or len(self.model.controls) != 1:
            raise NoFormula("the model does not have just one state and one control")
        (control,) = self.model.controls
        law = self._linear(control)
        return self._once("rule", "", _ONE_ARC, lambda: golden_rule(self._endless, control, law, self.work))

    @cached_property
    def _endless(self) -> Hamiltonian:
        length = "steps" if self.model.discrete else "horizon"
        return Hamiltonian(self.model.problem.with_values(**{length: math.inf}), present=False)
