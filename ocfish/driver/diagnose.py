"""Find out why a solve failed: the model turns NaN, no policy is feasible, or there is no optimum."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ocfish.arrays import Array
from ocfish.budget import Budget
from ocfish.conditions.certificate import certify_smooth, is_feasible
from ocfish.conditions.scales import Ends
from ocfish.driver.chatter import Chatters
from ocfish.driver.feasibility import Run, unreachable
from ocfish.errors import Infeasible, Limit, LimitReached, ModelError, NotConverged, OcfishError
from ocfish.model import Model
from ocfish.model.frozen import Bounds
from ocfish.results.solution import Solution
from ocfish.starts.constant import Trials, control_levels
from ocfish.starts.guess import Start
from ocfish.starts.stepping import evaluate

Witness = Callable[[bool, Budget, Model, float, Start | None], Solution]
"""Solves the auxiliary problems of a diagnosis; its first argument says whether to search for other
optima."""

_DIAGNOSIS_WORK = 6e5
"""About two seconds' worth, or a fifth of what the solve itself took if that is more."""
_SOUND = 1e-3
"""An attempt whose residuals are all below this has no fault but its accuracy."""
_IMPROVING = 0.7
"""The last two grids must have cut the error to this share, for more time to be worth advising."""
_LOOSEST_ADVISED = 1e-2
"""A looser tolerance would fix the policy too poorly to be worth advising."""
_QUICK = 200_000
"""An attempt with fewer stored values is certified again in a fraction of a second."""
_ROUNDING = 1e-12
"""An initial state may pass a limit by this much, relatively, so that one set on the limit is not refused."""
_ERROR_MARGIN = 2
"""An advised tol leaves the solver's margin on the error estimate."""
_LOOSER = 1.1
"""It also lies above the one that failed."""
_LOOK_AHEAD = np.linspace(0, 2, 81)[1:]
"""Where a NaN is looked for along a step that failed, in steps. The slope may steepen, so it goes past 1."""
_BLOW_UP = 10
"""A trial that fails without a NaN has blown up only if a state had grown by this factor."""
_STATES_SHOWN = 6
"""In a message, which should stay readable for a model with hundreds."""
_CAPS = (10, 100, 1000)
"""In units of the change of the control that matters to the dynamics."""
_CAPPED_TOL = 1e-4
"""Of those solves. It must tell an impulse from a control that is merely large."""
_REACHED = 0.3
"""A control that comes to this share of its cap has reached it, as far as such a solve can tell."""
_SPIKE = 1e-2
"""A control whose spike lasts for less than this share of the horizon may be imitating an impulse."""
_SPIKE_FOOT = 10
"""A spike lasts for as long as the control stays above its peak over this."""
_STILL_GAINING = 0.7
"""If the last cap gains this share of what the one before did, the gains do not add up to a limit."""
_CLEAR_GAIN = 10 * _CAPPED_TOL
"""A smaller relative gain than this may be no more than the error of those solves."""


def check_start(model: Model) -> None:
    """Refuse at once a limit on states that the initial state breaks."""
    if model.graph.own_paths == 0:
        return
    t, u = np.zeros(1), np.zeros(len(model.controls))
    delayed = np.where(model.lags > 0, model.delayed_history(0), np.append(model.x0, u)[model.sources])
    values = model.graph.values(t, model.x0, u, delayed, model.known(t), model.p)["paths"][0]
    slack = _ROUNDING * np.abs(values)
    broken = (
        (values < model.paths.lower - slack) | (values > model.paths.upper + slack)
    ) & ~model.graph.mixed
    for c in np.flatnonzero(broken).tolist():
        raise Infeasible(
            f"The path constraint {model.paths.names[c]!r} fails at time 0: it starts at {values[c]:,.6g}, "
            f"outside [{model.paths.lower[c]:,.6g}, {model.paths.upper[c]:,.6g}]. Change the initial state "
            "or the limit, or make it a terminal constraint."
        )


def explained(
    run: Run, witness: Witness, budget: Budget, model: Model, tol: float, start: Start | None
) -> Solution:
    """The answer of `run`, or else the most telling error that there is evidence for."""
    try:
        solution = run(model, tol, start)
    except Chatters:
        raise
    except NotConverged as failure:
        cause, errors = None, list(budget.errors)
        if budget.left > 0 and (budget.exhausted or not isinstance(failure, LimitReached)):
            with budget.extra(_DIAGNOSIS_WORK):
                cause = _cause(model, failure, witness, budget)
        raise cause or _advised(model, failure, budget, errors) from None
    if _may_be_impulse(solution):
        with budget.extra(_DIAGNOSIS_WORK):
            if impulse := _unbounded(model, solution, partial(witness, False, budget)):
                raise impulse
        if budget.left <= 0:
            raise LimitReached(
                f"{budget.expiry} A spike of a control had yet to be told from an impulse.",
                solution,
                Limit.TIME,
            )
    return solution


def _cause(model: Model, failure: NotConverged, witness: Witness, budget: Budget) -> OcfishError | None:
    attempt = failure.solution
    certificate = attempt and attempt.certificate
    if (
        attempt
        and certificate
        and all(r.value < _SOUND for r in certificate)
        and not _may_be_impulse(attempt)
    ):
        return None  # only not accurate enough
    with budget.stage("diagnosis") as stage:
        undefined = _undefined(model, Trials.of(model, None))
        stage.outcome = (
            "the model turns NaN" if undefined else "the model is defined along a constant control"
        )
    return (
        undefined
        or _unbounded(model, attempt, partial(witness, False, budget))
        or (None if attempt and is_feasible(attempt) else unreachable(model, partial(witness, True, budget)))
    )


def _advised(model: Model, failure: NotConverged, budget: Budget, errors: list[float]) -> NotConverged:
    """The failure, with what would help, if anything is seen to. `errors` are those of its grids."""
    advice, attempt = [], failure.solution
    improving = len(errors) < 3 or min(errors[-2:]) < _IMPROVING * min(errors[:-2])
    if isinstance(failure, LimitReached) and improving:
        if budget.exhausted:
            advice.append("Give a time_limit, which replaces it.")
        elif failure.limit is Limit.TIME:
            advice.append("Raise time_limit.")
    if (
        attempt is not None
        and attempt.error_estimate < _LOOSEST_ADVISED
        and attempt.curves.values.size < _QUICK
    ):
        looser = 10.0 ** math.ceil(
            math.log10(max(_ERROR_MARGIN * attempt.error_estimate, _LOOSER * attempt.tol))
        )
        for tol in (looser, 10 * looser, 100 * looser):
            if (
                tol <= _LOOSEST_ADVISED
                and not _may_be_impulse(attempt)
                and certify_smooth(model, replace(attempt, tol=tol)).passed
            ):
                advice.append(f"Loosen tol: the best attempt passes at tol={tol:g}.")
                break
    return failure.adding(*advice)


def _undefined(model: Model, trials: Trials) -> ModelError | None:
    """The first NaN or infinity on the trial that lasts longest, if every trial meets one."""
    spec, t = model.graph.spec, trials.t
    labels = [f"The equation for the dynamics of {name!r}" for name in model.states.names]
    labels += ["The running part of the objective"]
    labels += [f"The constraint {r.name!r}" for kind in ("integral", "path") for r in spec.constraints(kind)]
    found = []
    for x, u, good in zip(trials.x, trials.u, trials.good, strict=True):
        steps, x_end = min(int(good.sum()), len(t) - 1), x[-1]
        with np.errstate(all="ignore"):
            times, x, u = t[:steps], x[:steps], u[:steps]
            if not good.all():  # the step that failed: look along it
                slope = evaluate(model, times[-1:], x[-1:], u[-1:])["dynamics"]
                ahead = (np.ones(1) if model.discrete else _LOOK_AHEAD) * (t[1] - t[0])
                x = np.vstack([x, slope if model.discrete else x[-1] + ahead[:, None] * slope])
                times, u = np.append(times, times[-1] + ahead), np.vstack([u, *[u[-1:]] * len(ahead)])
            at = evaluate(model, times, x, u)
        bad = ~np.isfinite(
            np.column_stack([at[name] for name in ("dynamics", "running", "integrands", "paths")])
        )
        if not bad.any():
            growth = np.abs(x[steps - 1] / np.where(model.x0 != 0, model.x0, np.inf))
            if good.all() and (label := _undefined_end(model, x_end)):
                found.append((t[-1], label, x_end))
                continue
            if good.all() or growth.max() < _BLOW_UP or (x[-1] * x[steps - 1] < 0).any():
                return None
            bad[-1, growth.argmax()] = True  # it blows up
        row = int(bad.any(axis=1).argmax())
        found.append((times[row], labels[int(bad[row].argmax())], x[row]))
    time, label, state = max(found, key=lambda entry: entry[0])
    where = ", ".join(
        f"{n} = {v:.6g}" for n, v in list(zip(model.states.names, state, strict=True))[:_STATES_SHOWN]
    )
    return ModelError(
        f"{label} turns NaN or infinite at about t = {time:.4g} ({where}), or sooner, under every constant "
        "control tried. Look for a logarithm, root or division that leaves its domain there."
    )


@np.errstate(all="ignore")
def _undefined_end(model: Model, x: Array) -> str:
    """The terminal expression that is NaN or infinite at these final states, if any."""
    end = np.array([model.horizon])
    values = model.graph.cached(Ends).batch(end, x, model.known(end)[0], model.p)["value"][0]
    labels = [
        "The terminal part of the objective",
        *(f"The terminal constraint {n!r}" for n in model.terminals.names),
    ]
    return next((label for label, value in zip(labels, values, strict=True) if not np.isfinite(value)), "")


def _may_be_impulse(solution: Solution) -> bool:
    """Whether a control has a spike on a side with no bound, and no constraint holds it there.

    An impulse can be approached within any tolerance, so the certificate alone does not show it.
    """
    about, curves = solution.problem, solution.curves
    for j, (control, arcs) in enumerate(zip(about.controls, solution.structure, strict=True)):
        if about.discrete or about.holds[j] or np.isfinite(control.upper - control.lower):
            continue
        u = curves.values[:, :, len(about.states) + j]
        size = np.abs(u).max(axis=1)
        piece = int(size.argmax())
        middle = curves.edges[piece : piece + 2].mean()
        if next(arc.kind for arc in arcs if arc.end >= middle) == "singular":
            lasting = np.diff(curves.edges) @ (size > size[piece] / _SPIKE_FOOT)
            if lasting < _SPIKE * solution.final_time:
                return True
    return False


def _unbounded(model: Model, best: Solution | None, run: Run) -> NotConverged | None:
    """The error, if a feasible policy gains by reaching each larger bound that is tried."""
    bounds = model.controls
    if np.isfinite([bounds.lower, bounds.upper]).all():
        return None
    reach, values, reached = control_levels(model, model.horizon).reach, [], []
    for level in _CAPS:
        cap = level * reach + np.abs(np.clip(0, bounds.lower, bounds.upper))
        lower, upper = (np.where(np.isinf(b), np.sign(b) * cap, b) for b in (bounds.lower, bounds.upper))
        try:
            capped = run(replace(model, controls=Bounds(bounds.names, lower, upper)), _CAPPED_TOL, None)
        except NotConverged as failure:
            if failure.solution is None or not is_feasible(failure.solution):
                return None
            capped = failure.solution
        # Near an impulse the gains fall below this solve's tolerance, so it may stop short of its cap.
        if best is not None and is_feasible(best) and model.sense * (best.objective - capped.objective) > 0:
            capped = best if level == _CAPS[-1] else capped
        reached = [
            (name, side)
            for j, name in enumerate(bounds.names)
            for side, sign, bound in (("upper", 1, bounds.upper[j]), ("lower", -1, bounds.lower[j]))
            if np.isinf(bound) and (sign * capped[name]).max() > _REACHED * cap[j]
        ]
        if not reached:
            return None
        values.append(model.sense * capped.objective)
    (name, side), gains = reached[0], np.diff(values)
    if gains.sum() <= 0:
        return None
    if gains[1] > max(_STILL_GAINING * gains[0], _CLEAR_GAIN * abs(values[-1])):
        verdict = f"The problem is unbounded: the objective improves without limit as {name!r} does."
    else:
        verdict = f"The control {name!r} is unbounded at the optimum: the best policy is an impulse."
    return NotConverged(
        f"{verdict} It reached each of three ever larger bounds that were tried. Bound {name!r} with "
        f"{side}=, or give it a cost that rises faster.",
        best,
    )
