"""Run programs for one solve, within the caps on size and time, and keep count of the work."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from uuid import uuid4

import numpy as np

from ocfish.arrays import Array
from ocfish.budget import Budget
from ocfish.direct.attempt import Attempt, reported_error
from ocfish.direct.ipopt import ACROSS, HOT, LAST, Program, Startup, iteration_work, operations
from ocfish.direct.layout import Sizes
from ocfish.direct.mesh import Mesh
from ocfish.direct.nlp import Point
from ocfish.direct.scaling import Scaling, find_scaling
from ocfish.direct.transcription import Transcription
from ocfish.direct.transfer import Trajectory, first_point, implied_limits, pinched_controls
from ocfish.errors import LimitReached, NotConverged
from ocfish.limits import MAX_UNKNOWNS
from ocfish.model import Graph, Model
from ocfish.results.records import Stats
from ocfish.results.solution import Solution

_KEPT = 3
"""How many programs a model keeps for warm starts. Each holds a solver's working memory."""
_LARGEST_KEPT = 100_000
"""A program with more unknowns is not kept, for the sake of that memory."""
_UNBOUND = 1e-6
"""With no scaled multiplier above this, no bound binds, and a warm start needs no barrier."""
_EARLIER_ATTEMPTS = 3
"""Kept beside the newest, for a failure to choose from. Each holds a whole program in memory."""
_DAMPING = 0.02
"""The scaled multiplier put on the nearer bound of a singular control. More is safer, but slower."""


@dataclass(frozen=True, eq=False)
class Restart:
    """All that is needed to solve the same program again with other values."""

    mesh: Mesh
    sizes: Sizes
    point: Point
    frame: tuple[Any, ...]
    """The values that the program's structure depends on."""
    token: str


@dataclass
class Runner:
    """Runs the programs of one solve, and keeps what outlasts a mesh."""

    model: Model
    tol: float
    budget: Budget
    recent: list[Attempt] = field(default_factory=list)
    """The last few attempts, from which a failure picks the best."""
    status: str = ""
    """IPOPT's last verdict."""
    grading: Array = field(default_factory=lambda: np.empty(0))
    """The edges of the coarsest mesh that resolves the dynamics."""
    iterations: int = 0
    history: list[tuple[float, float]] = field(default_factory=list)
    _bounds_bind: bool = False
    _resumed: tuple[Program, str] | None = None

    @cached_property
    def unguided(self) -> Scaling:
        """What constant controls show. Shooting and the coarse solve both begin with it."""
        return find_scaling(self.model, None)

    def after(self, stage: str, last: Attempt, mesh: Mesh, startup: Startup) -> Attempt | None:
        """Solve on another mesh, from an earlier attempt and with the sizes that it shows.

        Controls that the attempt left on a lesser peak of H start on the highest.
        """
        sizes = last.program.transcription.sizes
        if last.mesh.linear is None or len(self.history) == 1:
            scales = last.reading.scales if last.mesh.linear is None else last.measured.sample.scales
            sizes = sizes.updated(scales)
        initial, leaps = Trajectory.of(last.draft), last.leaps if last.is_measured else last.earlier_leaps
        if leaps.hopeless:
            raise NotConverged(f"The controls kept changing their peak of the Hamiltonian: {last.faults}.")
        if leaps.curves:
            initial, startup = replace(initial, curves=leaps.curves), ACROSS
        if found := self.attempt(stage, mesh, sizes, initial, startup):
            found.earlier_leaps = replace(leaps, curves=None)
        return found

    def attempt(
        self, stage: str, mesh: Mesh, sizes: Sizes, initial: Trajectory, startup: Startup
    ) -> Attempt | None:
        """The solution on a mesh, or None if IPOPT finds none."""
        model = self.model
        unknowns = mesh.intervals * mesh.stages * (len(model.states) + len(model.controls))
        if unknowns > MAX_UNKNOWNS:
            raise LimitReached(
                f"The mesh would need {unknowns:,} unknowns, past the size limit of {MAX_UNKNOWNS:,}."
            )
        self.budget.check(
            iteration_work(model, mesh.intervals, mesh.stages), operations(model, mesh.intervals, mesh.stages)
        )
        self.grading = self.grading if self.grading.size else mesh.edges
        mesh = replace(
            mesh,
            implied=implied_limits(model, mesh, sizes, initial),
            pinched=pinched_controls(model, mesh, sizes, initial),
        )
        program = Program(model, mesh, sizes)
        point = first_point(model, program.transcription, initial)
        if not startup.line_search and _all_linear(mesh) and not self._bounds_bind:
            if found := self._run(stage, program, point, LAST):
                return found
            self._bounds_bind = True
        return self._run(stage, program, point, startup)

    def resume(self, restart: Restart) -> Attempt | None:
        """Solve the program of an earlier solution again. None if it does not fit this model, or fails."""
        model = self.model
        if restart.frame != _frame(model):
            return None
        program = model.graph.cached(_kept).pop(restart.token, None)
        program = program or Program(model, restart.mesh, restart.sizes)
        if program.transcription.rows.count != len(restart.point.on_rows):
            return None  # another model that merely has the same names
        self._resumed = program, restart.token
        point = _damped(model, program.transcription, restart.point)
        if _all_linear(restart.mesh):
            return self._run("warm start", program, point, LAST, True)
        unbound = np.abs(point.on_bounds[len(model.states) :]).max(initial=0) < _UNBOUND
        found = self._run("warm start", program, point, LAST, True) if unbound else None
        return found or self._run("warm start", program, point, HOT, True)

    def _run(
        self, stage: str, program: Program, point: Point, startup: Startup, again: bool = False
    ) -> Attempt | None:
        mesh, size, budget = program.transcription.mesh, program.transcription.layout.size, self.budget
        budget.check(program.work)
        with budget.stage(stage, size) as record:
            outcome = program.solve(self.model, point, startup, budget, again)
            record.iterations = outcome.iterations
            record.outcome = (
                f"{outcome.status} on {mesh.intervals} pieces, objective {outcome.objective:.10g}"
            )
        budget.spend(program.work, outcome.iterations)
        self.iterations, self.status = self.iterations + outcome.iterations, outcome.status
        self.history.append((outcome.objective, outcome.residual))
        budget.report(
            f"direct: mesh {len(self.history)}, {mesh.intervals} pieces, objective {outcome.objective:.8g}"
        )
        if outcome.solved or (not self.recent and np.isfinite(outcome.point.w).all()):
            attempt = Attempt(self.model, program, outcome, self.tol, budget)
            self.recent = [*self.recent[-_EARLIER_ATTEMPTS:], attempt]
        if not outcome.solved:
            budget.check(program.work)
        return self.recent[-1] if outcome.solved else None

    def result(self, attempt: Attempt) -> Solution:
        measured, program, transcription = attempt.measured, attempt.program, attempt.program.transcription
        mesh, size = transcription.mesh, transcription.layout.size
        token = self._resumed[1] if self._resumed and self._resumed[0] is program else uuid4().hex
        if attempt.accepted and size <= _LARGEST_KEPT:
            kept = self.model.graph.cached(_kept)
            kept[token] = program
            for oldest in list(kept)[:-_KEPT]:
                kept.pop(oldest, None)
        return replace(
            attempt.solution,
            error_estimate=reported_error(measured),
            certificate=measured.certificate,
            stats=Stats(
                self.iterations, len(self.history), mesh.intervals * mesh.stages, size, tuple(self.history)
            ),
            restart=Restart(mesh, transcription.sizes, attempt.outcome.point, _frame(self.model), token),
        )

    def best_result(self) -> Solution | None:
        """The attempt with the least error. Out of time, only those that are measured or small compete."""
        hurried = self.budget.left <= 0
        found = [a for a in self.recent if not hurried or a.is_measured or a.is_small]
        return self.result(min(found, key=lambda a: a.measured.error)) if found else None


def _all_linear(mesh: Mesh) -> bool:
    return mesh.linear is not None and bool(mesh.linear.all())


def _damped(model: Model, transcription: Transcription, point: Point) -> Point:
    """With small multipliers on the nearer bounds of singular controls.

    They damp Newton's first steps, which would otherwise overshoot and jam on those bounds.
    """
    if transcription.mesh.linear is None or not transcription.mesh.linear.any():
        return point
    bounds, index = model.controls, transcription.layout.controls[:, transcription.mesh.linear]
    with np.errstate(invalid="ignore"):
        middle = ((bounds.lower + bounds.upper) / 2 / transcription.sizes.controls)[transcription.mesh.linear]
    on_bounds = np.append(point.on_bounds, 0)  # a spare entry takes index -1
    on_bounds[index] += np.where(point.w[index] > middle[:, None], _DAMPING, -_DAMPING)
    return replace(point, on_bounds=on_bounds[:-1])


def _kept(graph: Graph) -> dict[str, Program]:
    """By token. A solver holds its working memory, so a solve takes its program out while it uses it."""
    return {}


def _frame(model: Model) -> tuple[Any, ...]:
    spec = model.graph.spec
    counts = (model.states.names, model.controls.names, model.terminals.names, model.paths.names)
    times = (model.lags, model.sources, model.holds, model.breaks, *model.integrals.edges)
    finite = np.isfinite([model.controls.lower, model.controls.upper]).tobytes()
    form = (model.graph.mixed.tobytes(), tuple(s.bounds.given for s in spec.states), model.sense)
    return (model.shortest, model.horizon, counts, tuple(a.tobytes() for a in times), finite, form)
