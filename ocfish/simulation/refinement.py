"""Halve the time step of a continuous model, and lengthen an infinite horizon, until neither matters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from ocfish.errors import ModelError, NotConverged, OcfishError
from ocfish.limits import MAX_STEPS
from ocfish.model import Model, Problem
from ocfish.simulation.ensemble import Ensemble
from ocfish.simulation.time_grid import TimeGrid

T = TypeVar("T")
MAX_TIME_STEPS = 65_536
"""In continuous time. A run of so many takes tens of seconds, even for one replicate."""
MAX_WORK = 2_000_000_000
"""Replicates times steps times states, controls and outputs, in one run: a few minutes."""
FAULTS = (OcfishError, ArithmeticError, ValueError)
"""What the model, or a user's rule, raises at a state where it is not defined."""
_RETRIES = 3
"""A fault may come from too long a step. One that outlasts so many halvings belongs to the model."""
DOUBLINGS = 4
"""Of an infinite horizon. A payoff that needs more grows nearly as fast as it is discounted."""
_LEAST_STEPS = 8
"""Two in each quarter of the horizon, from which the rest of the payoff is estimated."""


def check_work(model: Model, replicates: int, steps: float) -> None:
    if replicates * steps * (width := _width(model)) > MAX_WORK:
        raise ModelError(
            f"{replicates:,} replicates of {steps:,.0f} steps and {width:,} states, controls and outputs "
            f"exceed the limit of {MAX_WORK:,} values. Use fewer replicates, or a shorter horizon."
        )


def finer_runs(
    ensemble: Ensemble, grid: TimeGrid, run: Callable[[int], T], least: int = 0
) -> Iterator[tuple[T, T, int]]:
    """Each run, the one with half its step, and the latter's number of steps, up to the limits of size.

    `run` takes the number of halvings. The first finer run has at least `least` steps.
    """
    first = max(grid.coarsest, math.ceil(math.log2(max(least / grid.count(1), 1))))
    if grid.count(first + 1) > MAX_TIME_STEPS:
        raise ModelError(
            f"The model needs at least {grid.count(first + 1):,} time steps, above the limit of "
            f"{MAX_TIME_STEPS:,}: it is stiff, or has many periods. Shorten the horizon."
        )
    check_work(ensemble.model, ensemble.size, grid.count(first + 1))
    most = min(MAX_TIME_STEPS, MAX_WORK / (ensemble.size * _width(ensemble.model)))
    last = int(math.log2(most / grid.count(0)))
    coarse, faults = None, 0
    for halvings in range(first, last + 1):
        try:
            with np.errstate(all="ignore"):
                fine = run(halvings)
        except FAULTS:
            coarse, faults = None, faults + 1
            if faults > _RETRIES or halvings >= last - 1:
                raise
            continue
        if coarse is not None:
            yield coarse, fine, grid.count(halvings)
        coarse = fine


def longer_horizons(model: Model, discount: float, weight: float, least: float = 0) -> Iterator[float]:
    """Ends for an infinite horizon: where discounting leaves this `weight`, and then twice as far each time.

    Asking for more than there are raises `NotConverged`.
    """
    end = max(math.log(1 / weight) / discount, least, _LEAST_STEPS * model.discrete)
    end = math.ceil(end) if end > 1 else end  # whole years, so that runs of any length share their noise
    for _ in range(DOUBLINGS):
        yield min(end, MAX_STEPS) if model.discrete else end
        end *= 2
    raise not_faded(end / 2, model.discrete)


def not_faded(end: float, discrete: bool) -> NotConverged:
    return NotConverged(
        f"The discounted payoff has not faded by t = {end:g}, so the objective may be infinite. "
        f"Raise the discount rate, or choose an end with problem.with_values({length_name(discrete)}=...)."
    )


def length_name(discrete: bool) -> str:
    return "steps" if discrete else "horizon"


def ending(problem: Problem, end: float) -> Problem:
    return problem.with_values(**{length_name(problem._spec.discrete): end})


def _width(model: Model) -> int:
    return len(model.states) + len(model.controls) + len(model.graph.spec.outputs)
