"""Pack what a method found into a `Solution`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.hamiltonian import Path
from ocfish.model import Model
from ocfish.numerics.polynomials import gauss, lagrange, lobatto
from ocfish.results.curves import Curves
from ocfish.results.describe import describe
from ocfish.results.solution import Duals, Solution


@dataclass(frozen=True, eq=False)
class Extremal:
    """A method's raw answer, in the conventions of `Duals`.

    Functions of time have shape (intervals, points, columns), at the `lobatto` points of each interval; each
    may have its own number of points. In discrete time `edges` is 0, ..., N + 1 and there is one point.
    """

    edges: Array
    states: Array
    controls: Array
    costates: Array
    densities: Array
    jumps: Array
    integrals: Array
    terminals: Array
    objective: float


def assemble(model: Model, found: Extremal, method: str, tol: float, spare: int = 2) -> Solution:
    """Add outputs, switching functions and path prices. Arcs, error and stats are left to the caller."""
    edges, nx = found.edges, len(model.states)
    # `spare` more points than the method used, since outputs are nonlinear in what it found.
    count = 1 if model.discrete else max(found.states.shape[1], found.controls.shape[1]) + spare
    x, u, costate, density = (
        resample(part, count) for part in (found.states, found.controls, found.costates, found.densities)
    )
    primal = Curves(edges, np.concatenate([x, u], axis=2))
    dual = Curves(edges, np.concatenate([costate, density], axis=2))
    path = Path(model, primal, dual, found.integrals, edges[-2 if model.discrete else -1])
    at = path.evaluate(path.inputs(primal.times.ravel(), np.repeat(np.arange(len(x)), count)))
    outputs, switching = (
        a.reshape(len(x), count, a.shape[1]) for a in (at["outputs"], at["gradient"][:, nx:])
    )
    if model.discrete:
        switching[-1] = switching[-2]
    duals = Duals(
        Curves(edges, np.concatenate([costate, switching, density], axis=2)),
        found.jumps,
        found.integrals,
        found.terminals,
        path_prices(Curves(edges, density), found.jumps, model.discount),
    )
    curves = Curves(edges, np.concatenate([x, u, outputs], axis=2))
    return Solution(describe(model), method, float(found.objective), math.inf, tol, curves, duals)


def reassembled(model: Model, solution: Solution) -> Solution:
    """With its outputs and switching functions computed anew, after a change of its states or controls."""
    duals, nx, nu = solution.duals, len(model.states), len(model.controls)
    assert duals is not None
    x, u, _ = np.split(solution.curves.values, [nx, nx + nu], axis=2)
    costates, _, densities = np.split(duals.curves.values, [nx, nx + nu], axis=2)
    prices = duals.jumps, duals.integrals, duals.terminals
    extremal = Extremal(solution.curves.edges, x, u, costates, densities, *prices, solution.objective)
    found = assemble(model.until(solution.final_time), extremal, solution.method, solution.tol, spare=0)
    assert found.duals is not None
    return replace(solution, curves=found.curves, duals=replace(found.duals, paths=duals.paths))


def path_prices(density: Curves, jumps: Array, discount: float) -> Array:
    """The present value of each path multiplier over the whole horizon."""
    edges, count = density.edges, density.values.shape[1]
    if not density.values.any():
        return np.exp(-discount * edges) @ jumps
    points, weights = (np.zeros(1), np.ones(1)) if count == 1 else gauss(count)
    widths = np.diff(edges)[:, None]
    weight = widths * weights * np.exp(-discount * (edges[:-1, None] + widths * points))
    values = lagrange(lobatto(count), points) @ density.values
    return np.einsum("kq,kqc->c", weight, values) + np.exp(-discount * edges) @ jumps


def resample(values: Array, count: int) -> Array:
    """The same polynomials at another number of `lobatto` points."""
    first = values[:, :1]  # measured from it, a constant stays exact
    return first + _resampler(values.shape[1], count) @ (values - first)


@cache
def _resampler(old: int, new: int) -> Array:
    matrix = lagrange(lobatto(old), lobatto(new))
    matrix[0] = 0
    return matrix
