"""Run a model forward under given controls."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, NotConverged, OcfishError
from ocfish.limits import MAX_STEPS, Clock
from ocfish.model import Model, Problem, freeze
from ocfish.model.expressions import real
from ocfish.results.curves import Curves
from ocfish.results.describe import describe
from ocfish.results.records import Stats
from ocfish.results.solution import Solution
from ocfish.simulation.breaches import breaches
from ocfish.simulation.ensemble import as_seed, new_seed
from ocfish.simulation.path import random_path
from ocfish.simulation.refinement import DOUBLINGS, ending, length_name, not_faded
from ocfish.simulation.rules import Controls, Rule, rules, with_decisions
from ocfish.simulation.sampling import carried, reported, term_sizes
from ocfish.simulation.stepping import breaks, integrate, iterate, with_visits
from ocfish.simulation.track import Track

_TOL, _DIFFUSION_TOL = 1e-6, 1e-2
"""The default tolerances. The error of one path of a diffusion falls only in proportion to the step."""
_PASSES = ((1e-8, 150), (1e-10, 233), (1e-12, 377), (3e-14, 610))
"""The tolerance of each pass, and its least number of steps. These differ so that no two share their gaps."""


@dataclass(frozen=True, eq=False)
class _Pass:
    track: Track
    path: Curves
    objective: float
    terminals: Array

    @classmethod
    def of(cls, track: Track) -> _Pass:
        path = carried(track)
        last = path.values[-1, -1]
        payoff, terminals = track.finish(last[: track.nx])
        return cls(track, path, float(last[track.nx]) + payoff, terminals)

    @property
    def sizes(self) -> Array:
        return np.abs(self.path.values).max(axis=(0, 1))

    @property
    def worth(self) -> float:
        """The size of the objective, with a floor where gains and losses cancel."""
        return max(abs(self.objective), 1e-3 * float(self.sizes[self.track.nx])) or 1.0

    def gap(self, other: _Pass) -> float:
        """The largest relative difference in the objective, a state or a running total."""
        apart = np.abs(other.path(self.path.edges[:-1]) - self.path.values[:, 0]).max(axis=0)
        apart = np.maximum(apart, np.abs(other.path.values[-1, -1] - self.path.values[-1, -1]))
        sizes = np.maximum(self.sizes, other.sizes)
        moved = float((apart / np.where(sizes > 0, sizes, 1)).max())
        return max(moved, abs(self.objective - other.objective) / self.worth)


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
    if model.graph.spec.noisy:
        solution = random_path(problem, model, controls, tol, seed)
    elif model.horizon == math.inf:
        solution = _endless(problem, model, controls, tol)
    else:
        solution = _solution(*_run(model, controls, tol), tol)
    if solution.error_estimate > tol and not model.discrete:
        raise NotConverged(
            f"The simulation's estimated error is {solution.error_estimate:.1e}, above tol = {tol:g}. The "
            "path may be chaotic, or a rule may chatter. Shorten the horizon or loosen tol.",
            solution,
        )
    return solution


def for_controls(problem: Problem, controls: Controls) -> Model:
    """The frozen problem. A free horizon ends where a `Solution` does, or else at its longest."""
    model = freeze(problem, noisy=True)
    if not model.free_time:
        return model
    end = controls.final_time if isinstance(controls, Solution) else model.horizon
    return freeze(ending(problem, min(max(end, model.shortest), model.horizon)), noisy=True)


def _run(model: Model, controls: Controls, tol: float) -> tuple[_Pass, float]:
    """The last pass, and its error."""
    model = with_decisions(model, controls)
    laws = rules(model, controls)
    return _iterated(model, laws) if model.discrete else integrated(model, laws, tol)


def integrated(model: Model, laws: list[Rule], tol: float) -> tuple[_Pass, float]:
    """Ever finer passes over a continuous model without noise: the last, and its error."""
    edges, last, error = breaks(model, laws), None, math.inf
    for rtol, steps in _PASSES:
        Clock().report(f"simulating with a step tolerance of {rtol:g}")
        track = Track(model, laws)
        integrate(track, edges, rtol, last.sizes if last else None, model.horizon / steps)
        before, last = last, _Pass.of(track)
        # The gap is about the error of the coarser pass, so it overstates that of the finer.
        if before and (error := max(last.gap(before), rtol)) <= tol:
            break
        edges = edges if before else with_visits(edges, track)
    assert last
    return last, error


def _iterated(model: Model, laws: list[Rule]) -> tuple[_Pass, float]:
    """A map is exact but for rounding, whose effect is measured by starting a few roundings away."""

    def from_start(start: Array) -> _Pass:
        track = Track(model, laws)
        iterate(track, start)
        return _Pass.of(track)

    exact, errors = from_start(model.x0), []
    for nudge in (1e-14, -1e-14):  # both sides, since the start may sit on a rule's threshold
        try:
            errors.append(exact.gap(from_start(model.x0 * (1 + nudge))))
        except OcfishError:
            continue
        if errors[-1] < 1e-9:
            break
    return exact, max(min(errors, default=math.inf), 1e-15 * model.horizon)


def _endless(problem: Problem, model: Model, controls: Controls, tol: float) -> Solution:
    end = math.log(1e3 / min(tol, 1)) / model.discount
    for _ in range(DOUBLINGS):
        end = min(max(math.ceil(end), 8), MAX_STEPS) if model.discrete else end
        finite = freeze(ending(problem, end))
        last, error = _run(finite, controls, tol)
        # What the last two quarters earn, continued as a geometric series, counts wholly as error.
        earned = last.path(np.linspace(end / 2, end, 65))[:, len(model.states)]
        third, fourth = np.abs(np.diff(earned)).reshape(2, -1).sum(axis=1) / last.worth
        rest = fourth if fourth < 1e-3 * tol else math.inf
        if fourth < third:
            rest = min(rest, 2 * fourth**2 / (third - fourth))
        if rest <= tol / 2:
            solution = _solution(last, error + float(rest), tol)
            return replace(solution, problem=replace(solution.problem, shortest=math.inf, longest=math.inf))
        end *= 2
    raise not_faded(finite.horizon, model.discrete)


def _solution(last: _Pass, error: float, tol: float) -> Solution:
    model, found = last.track.model, reported(last.track, last.path)
    shown = found.values.shape[2] - len(model.paths)
    curves, limited = (Curves(found.edges, part.copy()) for part in np.split(found.values, [shown], axis=2))
    terms = term_sizes(model, found.edges[:-1], found.values[:, 0])
    return Solution(
        describe(model),
        "simulation",
        last.objective,
        error,
        tol,
        curves,
        certificate=breaches(model, last.path, limited, last.terminals, terms),
        stats=Stats(nodes=len(last.track.steps)),
    )
