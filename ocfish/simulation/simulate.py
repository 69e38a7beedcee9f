"""Run a model forward under given controls."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocfish.errors import ModelError, NotConverged, OcfishError
from ocfish.limits import Clock
from ocfish.model import Model, Problem, freeze
from ocfish.model.expressions import real
from ocfish.model.whole_numbers import Choices
from ocfish.numerics.horizon import length_name, longer_horizons
from ocfish.reductions.calendar import values_in
from ocfish.results.records import Certificate, Condition, Residual
from ocfish.results.solution import Solution
from ocfish.simulation.adaptive import integrate
from ocfish.simulation.ensemble import Ensemble, as_seed, new_seed, usual_period
from ocfish.simulation.fixed_step import FixedSteps, iterate
from ocfish.simulation.path import Path, SteppedPath
from ocfish.simulation.rules import Controls, Rule, remembering, rules, with_decisions

_TOL = 1e-6
"""The default tolerance."""
_DIFFUSION_TOL = 1e-2
"""The default with diffusion, where the error of one path falls only in proportion to the step."""
_DIFFUSION_STEPS = 512
"""The least steps of a diffusion, so that a plot shows how rough the path is."""
_ROUNDING = 1e-15
"""The relative error that one step of a map adds."""
_NEGLIGIBLE = 1e-3
"""A payoff below this share of the tolerance does not matter. An infinite horizon first ends at that
weight."""
_NOISY_WEIGHT = 0.1
"""Under noise it first ends sooner, at this share of the tolerance."""


@np.errstate(all="ignore")
def simulate(
    problem: Problem, controls: Controls = None, *, tol: float | None = None, seed: int | None = None
) -> Solution:
    """The trajectory and objective under given controls. Nothing is optimised.

    Constraints are not enforced either, except that a `Policy`, and any rule under noise, is cut to a bound
    of its control such as `upper=x`.

    `error_estimate` is the largest relative error of the objective and of any state, against that
    state's largest value. `certificate` is None unless constraints are broken, and then names them.

    Parameters
    ----------
    problem
        The model. A free horizon runs to its longest, and an infinite one until discounting has made the
        rest negligible.
    controls
        Each control by name: a number, a function `f(t)`, a feedback rule `f(t, state)` with the states in
        a dict, or a CasADi expression. A `Solution` replays its policy as a function of time. A vector
        takes one of these for all entries, a list, or a function that returns one. A decision takes a number.
        A `Policy` is followed from the states as they turn out.
    tol
        In continuous time, a larger `error_estimate` than this raises `NotConverged`. By default 1e-6, and
        1e-2 for a model with diffusion.
    seed
        Chooses the path of a noisy model, which has the noise of the first replicate of `evaluate`. By
        default each call draws a new seed, and `print` shows it.
    """
    problem = remembering(problem, [controls])
    model = for_controls(problem, controls)
    if tol is None:
        tol = _DIFFUSION_TOL if model.graph.spec.diffusion else _TOL
    if (tol := real(tol, "tol")) <= 0:
        raise ModelError(f"tol must be above zero, not {tol:g}.")
    seed = new_seed() if seed is None else as_seed(seed)
    if model.horizon == math.inf and model.discount == 0:
        raise ModelError(
            "An infinite horizon with no discount gives a simulation no end. "
            f"Choose one with problem.with_values({length_name(model.discrete)}=...)."
        )
    if model.horizon == math.inf:
        solution = _endless(problem, model, controls, tol, seed)
    else:
        path, error = _run(model, controls, tol, seed, usual_period(model))
        solution = _with_calendar_checked(model, path.solution(error, tol))
    if solution.error_estimate > tol and not model.discrete:
        raise NotConverged(
            f"The simulation's estimated error is {solution.error_estimate:.1e}, above tol = {tol:g}. The "
            "path may be chaotic, or a rule may chatter. Shorten the horizon or loosen tol.",
            solution,
        )
    return solution


def _with_calendar_checked(model: Model, run: Solution) -> Solution:
    """With a failed residual and a note, if the run breaks `min_up` or `max_switches`."""
    choices = Choices.of(model)
    if choices is None or choices.allowed(values_in(choices, run).round()[None])[0]:
        return run
    before, note = run.certificate or Certificate(()), "The calendar breaks min_up or max_switches."
    broken = Residual(Condition.WHOLE_NUMBERS.value, 1.0, 0.0)
    return replace(run, certificate=Certificate((*before.residuals, broken), (*before.notes, note)))


def for_controls(problem: Problem, controls: Controls) -> Model:
    """The frozen problem. A free horizon ends where a `Solution` does, or else at its longest."""
    model = freeze(problem, noisy=True)
    if not model.free_time:
        return model
    end = controls.final_time if isinstance(controls, Solution) else model.horizon
    return freeze(ending(problem, min(max(end, model.shortest), model.horizon)), noisy=True)


def ending(problem: Problem, end: float) -> Problem:
    return problem.with_values(**{length_name(problem._spec.discrete): end})


def _endless(problem: Problem, model: Model, controls: Controls, tol: float, seed: int) -> Solution:
    """Half of the tolerance is for the run, and half for the tail, which counts wholly as error."""
    noisy, period = model.graph.spec.noisy, usual_period(model)
    weight = (_NOISY_WEIGHT if noisy else _NEGLIGIBLE) * min(tol, 1)
    for end in longer_horizons(model.discount, model.discrete, weight):
        path, error = _run(freeze(ending(problem, end), noisy=True), controls, tol / 2, seed, period)
        tail = path.tail(_NEGLIGIBLE * tol) if math.isfinite(path.objective) else 0.0
        if not noisy:  # the estimate is then meant to bound the error
            tail *= 2
        if tail <= tol / 2:
            break
    solution = path.solution(error + tail, tol)
    return replace(solution, problem=replace(solution.problem, shortest=math.inf, longest=math.inf))


def _run(model: Model, controls: Controls, tol: float, seed: int, period: float) -> tuple[Path, float]:
    """The path of the first replicate over a finite horizon, and its error."""
    model = with_decisions(model, controls)
    chosen, noisy = rules(model, controls), model.graph.spec.noisy
    ensemble = Ensemble(model, (model,), 1, seed, np.zeros(len(model.states)), period)
    if not model.discrete:
        return _diffused(ensemble, chosen, tol) if noisy else integrate(ensemble, chosen, tol)
    path = SteppedPath(ensemble, iterate(ensemble, chosen, ensemble.x0, strict=not noisy))
    return path, max(0 if noisy else _sensitivity(path, chosen), _ROUNDING * model.horizon)


def _diffused(ensemble: Ensemble, rules: list[Rule], tol: float) -> tuple[Path, float]:
    """Halve the step on the same Brownian path, until that changes less than the tolerance."""
    runs = FixedSteps(ensemble, rules)

    def run(halvings: int) -> Path:
        Clock().report(f"simulating with {runs.count(halvings):,} time steps")
        return SteppedPath(ensemble, runs.integrate(halvings, closing=True))

    for coarse, fine, _ in runs.finer_runs(run, _DIFFUSION_STEPS):
        if (error := coarse.gap(fine)) <= tol:
            break
    return fine, error


def _sensitivity(path: Path, rules: list[Rule]) -> float:
    """A map is exact but for rounding, whose effect is measured by starting a few roundings away."""
    ensemble, gap = path.ensemble, math.inf
    for nudge in (1e-14, -1e-14):  # both sides, since the start may sit on a rule's threshold
        with suppress(OcfishError):
            steps = iterate(ensemble, rules, ensemble.x0 * (1 + nudge), strict=True)
            gap = min(gap, path.gap(SteppedPath(ensemble, steps)))
        if gap < 1e-9:
            break
    return gap
