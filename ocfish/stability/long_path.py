"""A long optimal path: the sizes that it shows, and the steady state that it leads to."""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.budget import Budget
from ocfish.conditions.guards import NOT_ZERO
from ocfish.conditions.hamiltonian import Path
from ocfish.conditions.scales import Scales, scales_of
from ocfish.driver.methods import method_named
from ocfish.driver.search import optimise
from ocfish.errors import NotConverged
from ocfish.model import Batch, Model
from ocfish.results.solution import Solution
from ocfish.stability.canonical import Conditions, Unknowns
from ocfish.starts.constant import control_levels

_LEAST_DISCOUNT, _LONGEST_TIME_SCALE = 1e-6, 1e3
"""Stand-ins for a discount of 0, and for the time scale of a model that starts with no dynamics."""
_LENGTHS = (100, 1000)
"""Of the long path, in time scales of the dynamics. The second is for a path that settles slowly."""
_MOST_DISCOUNT = 14
"""The cap on the discount rate times that length, after which the policy would fade from the objective."""
_FEWEST_STEPS = 8
"""In discrete time, so that the path has a middle apart from its two ends."""
_PATH_TOL = 1e-3
"""The path only gives Newton's method its start, so it may be rough."""
_MIDDLE = np.linspace(0.3, 0.7, 41)
"""The shares of the horizon at which the path is sampled, away from its start and its ending."""
_CENTRE, _REACHED = slice(15, 26), 0.01
"""The steady state is reached if these samples, the middle tenth of the horizon, are relatively this near."""
_MOST_ITERATIONS = 50
"""Of Newton's method, which leaves room for many damped steps."""
_RANK = 1e-13
"""Smaller singular values, relatively, are rounding, as where multipliers are not unique."""
_DAMPING = 4
"""A step moves no state or control by more than its size over this, to stay near the path."""
_CONVERGED = 1e-12
"""The scaled residual at which Newton's method stops, a little above rounding."""
_FAR = 0.3
"""A steady state further than this outside the range of the path, relatively, is another one."""


@dataclass(frozen=True, eq=False)
class LongPath:
    sizes: Unknowns
    """The usual size of each unknown, with its usual sign."""
    centre: Array | None = None
    """The states at several times in the middle of the path, if one was found."""
    rest: Unknowns | None = None
    """The steady state that it comes to rest at or circles, if any."""

    def rests_at(self, x: Array) -> bool | None:
        if self.centre is None:
            return None
        return bool((np.abs(self.centre - x) < _REACHED * np.abs(self.sizes.x)).all())


def long_path(model: Model) -> LongPath:
    """If no path is found, the sizes are those of the initial state."""
    levels = control_levels(model, 1 / (model.discount or _LEAST_DISCOUNT))
    rate = levels.rate or 1 / min(model.horizon, _LONGEST_TIME_SCALE)
    states = np.where(model.x0 == 0, 1, model.x0)
    best = LongPath(Unknowns(states, levels.reach, np.ones(len(states)), np.ones(len(model.paths))))
    for turns in _LENGTHS:
        length = min(turns / rate, _MOST_DISCOUNT / (model.discount or NOT_ZERO))
        length = max(math.ceil(length), _FEWEST_STEPS) if model.discrete else length
        long = model.changed(horizon=length)
        try:
            found = _followed(long, optimise(method_named("direct"), True, Budget(), long, _PATH_TOL, None))
        except NotConverged as failure:
            # A failed attempt shows something only if it leads to a steady state.
            if failure.solution is None or (found := _followed(long, failure.solution)).rest is None:
                continue
        if found.rest is not None or best.rest is None:
            best = found
        if best.rest is not None and (
            best.rests_at(best.rest.x) or length * model.discount >= _MOST_DISCOUNT
        ):
            break
    return best


def _followed(model: Model, solution: Solution) -> LongPath:
    """Newton's method on the steady-state conditions, from the middle of a long path and from its mean."""
    duals, nx, nu = solution.duals, len(model.states), len(model.controls)
    assert duals is not None
    with np.errstate(all="ignore"):
        scales = scales_of(Path(model, solution.curves, duals.curves, duals.integrals, model.horizon), 0.0)
    t = _MIDDLE * model.horizon
    dual = duals.curves(t)
    samples = np.column_stack([solution.curves(t)[:, : nx + nu], dual[:, :nx], dual[:, nx + nu :]])
    prices = scales.value / np.concatenate([scales.states, scales.paths * scales.time])
    sizes, cuts = np.concatenate([scales.states, scales.controls, prices]), [nx, nx + nu, 2 * nx + nu]
    signed = Unknowns(*np.split(np.where(samples.mean(axis=0) < 0, -sizes, sizes), cuts))
    equations, centre = _equations(model, scales, sizes), samples[_CENTRE, :nx]
    for start in (samples[len(t) // 2], samples.mean(axis=0)):
        root = _newton(equations, start / sizes, nx + nu)
        if root is None:
            continue
        x, u, costate, density = np.split(root * sizes, cuts)
        around = np.clip(x, samples[:, :nx].min(axis=0), samples[:, :nx].max(axis=0))
        if (np.abs(x - around) <= _FAR * scales.states).all():
            x = np.clip(x, model.states.lower, model.states.upper)
            u = np.clip(u, model.controls.lower, model.controls.upper)
            return LongPath(signed, centre, Unknowns(x, u, costate, density))
    return LongPath(signed, centre)


def _newton(equations: Batch, z: Array, damped: int) -> Array | None:
    """The root that z leads to, with short steps in its first `damped` entries."""
    for _ in range(_MOST_ITERATIONS):
        at = equations(z)
        residual, jacobian = at["residual"][0], at["jacobian"][0].reshape(len(z), -1).T
        if not np.isfinite(jacobian.sum() + residual.sum()):
            return None
        step = np.linalg.lstsq(jacobian, residual, rcond=_RANK)[0]
        z = z - step / max(1, _DAMPING * np.abs(step[:damped]).max())
        if np.abs(residual).max() < _CONVERGED:
            return z
    return None


def _equations(model: Model, scales: Scales, sizes: Array) -> Batch:
    """The conditions in scaled states, controls, costates and path multipliers.

    A limit and its multiplier make one equation: the value equals itself shifted by the multiplier and
    clipped to the limits. So Newton's method finds out by itself which limits bind.
    """
    nx, nu, z = len(model.states), len(model.controls), ca.SX.sym("z", len(sizes))
    unknowns = Unknowns(*ca.vertsplit(z * sizes, [0, nx, nx + nu, 2 * nx + nu, len(sizes)]))
    at = Conditions.of(model, unknowns)
    u, c = unknowns.u, at.paths
    H_u = at.switching / scales.switching * scales.controls
    multiplier = model.sense * z[2 * nx + nu :, 0] * scales.paths
    residual = ca.vertcat(
        at.change * scales.time / scales.states,
        at.adjoint * (scales.time * scales.states / scales.value),
        (u - ca.fmin(ca.fmax(u + H_u, model.controls.lower), model.controls.upper)) / scales.controls,
        (c - ca.fmin(ca.fmax(c + multiplier, model.paths.lower), model.paths.upper)) / scales.paths,
    )
    return Batch([z], {"residual": residual, "jacobian": ca.jacobian(residual, z)})
