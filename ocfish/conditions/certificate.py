"""Certify a solution against a model, whoever solved it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.jumps import with_jumps_checked
from ocfish.conditions.measure import measure
from ocfish.conditions.sample import MOST_INFEASIBLE
from ocfish.conditions.second_order import second_variation
from ocfish.errors import ModelError
from ocfish.model import Model
from ocfish.results.crosscheck import Crosscheck
from ocfish.results.curves import Curves
from ocfish.results.describe import describe
from ocfish.results.records import PRIMAL, Certificate, Quantity
from ocfish.results.solution import Duals, Solution


def certify_smooth(model: Model, solution: Solution) -> Certificate:
    """Every check, of first and second order, on a model that needs no reduction."""
    measured = measure(model, solution)
    curvature = second_variation(measured.sample, infinite=model.horizon == np.inf)
    return with_jumps_checked(curvature.added_to(measured.certificate, measured.sample), measured.sample)


def listed_failures(certificate: Certificate) -> str:
    """For a message: each failed check, with its value and its threshold."""
    return ", ".join(f"{r.name} ({r.value:.1e} > {r.threshold:.1e})" for r in certificate.failures)


def is_feasible(attempt: Solution) -> bool:
    """Whether an attempt is seen to keep to the model and to earn about what it claims, optimal or not."""
    primal = [r for r in attempt.certificate or () if r.name in PRIMAL]
    return bool(primal) and all(r.value <= MOST_INFEASIBLE for r in primal)


def aligned(model: Model, solution: Solution) -> Solution:
    """The solution with a multiplier for each constraint of the model, by name; zero where it has none."""
    if not isinstance(solution, Solution):
        hint = " Pass its .direct, .sweep or .better." if isinstance(solution, Crosscheck) else ""
        raise ModelError(f"Expected an ocfish.Solution, not {type(solution).__name__}.{hint}")
    about, duals = solution.problem, solution.duals
    names = [tuple(q.name for q in part) for part in (about.states, about.controls)]
    if names != [model.states.names, model.controls.names] or about.discrete != model.discrete:
        raise ModelError(
            f"The solution has the states {names[0]} and controls {names[1]}, but problem {model.name!r} has "
            f"{model.states.names} and {model.controls.names}, or another kind of time."
        )
    if model.horizon == np.inf and model.discount == 0:
        raise ModelError("An infinite horizon needs a positive discount rate.")
    model = model.until(solution.final_time)
    width, curves = len(model.states) + len(model.controls), solution.curves
    if duals is None:
        blank = Curves(curves.edges, np.zeros((*curves.values.shape[:2], width + len(about.paths))))
        prices = (np.zeros(len(part)) for part in (about.integrals, about.terminals, about.paths))
        duals = Duals(blank, np.zeros((len(curves.edges), len(about.paths))), *prices)

    def pick(values: Array, have: tuple[Quantity, ...], want: tuple[str, ...]) -> Array:
        index = {q.name: i for i, q in enumerate(have)}
        padded = np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)
        return padded[..., np.array([index.get(name, -1) for name in want], dtype=int)]

    density = pick(duals.curves.values[:, :, width:], about.paths, model.paths.names)
    duals = Duals(
        Curves(curves.edges, np.concatenate([duals.curves.values[:, :, :width], density], axis=2)),
        pick(duals.jumps, about.paths, model.paths.names),
        pick(duals.integrals, about.integrals, model.integrals.names),
        pick(duals.terminals, about.terminals, model.terminals.names),
        pick(duals.paths, about.paths, model.paths.names),
    )
    limits = {kind: getattr(describe(model), kind) for kind in ("integrals", "terminals", "paths")}
    return replace(solution, problem=replace(about, **limits), duals=duals)
