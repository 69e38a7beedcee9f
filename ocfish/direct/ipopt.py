"""Solve a transcription: by IPOPT, unless it is small enough for dense steps or is nearly all states."""

from __future__ import annotations

import io
import logging
from contextlib import nullcontext, redirect_stdout
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.budget import OPERATIONS_PER_UNIT, Budget
from ocfish.conditions.hamiltonian import Hamiltonian
from ocfish.direct.dense_barrier import BARRIER_MARGIN, DenseBarrier
from ocfish.direct.dense_dynamics import DenseDynamics
from ocfish.direct.dense_program import DenseProgram
from ocfish.direct.layout import Sizes
from ocfish.direct.mesh import COARSE_STAGES, Mesh
from ocfish.direct.nlp import functions
from ocfish.direct.outcome import CONDENSED, DENSE, Outcome, Point, Unsuited
from ocfish.direct.transcription import Transcription
from ocfish.model import Graph, Model
from ocfish.model.batch import call

_MOST_MARGIN = 1e-2
"""A start moves no further off its bounds than this, in scaled units. It is IPOPT's default `bound_push`."""
_OPERATIONS_PER_NONZERO = 3.0
"""A rough count for assembling and factorising. It only sets the rate at which the budget is spent."""
_COARSE_LOOSENESS = 1e3
"""The factor on the tolerances of a coarse solve, which only has to tell which bounds bind."""
_FINAL_BARRIER, _LEAST_BARRIER = 1e-10, 1e-15
"""The complementarity asked for in current value, and the least that rounding allows in present value."""
_TOL = 1e-9
"""Of the scaled optimality conditions. They enter the objective at second order."""
_VIOLATION_TOL = 1e-10
"""Of the scaled constraints. It is tighter, since they enter the objective at first order."""
_ACCEPTABLE_TOL = 1e-7
"""Where rounding keeps IPOPT from `_TOL`, this will do. The certificate judges the result."""
_ACCEPTABLE_ITERATIONS = 8
"""IPOPT stops after so many acceptable iterations in a row. More would give a slow finish more time."""
_DIVERGED = 1e12
"""A scaled unknown of this size has run away, since the usual size is 1."""
_WARM_PUSH = 1e-9
"""IPOPT must hardly move the start, which `_inside` has already taken off its bounds."""


class Startup(NamedTuple):
    """How IPOPT begins, which depends on how near the start is to the answer."""

    barrier: float
    """The first barrier parameter; 0 stands for the final one."""
    iterations: int
    line_search: bool = True
    """Near the answer full steps are best: the line search crawls along the valleys of singular arcs."""


COLD = Startup(1e-1, 400)
"""From a constant control."""
GUIDED = Startup(1e-3, 400)
"""From a start whose basin a larger barrier would erase."""
WARM = Startup(1e-4, 200)
"""From another mesh."""
NEAR = Startup(1e-6, 50, False)
"""From another arc structure."""
HOT = Startup(1e-9, 50, False)
"""From a point that is nearly right."""
LAST = Startup(0.0, 25, False)
"""On singular arcs no bound should bind, and each fall of the barrier would shake the switching times."""
_BRIEF_WORK = 1e5
"""A run that takes less than this at its longest, a third of a second or so, need not be stopped."""
_FEW_INPUTS = 12
"""The derivatives of a node with fewer inputs may as well be counted as dense."""
_log = logging.getLogger("ocfish.ipopt")
_LEAST_CONDENSED_WORK = 4000
"""Of one iteration of IPOPT. Below this, all its iterations cost no more than importing SciPy."""
_STATES_PER_CONTROL = 8
"""With fewer, IPOPT's sparse factors are cheaper than the dense ones of condensing."""
_COUPLED = 15
"""Nonzero derivatives for each state. Independent stocks, as in a robust policy, have about half as many."""
_MOST_FREE, _MOST_RESPONSES = 600, 1e7
"""Unknowns other than states, whose cube condensing costs; and the entries of the responses to them."""
_MOST_CONDENSED, _CONDENSED_COST = 30, 0.3
"""The most iterations of condensing, and what each costs beside one of IPOPT."""
_MOST_DENSE_COLD, _MOST_DENSE_NEAR = 1.2e6, 3.5e6
"""The size of a program squared, times its part that is not states. Beyond, dense steps cost more than
setting up IPOPT does. From near the answer, with no line search, there are fewer of them."""
_MOST_DENSE_ITERATIONS = 50
"""A run that needs more is left to IPOPT, which can settle for an acceptable point."""


class _Stop(ca.Callback):
    """Stops IPOPT after the iteration in which the time runs out, or the caller stops waiting."""

    def __init__(self, budget: Budget) -> None:
        super().__init__()
        self._budget = budget
        self.construct("stop", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: list[ca.DM]) -> list[int]:
        return [int(self._budget.left <= 0 or self._budget.cancelled)]


class Program:
    """A transcription with its derivatives, and the last solver made for it."""

    def __init__(self, model: Model, mesh: Mesh, sizes: Sizes) -> None:
        self.transcription = t = Transcription(model, mesh, sizes)
        self._solver: ca.Function | None = None
        self.work = max(t.layout.size, operations(model, t.mesh.pieces, t.mesh.stages) / OPERATIONS_PER_UNIT)
        """Of one iteration."""
        self._startup, self._reused = COLD, False
        free = t.layout.size - t.layout.all_states.size
        self._condensable = (
            self.work > _LEAST_CONDENSED_WORK
            and is_mostly_coupled_states(model, _STATES_PER_CONTROL)
            and free <= min(_MOST_FREE, _MOST_RESPONSES / t.layout.size)
            and not t.penalty_target.size
        )
        size = t.layout.size + t.rows - t.dynamics.size
        # Dense steps know neither delays nor the penalties that come with those.
        self._dense_work = np.inf if len(model.lags) else size**2 * (size - t.dynamics.size)

    @cached_property
    def _graphs(self) -> tuple[dict[str, ca.MX], dict[str, Any]]:
        t = self.transcription
        return functions(t.blocks, t.linear, t.rows, t.layout.size, t.penalty_matrix, t.penalty_target)

    @cached_property
    def _matrices(self) -> tuple[DenseProgram, DenseDynamics]:
        t, size = self.transcription, self.transcription.layout.size
        program = DenseProgram(t.blocks, t.linear, t.rows, size)
        return program, DenseDynamics(t.layout.states, t.dynamics, size)

    def solve(
        self, model: Model, start: Point, startup: Startup, budget: Budget, again: bool = False
    ) -> Outcome:
        """`again` says that the start solves this very program for other values."""
        transcription, solver = self.transcription, self._solver
        unknowns, rows = transcription.bounds(model)
        if self._condensable and (found := self._condensed(model, start, (unknowns, rows), budget)):
            return found
        start = start if again else _inside(start, unknowns, startup.barrier)
        verbose = _log.isEnabledFor(logging.DEBUG)  # then IPOPT takes the same steps, and prints them
        small = self._dense_work <= (_MOST_DENSE_COLD if startup.line_search else _MOST_DENSE_NEAR)
        if small and not verbose and (found := self._dense(model, start, (unknowns, rows), startup, budget)):
            return found
        # Any solver will do for that, but one made for a rough start takes two more iterations, which
        # costs about as much as making another. So it is replaced only when it is wanted a second time.
        mismatched, self._reused = self._reused and self._startup != startup, again
        stoppable = budget.watched and self.work * startup.iterations > _BRIEF_WORK
        single_use = stoppable or verbose or budget.iterations_left(self.work) < startup.iterations
        if solver is None or not again or mismatched or single_use:
            affordable = int(min(startup.iterations, budget.iterations_left(self.work) + 1))
            options = _options(transcription, startup._replace(iterations=affordable), model.discount)
            if stoppable:
                options["iteration_callback"] = self._stop = _Stop(budget)  # it must outlive the call
            solver = ca.nlpsol("ipopt", "ipopt", self._graphs[0], self._graphs[1] | options)
            self._solver, self._startup = None if single_use else solver, startup
        stats: dict[str, Any] = {}
        inputs = [start.w, transcription.given(model), *unknowns, *rows, start.on_bounds, start.on_rows]
        with redirect_stdout(io.StringIO()) if verbose else nullcontext() as printed:
            w, objective, _, on_bounds, on_rows, _ = call(solver, inputs, stats)
        if printed:
            _log.debug("%s", printed.getvalue().strip())
        misfit = (
            transcription.penalty_matrix.dot(w, len(transcription.penalty_target))
            - transcription.penalty_target
        )
        value = float((objective[0] - misfit @ misfit / 2) * transcription.factor) + 0.0  # no negative zero
        log = stats.get("iterations", {})
        residual = max((log[name][-1] for name in ("inf_pr", "inf_du") if log.get(name)), default=np.inf)
        return Outcome(
            Point(w, on_bounds, on_rows), value, stats["return_status"], stats.get("iter_count", 0), residual
        )

    def _dense(
        self, model: Model, start: Point, limits: tuple[Array, Array], startup: Startup, budget: Budget
    ) -> Outcome | None:
        """The solution by dense steps, if IPOPT's regular iteration reaches it.

        Steps that give way are not charged to the budget, since IPOPT repeats them.
        """
        t, (program, dynamics) = self.transcription, self._matrices
        program.give(t.given(model))
        method = DenseBarrier(program, dynamics, limits)
        most = int(min(startup.iterations, _MOST_DENSE_ITERATIONS, budget.iterations_left(self.work)))
        options = _options(t, startup._replace(iterations=most), model.discount)["ipopt"]
        try:
            with np.errstate(all="ignore"):
                point, objective, residual = method.solve(start, options)
        except (Unsuited, np.linalg.LinAlgError) as reason:
            _log.info("Dense steps give way to IPOPT after %d iterations: %s.", method.iterations, reason)
            return None
        return Outcome(point, objective * t.factor + 0.0, DENSE, method.iterations, residual)

    def _condensed(
        self, model: Model, start: Point, limits: tuple[Array, Array], budget: Budget
    ) -> Outcome | None:
        """The solution by condensing. Once that has proved unsuited, the program is left to IPOPT."""
        from ocfish.direct.reduced import ReducedSqp  # small models need not import SciPy

        t, (program, derivatives) = self.transcription, self._graphs
        values = ca.Function("values", [program["x"], program["p"]], [program["f"], program["g"]])
        states, dynamics = t.layout.states[:, 1:], t.dynamics
        sqp = ReducedSqp(derivatives | {"values": values}, t.given(model), limits, states, dynamics)
        try:
            with np.errstate(all="ignore"):
                found = sqp.solve(start.w, start.on_bounds, start.on_rows, _MOST_CONDENSED, budget.check)
        except Unsuited as reason:
            _log.info("Condensing gives way to IPOPT after %d iterations: %s.", sqp.iterations, reason)
            self._condensable = False
            return None
        finally:
            budget.spend(self.work * _CONDENSED_COST, sqp.iterations)
        point = Point(found.w, found.on_bounds, found.on_rows)
        return Outcome(point, found.objective * t.factor + 0.0, CONDENSED, sqp.iterations, 0.0)


def is_mostly_coupled_states(model: Model, per_control: int) -> bool:
    """Whether there are so many states for each control, with derivatives dense enough to slow IPOPT."""
    count = len(model.states)
    return count >= per_control * len(model.controls) and model.graph.cached(_nonzeros) >= _COUPLED * count


def operations(model: Model, pieces: float, stages: int) -> float:
    """Roughly the arithmetic of one iteration: each node's derivatives, spread over its piece's states."""
    return _OPERATIONS_PER_NONZERO * pieces * stages**2 * len(model.states) * model.graph.cached(_nonzeros)


def _nonzeros(graph: Graph) -> int:
    """Of a node's Jacobian and Hessian, counted without building them, which can take seconds."""
    z = graph.variables
    if z.numel() < _FEW_INPUTS:
        return z.numel() ** 2
    gradient = graph.cached(Hamiltonian).gradient
    return ca.jacobian_sparsity(ca.vertcat(graph.instant, gradient), z).nnz()


def iteration_work(model: Model, pieces: float, stages: int) -> float:
    """In the budget's units. Where many states are coupled, the arithmetic outweighs the unknowns."""
    unknowns = pieces * stages * (len(model.states) + len(model.controls))
    return max(unknowns, operations(model, pieces, stages) / OPERATIONS_PER_UNIT)


def _inside(start: Point, bounds: Array, barrier: float) -> Point:
    """The start, moved off its bounds by as much as suits the barrier."""
    margin = min(_MOST_MARGIN, barrier or NEAR.barrier) * np.minimum(bounds[1] - bounds[0], 1)
    return Point(np.clip(start.w, bounds[0] + margin, bounds[1] - margin), start.on_bounds, start.on_rows)


def _options(transcription: Transcription, startup: Startup, discount: float) -> dict[str, Any]:
    mesh, margin = transcription.mesh, min(_MOST_MARGIN, startup.barrier or NEAR.barrier)
    looseness = _COARSE_LOOSENESS if mesh.stages == COARSE_STAGES else 1
    # The end of a discounted horizon weighs little, so the barrier must fall that much further.
    final = max(_FINAL_BARRIER * looseness * float(np.exp(-discount * mesh.edges[-1])), _LEAST_BARRIER)
    first = startup.barrier or final / BARRIER_MARGIN
    ipopt = {
        "print_level": 5 if _log.isEnabledFor(logging.DEBUG) else 0,
        "sb": "yes",
        "option_file_name": "",  # a stray ipopt.opt in the working folder must not change the answer
        "linear_solver": "mumps",
        "mumps_pivot_order": 6,  # QAMD, which copes with the dense rows of quotas and switching times
        "mumps_permuting_scaling": 0,  # the program is scaled already
        "mumps_scaling": 0,
        "nlp_scaling_method": "none",
        "min_refinement_steps": 0,
        "bound_relax_factor": 0.0,  # logarithms and fractional powers are undefined past a bound
        "tol": _TOL * looseness,
        "compl_inf_tol": final,
        "constr_viol_tol": _VIOLATION_TOL * looseness,
        "acceptable_tol": _ACCEPTABLE_TOL * looseness,
        "acceptable_iter": _ACCEPTABLE_ITERATIONS,
        "max_iter": startup.iterations,
        "diverging_iterates_tol": _DIVERGED,
        "accept_every_trial_step": "no" if startup.line_search else "yes",
        # By default the filter lets the defects grow 10,000 times, and the iterates leave the model behind.
        "theta_max_fact": 1.0 if startup.line_search else 1e4,
        "mu_init": first,
        "warm_start_init_point": "yes",
        "warm_start_bound_push": _WARM_PUSH,
        "warm_start_bound_frac": _WARM_PUSH,
        "warm_start_slack_bound_push": margin,
        "warm_start_slack_bound_frac": margin,
        "warm_start_mult_bound_push": first,
    }
    quiet = {"print_time": False, "show_eval_warnings": False, "inputs_check": False}
    return {"ipopt": ipopt, "no_nlp_grad": True, "calc_lam_p": False, **quiet}
