"""How one rule does over the replicates, with the error of the time step under control."""

from __future__ import annotations

import math

import numpy as np

from ocfish.errors import NotConverged
from ocfish.results.evaluation import Performance, standard_error
from ocfish.simulation.adaptive import integrate
from ocfish.simulation.closed_loop import FAULTS
from ocfish.simulation.ensemble import Ensemble
from ocfish.simulation.fixed_step import FixedSteps, iterate
from ocfish.simulation.path import broken
from ocfish.simulation.rules import Rule
from ocfish.simulation.tally import Tally

NEGLIGIBLE = 0.1
"""The share of a standard error up to which a bias does not matter."""
EXACT = 1e-6
"""The relative error that is aimed for where nothing is random: the default of `simulate`."""
_MANY_STEPS = 2_048
"""From this number of steps on, less accuracy will do: a rule that jumps converges only at first order."""
_SETTLE_FOR = 1e-3
"""The relative error that is then accepted."""


@np.errstate(all="ignore")
def performance(name: str, ensemble: Ensemble, rules: list[Rule], span: float) -> tuple[Performance, bool]:
    """Also whether the payoff has faded by the horizon."""
    model, label = ensemble.model, f"rule {name!r}"
    if model.discrete:
        tally, step_error = Tally(ensemble, iterate(ensemble, rules, ensemble.x0), span, label), 0.0
    elif simulated := _simulated(ensemble, rules, span, label):
        tally, step_error = simulated
    else:
        tally, step_error = _refined(ensemble, rules, span, label)
    objectives = tally.objectives
    error = standard_error(objectives)
    found = Performance(
        name,
        objective=float(objectives.mean()),
        standard_error=error,
        objectives=objectives,
        step=tally.longest_step,
        step_error=step_error,
        cut=dict(zip(model.controls.names, tally.cut.tolist(), strict=True)),
        risks=tally.risks,
        names=(*model.states.names, *model.controls.names, *(o.name for o in model.graph.spec.outputs)),
        means=tally.means.mean(axis=0),
        variabilities=tally.variabilities,
        t=np.array(tally.times, dtype=float),
        fans=np.array(tally.quantiles),
    )
    faded = tally.tail <= max(NEGLIGIBLE * error, EXACT * tally.worth)
    return found, faded or math.isinf(found.objective)


def _simulated(ensemble: Ensemble, rules: list[Rule], span: float, label: str) -> tuple[Tally, float] | None:
    """A single run with nothing random is a simulation, unless that fails or a control has to be cut."""
    model = ensemble.model
    if ensemble.size > 1 or ensemble.draws[0] is not model:
        return None
    try:
        path, error = integrate(ensemble, rules, EXACT)
    except FAULTS:
        return None
    if error > EXACT:
        return None
    observed, rows = path.observations(), model.graph.spec.constraints("path")
    bounds = [i for i, r in enumerate(rows) if r.role.is_bound and r.owner in model.controls.names]
    if broken(observed.paths.values, ensemble.limits("paths"), observed.sizes)[:, :, bounds].any():
        return None
    return Tally(ensemble, path.steps(), span, label), error * path.worth


def _refined(ensemble: Ensemble, rules: list[Rule], span: float, label: str) -> tuple[Tally, float]:
    """Halve the step, on the same noise, until the objective and the mean of each state hardly change."""
    runs = FixedSteps(ensemble, rules)

    def run(halvings: int) -> Tally:
        return Tally(
            ensemble, runs.integrate(halvings), span, f"{label}, {runs.count(halvings):,} time steps"
        )

    # Draws alone leave no sampling error for a bias to hide under.
    random = ensemble.model.graph.spec.noisy or ensemble.observation_error.any()
    names, nx = ["the objective", *map(repr, ensemble.model.states.names)], len(ensemble.model.states)
    for coarse, fine, steps in runs.finer_runs(run):
        before, after = (np.column_stack([t.objectives, t.means[:, :nx]]) for t in (coarse, fine))
        changes = np.abs(after.mean(axis=0) - before.mean(axis=0))
        if np.isinf(after[:, 0].mean()) and np.isinf(before[:, 0].mean()):
            changes[0] = 0
        sizes = np.append(fine.worth, np.abs(fine.quantiles).max(axis=(0, 2))[:nx])
        allowed = (EXACT if steps < _MANY_STEPS else _SETTLE_FOR) * np.nan_to_num(sizes, posinf=0)
        if random and ensemble.size > 1:
            allowed = np.fmax(NEGLIGIBLE * np.array([standard_error(column) for column in after.T]), allowed)
        if (changes <= allowed).all():
            return fine, float(changes[0])
    i = int((changes <= allowed).argmin())
    raise NotConverged(
        f"With {steps:,} time steps, the mean of {names[i]} still changes by {changes[i]:.2g} when the step "
        f"is halved, and {allowed[i]:.2g} is allowed. The path may be chaotic, or the rule may chatter. "
        "Shorten the horizon, or declare the control with hold=."
    )
