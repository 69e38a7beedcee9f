"""Is the optimum of a model with relaxed kinks one of the model itself?

It is if each added control equals its kink, and the policy obeys the original equations and earns the same.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.assemble import Extremal, assemble
from ocfish.conditions.guards import NOT_ZERO
from ocfish.conditions.measure import measure
from ocfish.conditions.rewriting import kink_batch, kink_values, relaxed_in, restricted
from ocfish.conditions.sample import VISIBLE
from ocfish.model import Model
from ocfish.results.records import PRIMAL, Certificate, Condition, Residual
from ocfish.results.solution import Solution

_NOTE = "At the kinks of fmin, fmax and fabs, the conditions hold with a generalised gradient."


def with_tightness(certificate: Certificate, free: Model, solution: Solution) -> Certificate:
    """The certificate of the relaxed model, with the checks of the model as it was written."""
    measured = measure(free, restricted(solution, free))
    written = {r.name: r for r in measured.certificate if r.name in PRIMAL}
    residuals = [
        own
        if (own := written.pop(r.name, None)) and (not own.passed or (r.passed and own.value > r.value))
        else r
        for r in certificate
    ]
    gap = float(_gaps(free, solution).max())
    tight = Residual(Condition.KINKS.value, gap, measured.sample.second_order_tol)
    return Certificate((*residuals, *written.values(), tight), (*certificate.notes, _NOTE))


@np.errstate(all="ignore")
def tightened(free: Model, smooth: Model, solution: Solution) -> Solution:
    """With the added controls put on their kinks where nothing pressed them there, as near the end.

    Their multipliers are zero there, so the same multipliers should still fit. That has yet to be checked.
    """
    loose = _gaps(free, solution) > (solution.tol if free.discrete else np.sqrt(solution.tol))
    if not loose.any():
        return solution
    columns, exact, _ = kink_values(free, solution)
    nx, nu, duals = len(smooth.states), len(smooth.controls), solution.duals
    values = solution.curves.values[:, :, : nx + nu].copy()
    if free.discrete:
        _step_again(free, solution, values[:, 0], columns, int(loose.argmax()))
    else:
        values[:, :, columns] = np.where(loose[:, None, None], exact, values[:, :, columns])
    assert duals is not None
    costates, _, densities = np.split(duals.curves.values, [nx, nx + nu], axis=2)
    x, u = np.split(values, [nx], axis=2)
    prices = duals.jumps, duals.integrals, duals.terminals
    extremal = Extremal(solution.curves.edges, x, u, costates, densities, *prices, solution.objective)
    found = assemble(smooth, extremal, solution.method, solution.tol)
    assert found.duals is not None
    return replace(solution, curves=found.curves, duals=replace(found.duals, paths=duals.paths))


def _step_again(free: Model, solution: Solution, z: Array, columns: list[int], first: int) -> None:
    """Run the model as it was written from this step on, in place, under the user's controls."""
    nx, own = len(free.states), np.delete(np.arange(z.shape[1]), columns)
    chosen = list(relaxed_in(free, replace(solution, auxiliary=solution)))
    for k in range(first, len(z) - 1):
        t, then = np.array([float(k)]), k - free.lags
        past = free.history(np.minimum(then, 0))[np.arange(len(then)), free.sources] if len(then) else then
        late = np.where(then < 0, past, z[np.maximum(then, 0).astype(int), own[free.sources]])
        inputs = (t[:, None], z[k, :nx], z[k, own[nx:]], late, free.known(t), free.p)
        z[k, columns] = free.graph.cached(kink_batch)(*inputs)["value"][0, chosen]
        z[k + 1, :nx] = free.graph.values(*inputs)["dynamics"][0]
    z[-1, columns] = z[-2, columns]


@np.errstate(all="ignore")
def _gaps(free: Model, solution: Solution) -> Array:
    """On each piece, how far the added controls are from their kinks on average, relative to their sizes."""
    columns, exact, sizes = kink_values(free, solution)
    curves = solution.curves
    gaps = (np.abs(curves.values[:, :, columns] - exact).mean(axis=1) / (sizes + NOT_ZERO)).max(axis=1)
    gaps *= np.minimum(1, np.exp(-free.discount * curves.edges[1:]) / VISIBLE)
    if free.discrete:
        gaps[-1] = 0  # no control acts at the last step
    return gaps
