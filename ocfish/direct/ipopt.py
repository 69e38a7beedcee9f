"""Run IPOPT on a transcription."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.direct.nlp import functions
from ocfish.direct.transcription import Transcription
from ocfish.limits import Clock
from ocfish.model import Model
from ocfish.model.batch import call

_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")


@dataclass(frozen=True, eq=False)
class Point:
    """Unknowns with the multipliers of their bounds and of the constraints, scaled as IPOPT sees them."""

    w: Array
    on_bounds: Array
    on_rows: Array


@dataclass(frozen=True, eq=False)
class Outcome:
    point: Point
    objective: float
    status: str
    iterations: int

    @property
    def solved(self) -> bool:
        return self.status in _SOLVED


class Program:
    """A transcription with its solver.

    `barrier` is the first barrier parameter: large for a rough start, tiny for one that is nearly right.
    """

    def __init__(self, model: Model, transcription: Transcription, barrier: float, clock: Clock) -> None:
        self.transcription = transcription
        t = transcription
        program, derivatives = functions(t.blocks, t.linear, t.rows, t.layout.size, t.springs, t.rest)
        options = _options(barrier, model.discount * transcription.mesh.edges[-1], clock)
        self._solver = ca.nlpsol("ipopt", "ipopt", program, derivatives | options)

    def solve(self, model: Model, start: Point) -> Outcome:
        unknowns, rows = self.transcription.bounds(model)
        inputs = [start.w, self.transcription.given(model), *unknowns, *rows, start.on_bounds, start.on_rows]
        stats: dict[str, Any] = {}
        w, objective, _, on_bounds, on_rows, _ = call(self._solver, inputs, stats)
        stretch = self.transcription.springs.dot(w, len(self.transcription.rest)) - self.transcription.rest
        value = (
            float((objective[0] - stretch @ stretch / 2) * self.transcription.factor) + 0.0
        )  # no negative zero
        return Outcome(
            Point(w, on_bounds, on_rows), value, stats["return_status"], stats.get("iter_count", 0)
        )


def _options(barrier: float, fading: float, clock: Clock) -> dict[str, Any]:
    push = min(1e-2, barrier)
    ipopt = {
        "print_level": 0,
        "sb": "yes",
        "linear_solver": "mumps",
        "nlp_scaling_method": "none",
        "bound_relax_factor": 0.0,  # logarithms and fractional powers are undefined past a bound
        "tol": 1e-9,
        # The end of a discounted horizon weighs little, so the barrier must fall that much further.
        "compl_inf_tol": max(1e-10 * float(np.exp(-fading)), 1e-15),
        "constr_viol_tol": 1e-10,
        "acceptable_tol": 1e-7,
        "acceptable_iter": 8,
        "max_iter": 1000
        if barrier > 1e-3
        else 200
        if barrier > 1e-5
        else 50,  # a good start that needs more was not good
        "diverging_iterates_tol": 1e12,
        # Near the answer full steps are best: the line search crawls along the valleys of singular arcs.
        "accept_every_trial_step": "no" if barrier > 1e-5 else "yes",
        "mu_init": barrier,
        "warm_start_init_point": "yes",
        "warm_start_bound_push": push,
        "warm_start_bound_frac": push,
        "warm_start_slack_bound_push": push,
        "warm_start_slack_bound_frac": push,
        "warm_start_mult_bound_push": barrier,
    }
    if np.isfinite(clock.limit):
        ipopt["max_wall_time"] = max(clock.left, 1e-3)
    quiet = {"print_time": False, "show_eval_warnings": False, "inputs_check": False}
    return {"ipopt": ipopt, "no_nlp_grad": True, "calc_lam_p": False, **quiet}
