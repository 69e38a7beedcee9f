"""The reductions that take the user's model to the canonical one, in order, and the replay that checks
them."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ocfish.conditions.certificate import certify_smooth, listed_failures
from ocfish.conditions.measure import measure
from ocfish.errors import NotConverged
from ocfish.model import Model
from ocfish.reductions.branches import BranchesAsKinks
from ocfish.reductions.calendar import FixedCalendar
from ocfish.reductions.decisions import FreeDecisions, pinned_at
from ocfish.reductions.kinks import RelaxedKinks, relaxed_in
from ocfish.reductions.lags import ShiftStates
from ocfish.reductions.reduction import Reduction
from ocfish.results.records import PRIMAL, Certificate, Condition, Residual
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start

_REPLAYED = PRIMAL | {Condition.INITIAL_STATE, Condition.HELD_CONTROLS}


@dataclass(frozen=True, eq=False)
class Chain:
    original: Model
    steps: tuple[Reduction, ...] = ()

    @classmethod
    def of(
        cls, model: Model, near: Solution | None, relaxed: tuple[int, ...] | None = None, lags: bool = True
    ) -> Chain:
        """The decisions start from those of the solution `near`.

        `relaxed` lists the kinks to relax, by default those that were relaxed to find `near`. `lags` says
        whether the method takes delays itself.
        """
        chain = cls(model).then(FixedCalendar.along(model, near))
        chain = chain.then(FreeDecisions.of(chain.model, near))
        chain = chain.then(None if lags else ShiftStates.of(chain.model))
        chain = chain.then(BranchesAsKinks.of(chain.model))
        relaxed = relaxed_in(chain.model, near) if relaxed is None else relaxed
        return chain.then(RelaxedKinks.of(chain.model, relaxed))

    def then(self, reduction: Reduction | None) -> Chain:
        return self if reduction is None else replace(self, steps=(*self.steps, reduction))

    @property
    def model(self) -> Model:
        """The simplest."""
        return self.steps[-1].model if self.steps else self.original

    @property
    def relaxation(self) -> RelaxedKinks | None:
        return next((step for step in self.steps if isinstance(step, RelaxedKinks)), None)

    def forward(self, solution: Solution) -> Solution:
        for step in self.steps:
            solution = step.forward(solution)
        return replace(solution, auxiliary=None) if self.steps else solution

    def start(self, start: Start | None) -> Start | None:
        if start is None or not self.steps:
            return start
        return replace(start, model=self.model, solution=start.solution and self.forward(start.solution))

    def back(self, solution: Solution) -> Solution:
        for step in reversed(self.steps):
            solution = step.back(solution)
        return solution

    def answer(self, reduced: Solution) -> Solution:
        """A certified optimum of the simplest model as one of the original, if it passes the replay."""
        if not self.steps:
            return reduced
        if self.relaxation:
            reduced = self.relaxation.tightened(reduced)
        solution = self.back(reduced)
        certificate = self.replayed(
            reduced.certificate or certify_smooth(self.model, reduced), reduced, solution
        )
        solution = replace(solution, certificate=certificate)
        if not certificate.passed:
            failed = listed_failures(certificate)
            raise NotConverged(f"On the model as it was written, the answer fails on {failed}.", solution)
        return solution

    def replayed(self, certificate: Certificate, reduced: Solution, solution: Solution) -> Certificate:
        """The certificate of `reduced`, with the checks that `solution` obeys the user's own equations.

        A faulty reduction would fool the methods and the certificate alike, but not this.
        """
        if not self.steps:
            return certificate
        measured = measure(pinned_at(self.original, solution), solution)
        own = {r.name: r for r in measured.certificate if r.name in _REPLAYED}
        residuals = [max(r, own.pop(r.name, r), key=_severity) for r in certificate]
        found = Certificate((*residuals, *own.values()), certificate.notes)
        for step in self.steps:
            found = step.checked(found, reduced, measured.sample)
        return found


def _severity(residual: Residual) -> tuple[bool, float]:
    return not residual.passed, residual.value
