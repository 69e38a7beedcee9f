"""The optimal steady state."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.budget import Budget
from ocfish.conditions.guards import NOT_ZERO
from ocfish.conditions.hamiltonian import Hamiltonian, Path
from ocfish.conditions.scales import Scales, scales_of
from ocfish.driver.methods import method_named
from ocfish.driver.search import optimise
from ocfish.driver.solve import checked
from ocfish.errors import ModelError, NotConverged
from ocfish.model import Batch, Graph, Model, Problem
from ocfish.results.solution import Solution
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
_ANY_TOL = 1e-6
"""Only passes the check of the call, since `turnpike` takes no tolerance."""


@dataclass(frozen=True)
class Turnpike:
    """A steady state that meets Pontryagin's conditions. Costates are in current value."""

    state: dict[str, float]
    control: dict[str, float]
    costate: dict[str, float]
    reached: bool
    """Whether the optimal path from the initial state comes to rest there, rather than cycling round it."""


def turnpike(problem: Problem) -> Turnpike:
    """The steady state at which a long optimal path rests: the golden rule.

    Bounds and path constraints apply. The horizon, the terminal payoff, and terminal and integral
    constraints belong to the ends of a path and are left out. Of several steady states, this is the one
    that the optimal path from the initial state leads to.

    Parameters
    ----------
    problem
        A model that does not depend on time.
    """
    model = checked(problem, "direct", _ANY_TOL, None)
    if not model.graph.autonomous:
        raise ModelError(f"Problem {model.name!r} depends on time, so it has no steady state.")
    spec, goal = model.graph.spec, model.graph.spec.objective
    assert goal is not None
    graph = Graph(
        replace(
            spec,
            controls=tuple(replace(c, hold=None) for c in spec.controls),
            objective=replace(goal, terminal=ca.SX(0)),
            requirements=tuple(r for r in spec.requirements if r.kind == "path"),
        )
    )
    rate = control_levels(model, 1 / (model.discount or _LEAST_DISCOUNT)).rate or 1 / min(
        model.horizon, _LONGEST_TIME_SCALE
    )
    best = None
    for turns in _LENGTHS:
        length = min(turns / rate, _MOST_DISCOUNT / (model.discount or NOT_ZERO))
        length = max(math.ceil(length), _FEWEST_STEPS) if model.discrete else length
        long = model.changed(graph, horizon=length)
        try:
            path = optimise(method_named("direct"), True, Budget(), long, _PATH_TOL, None)
        except NotConverged as failure:
            if failure.solution is None:
                continue
            path = failure.solution
        best = _at_rest(long, path) or best
        if best and (best.reached or length * model.discount >= _MOST_DISCOUNT):
            break
    if best is None:
        raise NotConverged(
            f"No optimal steady state of {model.name!r} was found: a long optimal path does not come to rest "
            "or circle one. Solve with a long horizon and plot it."
        )
    return best


def _at_rest(model: Model, solution: Solution) -> Turnpike | None:
    """Newton's method on the steady-state conditions, from the middle of a long path and from its mean."""
    duals, nx, nu = solution.duals, len(model.states), len(model.controls)
    assert duals is not None
    with np.errstate(all="ignore"):
        scales = scales_of(Path(model, solution.curves, duals.curves, duals.integrals, model.horizon), 0.0)
    t = _MIDDLE * model.horizon
    dual = duals.curves(t)
    samples = np.column_stack([solution.curves(t)[:, : nx + nu], dual[:, :nx], dual[:, nx + nu :]])
    prices = scales.value / np.concatenate([scales.states, scales.paths * scales.time])
    sizes = np.concatenate([scales.states, scales.controls, prices])
    equations = _equations(model, scales, sizes)
    for start in (samples[len(t) // 2], samples.mean(axis=0)):
        z = start / sizes
        for _ in range(_MOST_ITERATIONS):
            at = equations(z)
            residual, jacobian = at["residual"][0], at["jacobian"][0].reshape(len(z), -1).T
            if not np.isfinite(jacobian.sum() + residual.sum()):
                break
            step = np.linalg.lstsq(jacobian, residual, rcond=_RANK)[0]
            z = z - step / max(1, _DAMPING * np.abs(step[: nx + nu]).max())
            if np.abs(residual).max() < _CONVERGED:
                x, u, costate = np.split(z * sizes, [nx, nx + nu, 2 * nx + nu])[:3]
                around = np.clip(x, samples[:, :nx].min(axis=0), samples[:, :nx].max(axis=0))
                if (np.abs(x - around) > _FAR * scales.states).any():
                    break  # a steady state that has nothing to do with this path
                x = np.clip(x, model.states.lower, model.states.upper)
                u = np.clip(u, model.controls.lower, model.controls.upper)
                parts = zip((model.states, model.controls, model.states), (x, u, costate), strict=True)
                state, control, prices_of = (dict(zip(b.names, v.tolist(), strict=True)) for b, v in parts)
                near = np.abs(samples[_CENTRE, :nx] - x) < _REACHED * scales.states
                return Turnpike(state, control, prices_of, bool(near.all()))
    return None


def _equations(model: Model, scales: Scales, sizes: Array) -> Batch:
    """The conditions in scaled states, controls, costates and path multipliers.

    A limit and its multiplier make one equation: the value equals itself shifted by the multiplier and
    clipped to the limits.
    """
    graph, nx, nu = model.graph, len(model.states), len(model.controls)
    hamiltonian, z = graph.cached(Hamiltonian), ca.SX.sym("z", len(sizes))
    x, u, costate, density = ca.vertsplit(z * sizes, [0, nx, nx + nu, 2 * nx + nu, len(sizes)])
    late = ca.vertcat(ca.SX(0, 1), *(ca.vertcat(x, u)[i] for i in model.sources.tolist()))
    outputs = [graph.dynamics, graph.paths, hamiltonian.gradient]
    ahead = costate * (math.exp(-model.discount) if model.discrete else 1)
    f, c, gradient = ca.Function("steady", hamiltonian.inputs, outputs)(
        0, x, u, late, np.zeros(graph.k.numel()), model.p, ahead, [], density
    )
    for j, (lag, source) in enumerate(zip(model.lags, model.sources.tolist(), strict=True)):
        gradient[source] += math.exp(-model.discount * lag) * gradient[nx + nu + j]
    H_u = model.sense * gradient[nx : nx + nu, 0] / scales.switching * scales.controls
    multiplier = model.sense * z[2 * nx + nu :, 0] * scales.paths
    residual = ca.vertcat(
        (f - x if model.discrete else f * scales.time) / scales.states,
        (gradient[:nx, 0] - costate * (1 if model.discrete else model.discount))
        * (scales.time * scales.states / scales.value),
        (u - ca.fmin(ca.fmax(u + H_u, model.controls.lower), model.controls.upper)) / scales.controls,
        (c - ca.fmin(ca.fmax(c + multiplier, model.paths.lower), model.paths.upper)) / scales.paths,
    )
    return Batch([z], {"residual": residual, "jacobian": ca.jacobian(residual, z)})
