"""Run programs for one solve, within the caps on size and time, and keep count of the work."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field, replace
from typing import Any
from uuid import uuid4

import numpy as np

from ocfish.arrays import Array
from ocfish.direct.attempt import Attempt
from ocfish.direct.ipopt import HOT, LAST, NEAR, Point, Program
from ocfish.direct.layout import Sizes
from ocfish.direct.mesh import Mesh
from ocfish.direct.seed import Seed, first_point, implied_limits
from ocfish.direct.transcription import Transcription
from ocfish.errors import LimitReached, NotConverged
from ocfish.limits import MAX_UNKNOWNS, Clock
from ocfish.model import Graph, Model
from ocfish.results.records import Stats
from ocfish.results.solution import Solution

_KEPT = 3
_LARGEST_KEPT = 100_000
"""How many programs a model keeps for warm starts, and the most unknowns that one of them may have."""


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
    model: Model
    tol: float
    clock: Clock
    recent: list[Attempt] = field(default_factory=list)
    """The last few attempts, from which a failure picks the best."""
    status: str = ""
    """IPOPT's last verdict."""
    usual: Array | float = np.inf
    """The size of each control on the first mesh."""
    iterations: int = 0
    grids: int = 0
    history: list[tuple[float, float]] = field(default_factory=list)
    _pressed: Array | np.bool = np.False_
    """The loose states that have pressed on their bound after all."""
    _jammed: bool = False
    _resumed: tuple[Program, str] | None = None

    def attempt(self, mesh: Mesh, sizes: Sizes, seed: Seed, *barriers: float) -> Attempt | None:
        """Solve with each first barrier parameter in turn, until one works."""
        model = self.model
        unknowns = mesh.pieces * mesh.stages * (len(model.states) + len(model.controls))
        if unknowns > MAX_UNKNOWNS:
            raise self.stopped(
                f"The mesh would need {unknowns:,} unknowns, past the size limit of {MAX_UNKNOWNS:,}. "
                "Loosen tol or shorten the horizon."
            )
        self._check_clock()
        lowest = seed.curves.values[:, :, : len(model.states)].min(axis=(0, 1))
        self._pressed = self._pressed | (lowest < -5e-5 * sizes.states)
        sizes = replace(sizes, loose=sizes.loose & ~self._pressed)
        mesh = replace(mesh, implied=implied_limits(model, mesh, sizes, seed))
        program = Program(Transcription(model, mesh, sizes))
        point = first_point(model, program.transcription, seed)
        if barriers[0] <= NEAR and _all_linear(mesh) and not self._jammed:
            if found := self._run(program, point, LAST):
                return found
            self._jammed = True
        return next(filter(None, (self._run(program, point, barrier) for barrier in barriers)), None)

    def resume(self, restart: Restart) -> Attempt | None:
        """Solve the program of an earlier solution again. None if it does not fit this model, or fails."""
        model = self.model
        if restart.frame != _frame(model):
            return None
        program = getattr(model.graph.cached(_kept), "programs", {}).get(restart.token)
        program = program or Program(Transcription(model, restart.mesh, restart.sizes))
        if program.transcription.rows != len(restart.point.on_rows):
            return None  # another model that merely has the same names
        self._resumed = program, restart.token
        point = _damped(model, program.transcription, restart.point)
        if _all_linear(restart.mesh):
            return self._run(program, point, LAST, True)
        unbound = np.abs(point.on_bounds[len(model.states) :]).max(initial=0) < 1e-6
        found = self._run(program, point, LAST, True) if unbound else None
        return found or self._run(program, point, HOT, True)

    def _run(self, program: Program, point: Point, barrier: float, again: bool = False) -> Attempt | None:
        self._check_clock()
        outcome, mesh = (
            program.solve(self.model, point, barrier, self.clock, again),
            program.transcription.mesh,
        )
        self.iterations += outcome.iterations
        self.grids, self.status = self.grids + 1, outcome.status
        self.history.append((outcome.objective, outcome.residual))
        self.clock.report(
            f"direct: mesh {self.grids}, {mesh.pieces} pieces, objective {outcome.objective:.8g}"
        )
        # IPOPT can crawl along a flat valley near a good answer. The certificate is the judge of that.
        crawling = (
            outcome.status == "Maximum_Iterations_Exceeded" and mesh.moving[:-1].any() and barrier != LAST
        )
        usable = outcome.solved or crawling
        if usable or (not self.recent and np.isfinite(outcome.point.w).all()):
            self.recent = [*self.recent[-3:], Attempt(self.model, program, outcome, self.tol)]
        if outcome.status == "Maximum_WallTime_Exceeded":
            raise self.stopped(self.clock.expiry)
        return self.recent[-1] if usable else None

    def _check_clock(self) -> None:
        if self.clock.left <= 0:
            raise self.stopped(self.clock.expiry)

    def result(self, attempt: Attempt) -> Solution:
        measured, program, transcription = attempt.measured, attempt.program, attempt.program.transcription
        mesh, size = transcription.mesh, transcription.layout.size
        token = self._resumed[1] if self._resumed and self._resumed[0] is program else uuid4().hex
        if attempt.accepted and size <= _LARGEST_KEPT:
            kept = self.model.graph.cached(_kept)
            others = [pair for pair in getattr(kept, "programs", {}).items() if pair[0] != token]
            kept.programs = dict([*others, (token, program)][-_KEPT:])
        # Rounding and IPOPT's tolerance leave an error that no residual shows.
        error = max(measured.error, 1e-14 * measured.sample.scales.gross / measured.sample.scales.objective)
        return replace(
            attempt.solution,
            error_estimate=error,
            certificate=measured.certificate,
            stats=Stats(self.iterations, self.grids, mesh.pieces * mesh.stages, size, tuple(self.history)),
            restart=Restart(mesh, transcription.sizes, attempt.outcome.point, _frame(self.model), token),
        )

    def refuse_impulse(self, current: Attempt) -> None:
        """A control that grows with every finer mesh is chasing a jump in the state, and has no optimum."""
        bounds, nx = self.model.controls, len(self.model.states)
        size = np.abs(current.draft.curves.values[:, :, nx : nx + len(bounds)]).max(axis=(0, 1))
        for j in np.flatnonzero((size > 30 * self.usual) & np.isinf(bounds.upper - bounds.lower)).tolist():
            raise NotConverged(
                f"The control {bounds.names[j]!r} is unbounded: it grows without limit on finer meshes, "
                "so the best policy is an impulse. Give it bounds, or a cost that rises faster.",
                self.result(current),
            )

    def best_result(self) -> Solution | None:
        return self.result(min(self.recent, key=lambda a: a.measured.error)) if self.recent else None

    def stopped(self, reason: str) -> LimitReached:
        return LimitReached(reason, self.best_result())


def _all_linear(mesh: Mesh) -> bool:
    return mesh.flat is not None and bool(mesh.flat.all())


def _damped(model: Model, transcription: Transcription, point: Point) -> Point:
    """With small multipliers on the nearer bounds of singular controls.

    They damp Newton's first steps, which would otherwise overshoot and jam on those bounds.
    """
    if transcription.mesh.flat is None or not transcription.mesh.flat.any():
        return point
    bounds, index = model.controls, transcription.layout.controls[:, transcription.mesh.flat]
    with np.errstate(invalid="ignore"):
        middle = ((bounds.lower + bounds.upper) / 2 / transcription.sizes.controls)[transcription.mesh.flat]
    on_bounds = np.append(point.on_bounds, 0)  # a spare entry takes index -1
    on_bounds[index] += np.where(point.w[index] > middle[:, None], 0.02, -0.02)
    return replace(point, on_bounds=on_bounds[:-1])


def _kept(graph: Graph) -> threading.local:
    """A solver holds its working memory, so each thread keeps its own."""
    return threading.local()


def _frame(model: Model) -> tuple[Any, ...]:
    spec = model.graph.spec
    counts = (model.states.names, model.controls.names, model.terminals.names, model.paths.names)
    times = (model.lags, model.sources, model.holds, model.breaks, *model.integrals.edges)
    finite = np.isfinite([model.controls.lower, model.controls.upper]).tobytes()
    form = (model.graph.mixed.tobytes(), tuple(s.bounds.given for s in spec.states), model.sense)
    return (model.shortest, model.horizon, counts, tuple(a.tobytes() for a in times), finite, form)
