"""Run IPOPT on a transcription."""

from __future__ import annotations

import io
import logging
from contextlib import nullcontext, redirect_stdout
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.budget import OPERATIONS_PER_UNIT, Budget
from ocfish.conditions.hamiltonian import Hamiltonian
from ocfish.direct.layout import Sizes
from ocfish.direct.mesh import COARSE_STAGES, Mesh
from ocfish.direct.nlp import CONDENSED, Outcome, Point, functions
from ocfish.direct.transcription import Transcription
from ocfish.model import Graph, Model
from ocfish.model.batch import call

_MOST_MARGIN = 1e-2
"""A start moves no further off its bounds than this, in scaled units. It is IPOPT's default `bound_push`."""
_OPERATIONS_PER_NONZERO = 3.0
"""A rough count for assembling and factorising. It only sets the rate at which the budget is spent."""
_COARSE_LOOSENESS = 1e3
"""The factor on the tolerances of a coarse solve, which only has to tell which bounds bind."""
_FINAL_BARRIER = 1e-10
"""The complementarity that is asked for, in current value."""
_LEAST_BARRIER = 1e-15
"""The least complementarity that rounding allows, in present value."""
_BARRIER_MARGIN = 11
"""IPOPT's own last barrier parameter is the tolerance over `barrier_tol_factor` + 1, which is this."""
_TOL = 1e-9
"""Of the scaled optimality conditions. They enter the objective at second order."""
_VIOLATION_TOL = 1e-10
"""Of the scaled constraints. It is tighter, since they enter the objective at first order."""
_ACCEPTABLE_TOL = 1e-7
"""Where rounding keeps IPOPT from `_TOL`, this will do. The certificate judges the result."""
_ACCEPTABLE_ITERATIONS = 8
"""IPOPT stops after so many acceptable iterations in a row. More would give a slow finish more time."""
_TINY_STEP = 1e-13
"""Scaled steps this small are rounding, and end the run. Where a slope is infinite at the optimum, the
residuals never reach their tolerances, and the last steps can cycle above IPOPT's default of 2e-15."""
_DIVERGED = 1e12
"""A scaled unknown of this size has run away, since the usual size is 1."""
_WARM_PUSH = 1e-9
"""IPOPT must hardly move the start, which has already been taken off its bounds."""


class Startup(NamedTuple):
    """How IPOPT begins, which depends on how near the start is to the answer."""

    barrier: float
    """The first barrier parameter; 0 stands for the final one."""
    iterations: int
    line_search: bool = True
    """Near the answer full steps are best: the line search crawls along the valleys of singular arcs."""

    @property
    def margin(self) -> float:
        """How far the start is moved off its bounds, to suit the barrier."""
        return min(_MOST_MARGIN, self.barrier or NEAR.barrier)


COLD = Startup(1e-1, 400)
"""From a constant control."""
GUIDED = Startup(1e-3, 400)
"""From a start whose basin a larger barrier would erase."""
WARM = Startup(1e-4, 200)
"""From another mesh."""
ACROSS = Startup(1e-6, 200)
"""From other peaks of the Hamiltonian, which a larger barrier would push the controls off."""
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
_MOST_FREE = 600
"""Condensing takes at most so many unknowns other than states, since it costs their cube."""
_MOST_RESPONSES = 1e7
"""The responses to those unknowns are dense, and may have at most so many entries."""
_MOST_CONDENSED, _CONDENSED_COST = 30, 0.3
"""The most iterations of condensing, and what each costs beside one of IPOPT."""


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
        self._program, self._derivatives = functions(
            t.blocks, t.linear, t.rows.count, t.layout.size, t.penalty
        )
        self._solver: ca.Function | None = None
        self.work = max(
            t.layout.size, operations(model, t.mesh.intervals, t.mesh.stages) / OPERATIONS_PER_UNIT
        )
        """Of one iteration."""
        self._startup, self._reused = COLD, False
        free = t.layout.size - t.layout.all_states.size
        self._condensable = (
            self.work > _LEAST_CONDENSED_WORK
            and is_mostly_coupled_states(model, _STATES_PER_CONTROL)
            and free <= min(_MOST_FREE, _MOST_RESPONSES / t.layout.size)
            and not t.penalty
        )

    def solve(
        self, model: Model, start: Point, startup: Startup, budget: Budget, again: bool = False
    ) -> Outcome:
        """`again` says that the start solves this very program for other values."""
        transcription, solver = self.transcription, self._solver
        unknowns, rows = transcription.bounds(model)
        if self._condensable and (found := self._condensed(model, start, (unknowns, rows), budget)):
            return found
        # Any solver will do for that, but one made for a rough start takes two more iterations, which
        # costs about as much as making another. So it is replaced only when it is wanted a second time.
        mismatched, self._reused = self._reused and self._startup != startup, again
        verbose = _log.isEnabledFor(logging.DEBUG)
        stoppable = budget.watched and self.work * startup.iterations > _BRIEF_WORK
        single_use = stoppable or verbose or budget.iterations_left(self.work) < startup.iterations
        if solver is None or not again or mismatched or single_use:
            affordable = int(min(startup.iterations, budget.iterations_left(self.work) + 1))
            options = _options(transcription, startup._replace(iterations=affordable), model.discount)
            if stoppable:
                options["iteration_callback"] = self._stop = _Stop(budget)  # it must outlive the call
            solver = ca.nlpsol("ipopt", "ipopt", self._program, self._derivatives | options)
            self._solver, self._startup = None if single_use else solver, startup
        margin = startup.margin * np.minimum(unknowns[1] - unknowns[0], 1)
        w = start.w if again else np.clip(start.w, unknowns[0] + margin, unknowns[1] - margin)
        stats: dict[str, Any] = {}
        inputs = [w, transcription.given(model), *unknowns, *rows, start.on_bounds, start.on_rows]
        with redirect_stdout(io.StringIO()) if verbose else nullcontext() as printed:
            w, objective, _, on_bounds, on_rows, _ = call(solver, inputs, stats)
        if printed:
            _log.debug("%s", printed.getvalue().strip())
        penalty = transcription.penalty.at(w) if transcription.penalty else 0.0
        value = float((objective[0] - penalty) * transcription.factor) + 0.0  # no negative zero
        log = stats.get("iterations", {})
        residual = max((log[name][-1] for name in ("inf_pr", "inf_du") if log.get(name)), default=np.inf)
        return Outcome(
            Point(w, on_bounds, on_rows), value, stats["return_status"], stats.get("iter_count", 0), residual
        )

    def _condensed(
        self, model: Model, start: Point, limits: tuple[Array, Array], budget: Budget
    ) -> Outcome | None:
        """The solution by condensing. Once that has proved unsuited, the program is left to IPOPT."""
        from ocfish.direct.reduced import ReducedSqp, Unsuited  # small models need not import SciPy

        t, program = self.transcription, self._program
        values = ca.Function("values", [program["x"], program["p"]], [program["f"], program["g"]])
        states, dynamics = t.layout.states[:, 1:], t.dynamics
        sqp = ReducedSqp(self._derivatives | {"values": values}, t.given(model), limits, states, dynamics)
        try:
            with np.errstate(all="ignore"):
                point, objective = sqp.solve(start, _MOST_CONDENSED, budget.check)
        except Unsuited as reason:
            _log.info("Condensing gives way to IPOPT after %d iterations: %s.", sqp.iterations, reason)
            self._condensable = False
            return None
        finally:
            budget.spend(self.work * _CONDENSED_COST, sqp.iterations)
        return Outcome(point, objective * t.factor + 0.0, CONDENSED, sqp.iterations, 0.0)


def is_mostly_coupled_states(model: Model, per_control: int) -> bool:
    """Whether there are so many states for each control, with derivatives dense enough to slow IPOPT."""
    count = len(model.states)
    return count >= per_control * len(model.controls) and model.graph.cached(_nonzeros) >= _COUPLED * count


def operations(model: Model, intervals: float, stages: int) -> float:
    """Roughly the arithmetic of one iteration: each node's derivatives, spread over its interval's states."""
    return _OPERATIONS_PER_NONZERO * intervals * stages**2 * len(model.states) * model.graph.cached(_nonzeros)


def _nonzeros(graph: Graph) -> int:
    """Of a node's Jacobian and Hessian, counted without building them, which can take seconds."""
    z = graph.variables
    if z.numel() < _FEW_INPUTS:
        return z.numel() ** 2
    gradient = graph.cached(Hamiltonian).gradient
    return ca.jacobian_sparsity(ca.vertcat(graph.instant, gradient), z).nnz()


def iteration_work(model: Model, intervals: float, stages: int) -> float:
    """In the budget's units. Where many states are coupled, the arithmetic outweighs the unknowns."""
    unknowns = intervals * stages * (len(model.states) + len(model.controls))
    return max(unknowns, operations(model, intervals, stages) / OPERATIONS_PER_UNIT)


def _options(transcription: Transcription, startup: Startup, discount: float) -> dict[str, Any]:
    mesh, margin = transcription.mesh, startup.margin
    looseness = _COARSE_LOOSENESS if mesh.stages == COARSE_STAGES else 1
    # The end of a discounted horizon weighs little, so the barrier must fall that much further.
    final = max(_FINAL_BARRIER * looseness * float(np.exp(-discount * mesh.edges[-1])), _LEAST_BARRIER)
    first = startup.barrier or final / _BARRIER_MARGIN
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
        "tiny_step_tol": _TINY_STEP,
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
