"""Try harvest rules side by side, over seeded replicates."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, OcfishError, unknown_name
from ocfish.inputs.cases import CaseSource, ColumnChoice, read_cases
from ocfish.limits import MAX_STEPS
from ocfish.model import Model, Problem, freeze
from ocfish.model.declarations import as_name, warn
from ocfish.model.expressions import real
from ocfish.model.symbols import spread
from ocfish.numerics.horizon import length_name, longer_horizons
from ocfish.results.describe import describe
from ocfish.results.evaluation import Evaluation, Performance, standard_error
from ocfish.results.policy import Policy
from ocfish.results.solution import Solution
from ocfish.simulation.ensemble import Ensemble, as_seed, most_steps, usual_period
from ocfish.simulation.performance import EXACT, performance
from ocfish.simulation.rules import Controls, Rule, remembering, rules, with_decisions
from ocfish.simulation.simulate import ending, for_controls

MAX_REPLICATES = 1_000_000
MAX_DRAWS = 50_000
"""Each is a model of its own, which takes a few kilobytes and a fraction of a millisecond."""
MAX_AT_ONCE = 10_000_000
"""Replicates times the model's quantities. A step holds a dozen arrays of so many numbers: a gigabyte."""
_MOST_ERROR = 5.0
"""An observation error above this misreads the stock by orders of magnitude, and is meant as a percentage."""
_LEFT_BY_DISCOUNTING = EXACT / 2
"""An infinite horizon first ends at this weight, so that the rest of a steady payoff is negligible."""


def evaluate(
    problem: Problem,
    rules: Mapping[str, Controls],
    replicates: int = 1000,
    seed: int = 0,
    *,
    observation_error: float | Mapping[str, Any] = 0,
    span: float | None = None,
    period: float | None = None,
    draws: CaseSource | None = None,
    columns: ColumnChoice = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Evaluation:
    """The objective, outputs and risks of each rule. All rules meet the same shocks, draws and errors.

    A control that passes a bound which depends on the states or the draw, such as `upper=x`, is cut to it.
    Other constraints are not enforced: their risks are reported.

    Parameters
    ----------
    problem
        The model, with or without noise.
    rules
        By name, anything that `simulate` takes as `controls`: a dict by control, a `Solution` or a `Policy`.
    replicates
        The number of runs of each rule. It is rounded up to a multiple of the number of draws. With no noise
        and no observation error, each draw is run once.
    seed
        The same seed gives the same numbers.
    observation_error
        The standard deviation of the logarithm of the states that a rule sees: one for all, or a dict by
        state. The factor has the mean 1, and is drawn afresh for each state and period.
    span
        The time from 0 that means, variability, risks and plots cover, by default the horizon. The objective
        always covers the whole horizon, unless that is infinite and not discounted: it then ends here.
    period
        In continuous time, the time between observations, over which outputs are also added up for their
        variability. By default 1, or a fiftieth of a horizon below 1 or above 5,000.
    draws
        Values of the parameters, as for `robust`. The replicates take them in turn. A rule does not know its
        draw: an expression reads the problem's own values.
    columns, sheet, decimal, encoding
        The headings to use in the draws; and the sheet, the decimal mark and the encoding of their file.
    """
    model = freeze(problem, noisy=True)
    _check_rules(rules, model)
    if limited := [c.name for c in problem._spec.controls if c.min_up or c.max_switches]:
        warn(f"evaluate does not check min_up or max_switches of {limited[0]!r}. simulate does.")
    problem = remembering(problem, rules.values())
    reading: dict[str, Any] = {"columns": columns, "sheet": sheet, "decimal": decimal, "encoding": encoding}
    cases, errors = _drawn(problem, draws, reading), _observation_error(model, observation_error)
    size = _size(model, replicates, len(cases) or 1, model.graph.spec.noisy or bool(errors.any()))
    span = None if span is None else _length(span, "span")
    period = usual_period(model) if period is None else _length(period, "period")
    if model.discrete and period != 1:
        raise ModelError("period is for continuous time. In discrete time each step is a period.")
    trial = _Trial(problem, cases, size, as_seed(seed), errors, span, period)
    if model.horizon < math.inf:
        return trial.run(rules)[0]
    if (discount := min(case.discount for case in cases or [problem])) == 0:
        if span is None:
            raise ModelError("An infinite horizon with no discount gives the replicates no end. Give span=.")
        return trial.until(span).run(rules)[0]
    for end in longer_horizons(discount, model.discrete, _LEFT_BY_DISCOUNTING, span or 0):
        found, faded = trial.until(end).run(rules)
        if faded:
            break
    return replace(found, problem=replace(found.problem, shortest=math.inf, longest=math.inf))


@dataclass(frozen=True, eq=False)
class _Trial:
    """The checked arguments. `cases` is the problem under each draw, and is empty if there are none."""

    problem: Problem
    cases: Sequence[Problem]
    size: int
    seed: int
    observation_error: Array
    span: float | None
    period: float

    def until(self, end: float) -> _Trial:
        return replace(self, problem=ending(self.problem, end), cases=[ending(c, end) for c in self.cases])

    def run(self, given: Mapping[str, Controls]) -> tuple[Evaluation, bool]:
        """Over a finite horizon. Also whether every rule's payoff has faded by its end."""
        model = freeze(self.problem, noisy=True)
        span, period = self._span(model), self.period
        most_steps(model, self.size, needed=model.horizon / period)
        draws = [_frozen_draw(model, case, k) for k, case in enumerate(self.cases)]
        prepared, runs = {}, []
        for name, controls in given.items():  # so that a slip in the last rule is found before the first runs
            with _naming(name):
                prepared[name] = self._prepare(model, draws, controls)
        for name, (ensemble, laws) in prepared.items():
            with _naming(name):
                runs.append(performance(name, ensemble, laws, min(span, ensemble.model.horizon)))
        errors = zip(model.states.names, self.observation_error.tolist(), strict=True)
        found = Evaluation(
            describe(model),
            tuple(model.x0.tolist()),
            _with_losses([run for run, _ in runs], model.sense),
            self.size,
            self.seed,
            len(draws),
            {name: error for name, error in errors if error},
            model.horizon,
            span,
            period,
            {name: controls for name, controls in given.items() if isinstance(controls, Policy)},
        )
        return found, all(faded for _, faded in runs)

    def _span(self, model: Model) -> float:
        if model.horizon / (period := self.period) > MAX_STEPS:
            raise ModelError(f"period={period:g} gives more than the limit of {MAX_STEPS:,} periods.")
        if self.span is None or self.span == model.horizon:
            return model.horizon
        if self.span > model.horizon:
            raise ModelError(f"span={self.span:g} goes beyond the horizon of {model.horizon:g}.")
        if not math.isclose(self.span / period, round(self.span / period)):
            raise ModelError(f"span={self.span:g} must be a whole number of periods, of length {period:g}.")
        return self.span

    def _prepare(self, model: Model, draws: list[Model], controls: Controls) -> tuple[Ensemble, list[Rule]]:
        if model.free_time:
            model, *draws = (for_controls(case, controls) for case in (self.problem, *self.cases))
        model = with_decisions(model, controls)
        chosen = tuple(with_decisions(draw, controls, model) for draw in draws) or (model,)
        ensemble = Ensemble(model, chosen, self.size, self.seed, self.observation_error, self.period)
        return ensemble, rules(model, controls)


@contextmanager
def _naming(rule: str) -> Iterator[None]:
    try:
        yield
    except OcfishError as error:
        error.args = (f"Rule {rule!r}: {error}",)
        raise


@np.errstate(invalid="ignore")
def _with_losses(runs: list[Performance], sense: int) -> tuple[Performance, ...]:
    best = max(runs, key=lambda run: sense * run.objective)
    gaps = [sense * (best.objectives - run.objectives) + 0.0 for run in runs]
    return tuple(
        replace(run, loss=float(gap.mean()), loss_error=standard_error(gap))
        for run, gap in zip(runs, gaps, strict=True)
    )


def _check_rules(given: object, model: Model) -> None:
    example = "{'my rule': {" + "".join(f"{name!r}: ..." for name in model.controls.names[:1]) + "}}"
    if not isinstance(given, Mapping) or not given:
        raise ModelError(f"rules must be a dict of at least one rule by name, as in {example}.")
    for name, controls in given.items():
        as_name(name, "The name of a rule")
        if name in model.controls.names and not isinstance(controls, Mapping | Solution | Policy):
            raise ModelError(f"{name!r} is a control. Give each rule a name of its own, as in {example}.")


def _drawn(problem: Problem, draws: CaseSource | None, reading: dict[str, Any]) -> list[Problem]:
    if draws is None:
        if given := [name for name, value in reading.items() if value is not None]:
            raise ModelError(f"{given[0]} tells how to read the draws, but there are none. Give draws=.")
        return []
    cases = read_cases(problem, draws, most=MAX_DRAWS, **reading)
    if not cases:
        raise ModelError("There are no draws. Give at least one.")
    if length_name(problem._spec.discrete) in cases.names:
        raise ModelError("The draws set the horizon, which all replicates share. Leave it out of them.")
    return [problem.with_values(**case.values) for case in cases]


def _frozen_draw(model: Model, case: Problem, k: int) -> Model:
    try:
        draw = freeze(case, noisy=True)
    except ModelError as error:
        raise ModelError(f"Draw {k} (counting from 0): {error}") from None
    own, shared = ((m.holds, *m.integrals.edges) for m in (draw, model))
    if not all(map(np.array_equal, own, shared)):
        raise ModelError(
            f"Draw {k} (counting from 0) changes the hold of a control or the period of a constraint, which "
            "all replicates share. Leave it out of the draws."
        )
    return draw


def _observation_error(model: Model, given: Any) -> Array:
    names = model.states.names
    by_state = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    found = np.zeros(len(names))
    for name, value in spread(by_state, names, "The observation error of").items():
        if name not in names:
            raise unknown_name("state in observation_error:", name, names)
        if not 0 <= (error := real(value, "observation_error")) <= _MOST_ERROR:
            raise ModelError(
                f"observation_error must be from 0 to {_MOST_ERROR:g}, not {error:g}. It is the standard "
                "deviation of a logarithm: 0.2 for about 20%."
            )
        found[names.index(name)] = error
    return found


def _size(model: Model, replicates: object, draws: int, random: bool) -> int:
    whole = isinstance(replicates, Integral) and not isinstance(replicates, bool)
    if not (whole and 1 + random <= (count := int(real(replicates, "replicates"))) <= MAX_REPLICATES):
        raise ModelError(
            f"replicates must be a whole number from {1 + random} to the limit of {MAX_REPLICATES:,}, not "
            f"{replicates!r}."
        )
    size, graph = draws * (math.ceil(count / draws) if random else 1), model.graph
    parts = (*graph.inputs, graph.w, graph.outputs, graph.paths)
    if size * (width := sum(part.numel() for part in parts) + len(model.integrals)) > MAX_AT_ONCE:
        raise ModelError(
            f"{size:,} replicates of {width:,} variables, parameters and constraints exceed the limit of "
            f"{MAX_AT_ONCE:,} values. Use at most {MAX_AT_ONCE // width:,} replicates."
        )
    return size


def _length(value: object, name: str) -> float:
    if (length := real(value, name)) <= 0:
        raise ModelError(f"{name} must be above zero, not {length:g}.")
    return length
