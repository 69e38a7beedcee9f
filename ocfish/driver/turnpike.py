"""The optimal steady state."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.budget import Budget
from ocfish.conditions.hamiltonian import Hamiltonian, Path
from ocfish.conditions.scales import Scales, scales_of
from ocfish.driver.methods import method_named
from ocfish.driver.search import optimise
from ocfish.driver.solve import checked
from ocfish.errors import ModelError, NotConverged
from ocfish.model import Batch, Graph, Model, Problem
from ocfish.results.solution import Solution
from ocfish.starts.constant import control_levels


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
    model = checked(problem, "direct", 1e-6, None)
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
    rate = control_levels(model, 1 / (model.discount or 1e-6)).rate or 1 / min(model.horizon, 1e3)
    best = None
    for length in (100 / rate, 1000 / rate):
        length = min(length, 14 / (model.discount or 1e-300))
        length = max(math.ceil(length), 8) if model.discrete else length
        long = Model.of(model.name, graph, model.values, (length, length), model.discount)
        try:
            path = optimise(method_named("direct"), True, Budget(), long, 1e-3, None)
        except NotConverged as failure:
            if failure.solution is None:
                continue
            path = failure.solution
        best = _at_rest(long, path) or best
        if best and (best.reached or length * model.discount >= 14):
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
    t = np.linspace(0.3, 0.7, 41) * model.horizon
    dual = duals.curves(t)
    samples = np.column_stack([solution.curves(t)[:, : nx + nu], dual[:, :nx], dual[:, nx + nu :]])
    prices = scales.value / np.concatenate([scales.states, scales.paths * scales.time])
    sizes = np.concatenate([scales.states, scales.controls, prices])
    equations = _equations(model, scales, sizes)
    for start in (samples[20], samples.mean(axis=0)):
        z = start / sizes
        for _ in range(50):
            at = equations(z)
            residual, jacobian = at["residual"][0], at["jacobian"][0].reshape(len(z), -1).T
            if not np.isfinite(jacobian.sum() + residual.sum()):
                break
            step = np.linalg.lstsq(jacobian, residual, rcond=1e-13)[0]
            z = z - step / max(1, 4 * np.abs(step[: nx + nu]).max())
            if np.abs(residual).max() < 1e-12:
                x, u, costate = np.split(z * sizes, [nx, nx + nu, 2 * nx + nu])[:3]
                around = np.clip(x, samples[:, :nx].min(axis=0), samples[:, :nx].max(axis=0))
                if (np.abs(x - around) > 0.3 * scales.states).any():
                    break  # a steady state that has nothing to do with this path
                x = np.clip(x, model.states.lower, model.states.upper)
                u = np.clip(u, model.controls.lower, model.controls.upper)
                parts = zip((model.states, model.controls, model.states), (x, u, costate), strict=True)
                state, control, prices_of = (dict(zip(b.names, v.tolist(), strict=True)) for b, v in parts)
                near = np.abs(samples[15:26, :nx] - x) < 0.01 * scales.states
                return Turnpike(state, control, prices_of, bool(near.all()))
    return None


def _equations(model: Model, scales: Scales, sizes: Array) -> Batch:
    """The conditions in scaled states, controls, costates and path multipliers.

    A limit and its multiplier make one equation: the value equals itself pushed by the multiplier and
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
    pressure = model.sense * z[2 * nx + nu :, 0] * scales.paths
    residual = ca.vertcat(
        (f - x if model.discrete else f * scales.time) / scales.states,
        (gradient[:nx, 0] - costate * (1 if model.discrete else model.discount))
        * (scales.time * scales.states / scales.value),
        (u - ca.fmin(ca.fmax(u + H_u, model.controls.lower), model.controls.upper)) / scales.controls,
        (c - ca.fmin(ca.fmax(c + pressure, model.paths.lower), model.paths.upper)) / scales.paths,
    )
    return Batch([z], {"residual": residual, "jacobian": ca.jacobian(residual, z)})
