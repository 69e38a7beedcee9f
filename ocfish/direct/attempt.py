"""One solve on one mesh, and what can be learnt from it. Each judgement is made when first asked for."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ocfish.arrays import Array
from ocfish.budget import Budget
from ocfish.conditions.arcs import ActiveSets, read, read_arcs
from ocfish.conditions.assemble import assemble
from ocfish.conditions.measure import Measurement, measure
from ocfish.conditions.peaks import Leaps
from ocfish.direct.ipopt import Program
from ocfish.direct.nlp import Outcome
from ocfish.direct.structure import ArcStructure, imposed_arcs, retimed, with_kinks, without_slivers
from ocfish.direct.transcription import SHORTEST
from ocfish.direct.transfer import extract
from ocfish.model import Model
from ocfish.results.records import FEASIBILITY, Condition
from ocfish.results.solution import Solution

ERROR_MARGIN = 2
"""An error estimate is not a bound, so it must be this many times smaller than the tolerance."""
_LEAST_ERROR = 1e-14
"""No error estimate is below this share of the gross objective, which rounding alone can cause."""
_SMALL = 50_000
"""With fewer stored values of the states, controls and outputs, measuring takes a fraction of a second."""
_AT_SHORTEST = 1.1
"""A phase within this factor of its least length has collapsed: the barrier keeps it off that bound."""
_NO_LENGTH = 1e-7
"""So has a phase with a moving end that is shorter than this share of the horizon."""
_AT_RADIUS = 0.99
"""A move of this share of the trust radius has reached it."""
_DRIFT_WEIGHT = 50
"""Against that radius, a Newton step that is still to come counts this many times."""
_TIME_TOL = 0.01
"""Switching times have converged once their step is below this times sqrt(tol) times the time scale."""
_NEARLY = 10
"""Within this factor of its threshold, a residual or an error is small enough to draw conclusions from."""
_CLEAR_LOSS = 1e-3
"""A relative loss is clear if it exceeds this, beyond what the error explains."""
_LOSS_MARGIN = 3
"""The estimated error explains a loss of this many times its size."""
_SMALL_ERROR = 1e-2
"""An attempt with an error above 1 is clearly worse than one with an error below this."""


def reported_error(measured: Measurement) -> float:
    """Rounding and the optimiser's tolerance leave an error that no residual shows."""
    return max(measured.error, _LEAST_ERROR * measured.sample.scales.gross / measured.sample.scales.objective)


class Attempt:
    @np.errstate(all="ignore")
    def __init__(self, model: Model, program: Program, outcome: Outcome, tol: float, budget: Budget) -> None:
        self._budget, self._margin = budget, ERROR_MARGIN
        self.hints = np.empty(0)
        """Switching times that another stage has found, and that finer meshes should have as edges."""
        self.earlier_leaps = Leaps()
        """Those of the attempt that this one started from."""
        self.model, self.program, self.outcome = model, program, outcome
        self._planned = program.transcription.mesh
        extremal = extract(model, program.transcription, outcome)
        self.draft = assemble(model, extremal, "direct", tol)
        """The solution without its arcs."""
        self.mesh = replace(self._planned, edges=extremal.edges[: self._planned.intervals + 1])
        """With its edges where the solution put them."""

    @cached_property
    def reading(self) -> ActiveSets:
        return read(self.model, self.draft)

    @cached_property
    def arcs_seen(self) -> tuple[ArcStructure, Array]:
        """The structure that a fixed mesh shows, and which intervals are too coarse to be believed."""
        return ArcStructure.of(self.model, self.reading)

    @cached_property
    def measured(self) -> Measurement:
        model, structured = self.model, self.mesh.linear is not None
        arcs = imposed_arcs(model, self.mesh) if structured else []
        if not structured or model.holds.any():
            seen = read_arcs(model, self.draft, self.reading)
            arcs = [arcs[j] if structured and not hold else seen[j] for j, hold in enumerate(model.holds)]
        with self._budget.stage("certificate", self.mesh.intervals) as stage:
            measured = measure(model, replace(self.draft, structure=tuple(arcs)))
            stage.outcome = str(measured)
        return measured

    @cached_property
    @np.errstate(all="ignore")
    def solution(self) -> Solution:
        sample = self.measured.sample
        if self.model.discrete:
            return sample.solution
        fixed, found = self.mesh.linear is None, list(sample.solution.structure)
        linear = self.reading.linear if self.mesh.linear is None else self.mesh.linear
        for j in np.flatnonzero(self.model.holds == 0).tolist():
            if not linear[j] and (not fixed or self.mesh.orders[:, j].min() > 1):
                found[j] = with_kinks(sample, j, found[j])
            elif linear[j] and fixed:
                found[j] = without_slivers(sample, j, found[j])
        return replace(sample.solution, structure=tuple(found))

    @cached_property
    def leaps(self) -> Leaps:
        """While its switching times still move, the costates say little about other peaks of H."""
        return self.earlier_leaps.updated(
            self.measured.sample, self.measured.peaks, not self.times_travelling
        )

    @cached_property
    @np.errstate(all="ignore")
    def phase_ends(self) -> Array:
        """Where the ends of the phases should be next."""
        return retimed(self.measured.sample, self.mesh)

    @cached_property
    def collapsed(self) -> Array:
        """Which phases shrank to nothing."""
        lengths, moving = np.diff(self.phase_ends), self.mesh.moving[self.mesh.phase_ends]
        shrunk = lengths < _AT_SHORTEST * SHORTEST * np.diff(self._planned.edges[self.mesh.phase_ends])
        vanished = (lengths < _NO_LENGTH * self.phase_ends[-1]) & (moving[1:] | moving[:-1])
        return (shrunk | vanished) & (len(lengths) > 1)

    @cached_property
    def times_travelling(self) -> bool:
        """Whether a switch moved as far as it was allowed to, or is about to move far."""
        mesh, bounds = self.mesh, self.model.controls
        if slivers := mesh.slivers:
            u = self.draft.curves.values[slivers.interval, 0, len(self.model.states) + slivers.control]
            return bool(((u < bounds.lower[slivers.control]) | (u > bounds.upper[slivers.control])).any())
        moves = np.abs(mesh.edges - self._planned.edges)[mesh.phase_ends]
        travel = moves / _AT_RADIUS + _DRIFT_WEIGHT * self._drift
        return bool((travel > self._planned.trust_radius[mesh.phase_ends]).any())

    @cached_property
    def times_converged(self) -> bool:
        """Whether the switching times have converged."""
        allowed = _TIME_TOL * self.draft.tol**0.5 * self.measured.sample.scales.time
        return not self.times_travelling and bool(self._drift.max() <= allowed)

    def confirm(self, coarser: Attempt) -> None:
        """Drop the margin on the error estimate if that of the last mesh proves not to be optimistic."""
        change, before = abs(self.draft.objective - coarser.draft.objective), coarser.measured
        if change / before.sample.scales.objective <= before.error <= _NEARLY * self.draft.tol:
            self._margin = 1

    @cached_property
    def worst_ratio(self) -> float:
        """How far it is from being accepted."""
        ratios = [r.value / r.threshold for r in self.measured.certificate.residuals]
        ratios.append(self._margin * self.measured.error / self.draft.tol)
        return np.inf if np.isnan(sum(ratios[:-1])) else max(ratios)

    @cached_property
    def accepted(self) -> bool:
        return self.worst_ratio <= 1 and not (self.mesh.slivers and self.times_travelling)

    @property
    def feasible(self) -> bool:
        """Whether its objective is that of a policy that keeps to the model, whatever its multipliers."""
        primal = (r for r in self.measured.certificate if r.name in FEASIBILITY)
        return all(r.value <= _NEARLY * r.threshold for r in primal)

    @property
    def is_measured(self) -> bool:
        return "measured" in vars(self)

    @property
    def is_small(self) -> bool:
        """Whether measuring it takes a fraction of a second."""
        return self.draft.curves.values.size < _SMALL

    @property
    def faults(self) -> str:
        return str(self.measured)

    def is_worse_than(self, other: Attempt) -> bool:
        """Whether it is clearly so, in its objective or in its error."""
        loss = self.model.sense * (other.draft.objective - self.draft.objective)
        clear = _CLEAR_LOSS + _LOSS_MARGIN * other.measured.error
        lost = other.feasible and loss / other.measured.sample.scales.objective > clear
        return lost or (self.measured.error > 1 and other.measured.error < _SMALL_ERROR)

    def residual(self, name: Condition) -> float:
        return max((r.value for r in self.measured.certificate.residuals if r.name == name), default=0.0)

    @property
    def _drift(self) -> Array:
        return np.abs(self.phase_ends - self.mesh.edges[self.mesh.phase_ends])
