"""Find out why a solve failed: the model turns NaN, no policy is feasible, or there is no optimum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ocfish.driver.feasibility import Run, unreachable
from ocfish.errors import Infeasible, ModelError, NotConverged, OcfishError
from ocfish.model import Model
from ocfish.model.frozen import Bounds
from ocfish.results.records import Certificate
from ocfish.results.solution import Solution
from ocfish.starts.constant import Trials
from ocfish.starts.stepping import evaluate


def check_start(model: Model) -> None:
    """Refuse at once a limit on states that the initial state breaks, or a bound that is NaN there."""
    if model.graph.own_paths == 0 or len(model.lags):
        return
    values = evaluate(model, np.zeros(1), model.x0[None], np.zeros((1, len(model.controls))))["paths"][0]
    slack = 1e-12 * np.abs(values)
    broken = (
        (values < model.paths.lower - slack) | (values > model.paths.upper + slack)
    ) & ~model.graph.mixed
    for c in np.flatnonzero(broken).tolist():
        raise Infeasible(
            f"The path constraint {model.paths.names[c]!r} fails at time 0: it starts at {values[c]:,.6g}, "
            f"outside [{model.paths.lower[c]:,.6g}, {model.paths.upper[c]:,.6g}]. Change the initial state "
            "or the limit, or make it a terminal constraint."
        )


def diagnose(model: Model, failure: NotConverged, run: Run) -> OcfishError | None:
    """A more telling error than `failure`, if there is evidence for one."""
    certificate = failure.solution and failure.solution.certificate
    residuals = certificate.residuals if isinstance(certificate, Certificate) else ()
    if residuals and all(r.value < 1e-3 for r in residuals):
        return None  # sound, only not accurate enough
    primal = [r.value < 1e-5 for r in residuals if r.name.endswith("constraints")]
    feasible = primal and all(primal) and all(r.value < 0.03 for r in residuals if r.name == "dynamics")
    trials = Trials.of(model, None)
    steps: list[Callable[[], OcfishError | None]] = [
        lambda: _undefined(model, trials),
        lambda: _unbounded(model, trials, failure.solution, run),
        lambda: None if feasible else unreachable(model, run),
    ]
    return next(filter(None, (step() for step in steps)), None)


def _undefined(model: Model, trials: Trials) -> ModelError | None:
    """The first NaN or infinity on the trial that lasts longest, if every trial meets one."""
    spec, t = model.graph.spec, trials.t
    labels = [f"The equation for the dynamics of {name!r}" for name in model.states.names]
    labels += ["The running part of the objective"]
    labels += [f"The constraint {r.name!r}" for kind in ("integral", "path") for r in spec.constraints(kind)]
    found = []
    for x, u, good in zip(trials.x, trials.u, trials.good, strict=True):
        steps = min(int(good.sum()), len(t) - 1)
        with np.errstate(all="ignore"):
            times, x, u = t[:steps], x[:steps], u[:steps]
            if not good.all():  # the step that failed: look along it
                slope = evaluate(model, times[-1:], x[-1:], u[-1:])["dynamics"]
                ahead = (np.ones(1) if model.discrete else np.linspace(0, 2, 81)[1:]) * (t[1] - t[0])
                x = np.vstack([x, slope if model.discrete else x[-1] + ahead[:, None] * slope])
                times, u = np.append(times, times[-1] + ahead), np.vstack([u, *[u[-1:]] * len(ahead)])
            at = evaluate(model, times, x, u)
        bad = ~np.isfinite(
            np.column_stack([at[name] for name in ("dynamics", "running", "integrands", "paths")])
        )
        if not bad.any():
            growth = np.abs(x[steps - 1] / np.where(model.x0 != 0, model.x0, np.inf))
            if good.all() or growth.max() < 10 or (x[-1] * x[steps - 1] < 0).any():
                return None
            bad[-1, growth.argmax()] = True  # it blows up
        row = int(bad.any(axis=1).argmax())
        found.append((times[row], labels[int(bad[row].argmax())], x[row]))
    time, label, state = max(found, key=lambda entry: entry[0])
    where = ", ".join(f"{n} = {v:.6g}" for n, v in list(zip(model.states.names, state, strict=True))[:6])
    return ModelError(
        f"{label} turns NaN or infinite at about t = {time:.4g} ({where}), or sooner, under every constant "
        "control tried. Look for a logarithm, root or division that leaves its domain there."
    )


def _unbounded(model: Model, trials: Trials, best: Solution | None, run: Run) -> NotConverged | None:
    """Cap the controls that lack a bound, ever higher, and watch the optimum."""
    bounds = model.controls
    if np.isfinite([bounds.lower, bounds.upper]).all():
        return None
    values: list[float] = []
    for level in (10, 100, 1000):
        cap = level * trials.reach + np.abs(np.clip(0, bounds.lower, bounds.upper))
        lower, upper = (np.where(np.isinf(b), np.sign(b) * cap, b) for b in (bounds.lower, bounds.upper))
        try:
            capped = run(replace(model, controls=Bounds(bounds.names, lower, upper)), 1e-3, None)
        except NotConverged as failure:
            if failure.solution is None or not values or not failure.solution.error_estimate < 0.1:
                break
            capped = failure.solution
        pressed = [
            (name, side)
            for j, name in enumerate(bounds.names)
            for side, sign, bound in (("upper", 1, bounds.upper[j]), ("lower", -1, bounds.lower[j]))
            if np.isinf(bound) and (sign * capped[name]).max() > 0.3 * cap[j]
        ]
        if not pressed:
            return None
        values.append(model.sense * capped.objective)
    if len(values) < 2:
        return None
    (name, side), gains = pressed[0], np.diff(values)
    if gains[-1] > (0.7 * gains[0] if len(gains) > 1 else abs(values[0])):
        verdict = f"The problem is unbounded: the objective improves without limit as {name!r} does."
    else:
        verdict = f"The control {name!r} is unbounded at the optimum: the best policy is an impulse."
    return NotConverged(f"{verdict} Bound {name!r} with {side}=, or give it a cost that rises faster.", best)
