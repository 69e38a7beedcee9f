"""A stock and its fishing mortality, measured against those of the maximum sustainable yield."""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.certificate import aligned
from ocfish.errors import ModelError
from ocfish.fisheries.ages import AgeFishery
from ocfish.model import Problem, freeze
from ocfish.model.expressions import Number
from ocfish.model.spec import Declared
from ocfish.results.solution import Solution
from ocfish.stability.reference import reference_points


def status_ratios(problem: Problem, solution: Solution, catch: str) -> tuple[Array, Array, Array]:
    """The times, B/Bmsy and F/Fmsy."""
    model = freeze(problem)
    if not isinstance(problem, AgeFishery) and (len(model.states) != 1 or len(model.controls) != 1):
        raise ModelError(
            f"Stock status needs one state and one control, but problem {model.name!r} has "
            f"{len(model.states)} and {len(model.controls)}. Use ocfish.reference_points for others."
        )
    aligned(replace(model, horizon=1), solution)  # a simulation may have any horizon
    for name, value in solution.problem.parameters:
        if model.values.get(name, value) != value:
            raise ModelError(
                f"The solution is for {name} = {value!r}, not {model.values[name]!r}. Pass the problem "
                "that it came from."
            )
    if isinstance(problem, AgeFishery):
        best, spawners, _ = problem.msy()
        return solution.t, solution["ssb"] / spawners, np.append(solution["F"][:-1] / best, np.nan)
    (stock,), (effort,) = model.states.names, model.controls.names
    # MSY belongs to the stock. Within the bounds, a small fleet or a high floor would pass for it.
    free, spec = copy.copy(problem), model.graph.spec
    free._change(states=(_unlimited(spec.states[0]),), controls=(_unlimited(spec.controls[0]),))
    msy = reference_points(free, catch, effort).msy
    if msy is None:  # beyond its bounds the control may have no meaning, as a harvested share above 1
        free._change(controls=spec.controls)
        msy = reference_points(free, catch, effort).msy
        msy = msy if msy and msy.effort < model.controls.upper[0] else None
    if msy is None or msy.state[stock] <= 0:
        raise ModelError(f"Problem {model.name!r} has no maximum sustainable yield to measure the stock by.")
    biomass = solution[stock] / msy.state[stock]
    mortality = solution[catch] / msy.catch / np.where(biomass > 0, biomass, np.nan)
    if model.discrete:
        mortality[-1] = np.nan  # no control acts at the last step
    return solution.t, biomass, mortality


def _unlimited(quantity: Declared) -> Declared:
    return replace(
        quantity, bounds=replace(quantity.bounds, lower=Number("", 0.0), upper=Number("", math.inf))
    )
