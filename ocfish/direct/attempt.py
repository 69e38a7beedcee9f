"""Solve on one mesh and measure the result, within the caps on size and time."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any
from uuid import uuid4

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import read_arcs
from ocfish.conditions.assemble import assemble
from ocfish.conditions.measure import Measurement, measure
from ocfish.direct.extract import extract
from ocfish.direct.ipopt import Outcome, Point, Program
from ocfish.direct.junctions import imposed_arcs, retimed, with_kinks
from ocfish.direct.layout import Sizes
from ocfish.direct.mesh import Mesh
from ocfish.direct.seed import Seed, first_point, implied_limits
from ocfish.direct.transcription import SHORTEST, Transcription
from ocfish.errors import LimitReached, NotConverged
from ocfish.limits import MAX_UNKNOWNS, Clock
from ocfish.model import Graph, Model
from ocfish.results.records import Stats
from ocfish.results.solution import Solution

COLD, WARM, NEAR, HOT = 1e-1, 1e-4, 1e-6, 1e-9
"""First barrier parameters: from a guess, another mesh, another shape, or a point that is nearly right."""
_KEPT = 4


@dataclass(frozen=True, eq=False)
class Restart:
    """All that is needed to solve the same program again with other values."""

    mesh: Mesh
    sizes: Sizes
    point: Point
    frame: tuple[Any, ...]
    """The values that the program's structure depends on."""
    token: str


@dataclass(frozen=True, eq=False)
class Attempt:
    mesh: Mesh
    """With its edges where the solution put them."""
    solution: Solution
    measured: Measurement
    anchors: Array
    """Where the anchors should be next."""
    collapsed: Array
    """Which phases shrank to nothing."""
    straining: bool
    """Whether a knot moved as far as it was allowed to, or is about to move far."""

    @property
    def still(self) -> bool:
        """Whether the knots have found their places."""
        drift = np.abs(self.anchors - self.mesh.edges[self.mesh.anchors]).max()
        return (
            not self.straining and drift <= 0.01 * self.solution.tol**0.5 * self.measured.sample.scales.time
        )

    @property
    def distance(self) -> float:
        """How far it is from being accepted."""
        worst = max(r.value / r.threshold for r in self.measured.certificate.residuals)
        return float(np.nan_to_num(max(worst, 2 * self.measured.error / self.solution.tol), nan=np.inf))

    @property
    def accepted(self) -> bool:
        admissible = self.mesh.springs is None or not self.straining
        return (
            admissible and self.measured.certificate.passed and self.measured.error <= 0.5 * self.solution.tol
        )

    def residual(self, name: str) -> float:
        return max((r.value for r in self.measured.certificate.residuals if r.name == name), default=0.0)


@dataclass
class Search:
    """The state of one solve: the work done, and the best attempt so far."""

    model: Model
    tol: float
    clock: Clock
    best: Attempt | None = None
    status: str = ""
    """IPOPT's last verdict."""
    usual: Array | None = None
    """The size of each control on the first mesh."""
    iterations: int = 0
    grids: int = 0
    history: list[tuple[float, float]] = field(default_factory=list)

    def attempt(self, mesh: Mesh, sizes: Sizes, seed: Seed, barrier: float) -> Attempt | None:
        """None if IPOPT fails."""
        model = self.model
        unknowns = mesh.pieces * mesh.stages * (len(model.states) + len(model.controls))
        if unknowns > MAX_UNKNOWNS:
            raise self.stopped(
                f"The mesh would need {unknowns:,} unknowns, past the size limit of {MAX_UNKNOWNS:,}. "
                "Loosen tol or shorten the horizon."
            )
        mesh = replace(mesh, implied=implied_limits(model, mesh, sizes, seed))
        transcription = Transcription(model, mesh, sizes)
        program = Program(model, transcription, barrier, self.clock)
        return self._run(program, first_point(model, transcription, seed), uuid4().hex, barrier == HOT)

    def resume(self, restart: Restart) -> Attempt | None:
        """Solve the program of an earlier solution again. None if it does not fit this model, or fails."""
        model = self.model
        if restart.frame != _frame(model):
            return None
        program = None if np.isfinite(self.clock.limit) else model.graph.cached(_programs).get(restart.token)
        if program is None:
            program = Program(model, Transcription(model, restart.mesh, restart.sizes), HOT, self.clock)
        return self._run(program, restart.point, restart.token, True)

    def _run(self, program: Program, point: Point, token: str, keep: bool) -> Attempt | None:
        model, transcription = self.model, program.transcription
        if self.clock.left <= 0:
            raise self.stopped(self.clock.expiry)
        outcome = program.solve(model, point)
        self.iterations, self.grids, self.status = (
            self.iterations + outcome.iterations,
            self.grids + 1,
            outcome.status,
        )
        # IPOPT can crawl along a flat valley near a good answer. The certificate is the judge of that.
        crawling = outcome.status == "Maximum_Iterations_Exceeded" and transcription.mesh.moving[:-1].any()
        if not (outcome.solved or crawling):
            if self.best is None and np.isfinite(outcome.point.w).all():
                self.best = self._judge(transcription, outcome)
            if self.clock.left <= 0 or outcome.status == "Maximum_WallTime_Exceeded":
                raise self.stopped(self.clock.expiry)
            return None
        found = self._judge(transcription, outcome)
        restart = Restart(transcription.mesh, transcription.sizes, outcome.point, _frame(model), token)
        found = replace(found, solution=replace(found.solution, restart=restart))
        if keep and found.accepted and np.isinf(self.clock.limit):
            programs = model.graph.cached(_programs)
            programs[token] = program
            for old in list(programs)[:-_KEPT]:
                programs.pop(old, None)
        error = found.measured.error
        self.history.append((outcome.objective, error))
        self.clock.report(f"direct: mesh {self.grids}, {found.mesh.pieces} pieces, error {error:.1e}")
        if self.best is None or (not found.accepted, error) <= (
            not self.best.accepted,
            self.best.measured.error,
        ):
            self.best = found
        return found

    def _judge(self, transcription: Transcription, outcome: Outcome) -> Attempt:
        model, before = self.model, transcription.mesh
        with np.errstate(all="ignore"):
            extremal = extract(model, transcription, outcome)
            solution = assemble(model, extremal, "direct", self.tol)
        mesh = replace(before, edges=extremal.edges[: before.pieces + 1])
        arcs = list(read_arcs(model, solution)) if mesh.flat is None or model.holds.any() else []
        if mesh.flat is not None:
            arcs = [arcs[j] if model.holds[j] else own for j, own in enumerate(imposed_arcs(model, mesh))]
        measured = measure(model, replace(solution, structure=tuple(arcs)))
        if mesh.flat is not None:
            for j in np.flatnonzero(~mesh.flat & (model.holds == 0)).tolist():
                with np.errstate(all="ignore"):
                    arcs[j] = with_kinks(measured.sample, j, arcs[j])
        stats = Stats(nodes=mesh.pieces * mesh.stages, unknowns=transcription.layout.size)
        with np.errstate(all="ignore"):
            anchors = retimed(measured.sample, mesh)
        lengths, step = np.diff(anchors), np.abs(anchors - mesh.edges[mesh.anchors])
        collapsed = lengths < 1.1 * SHORTEST * np.diff(before.edges[before.anchors])
        collapsed |= (lengths < 1e-7 * anchors[-1]) & np.convolve(
            mesh.moving[mesh.anchors], [1, 1], "valid"
        ).astype(bool)
        strain = np.abs(mesh.edges - before.edges)[mesh.anchors] / 0.99 + 50 * step
        straining = bool((strain > transcription.leeway[mesh.anchors]).any())
        if mesh.springs is not None:
            u, bounds = extremal.controls[:, 0], model.controls
            straining |= bool(
                ((u < bounds.lower) | (u > bounds.upper))[mesh.springs.piece, mesh.springs.control].any()
            )
        solution = replace(solution, structure=tuple(arcs), stats=stats)
        return Attempt(mesh, solution, measured, anchors, collapsed & (len(lengths) > 1), straining)

    def result(self, attempt: Attempt) -> Solution:
        solution, measured = attempt.solution, attempt.measured
        stats = replace(
            solution.stats, iterations=self.iterations, grids=self.grids, history=tuple(self.history)
        )
        # Rounding and IPOPT's tolerance leave an error that no residual shows.
        error = max(measured.error, 1e-14 * measured.sample.scales.gross / measured.sample.scales.objective)
        return replace(solution, error_estimate=error, certificate=measured.certificate, stats=stats)

    def refuse_impulse(self, current: Attempt) -> None:
        """A control that grows with every finer mesh is chasing a jump in the state, and has no optimum."""
        bounds, size = self.model.controls, current.measured.sample.scales.controls
        self.usual = size if self.usual is None else self.usual
        for j in np.flatnonzero((size > 30 * self.usual) & np.isinf(bounds.upper - bounds.lower)).tolist():
            raise NotConverged(
                f"The control {bounds.names[j]!r} is unbounded: it grows without limit on finer meshes, "
                "so the best policy is an impulse. Give it bounds, or a cost that rises faster.",
                self.result(current),
            )

    def best_result(self) -> Solution | None:
        return None if self.best is None else self.result(self.best)

    def stopped(self, reason: str) -> LimitReached:
        return LimitReached(reason, self.best_result())


def _programs(graph: Graph) -> dict[str, Program]:
    return {}


def _frame(model: Model) -> tuple[Any, ...]:
    spec = model.graph.spec
    counts = (model.states.names, model.controls.names, model.terminals.names, model.paths.names)
    times = (model.lags, model.sources, model.holds, model.breaks, *model.integrals.edges)
    finite = np.isfinite([model.controls.lower, model.controls.upper]).tobytes()
    form = (model.graph.mixed.tobytes(), tuple(s.bounds.given for s in spec.states), model.sense)
    return (model.shortest, model.horizon, counts, tuple(a.tobytes() for a in times), finite, form)
