"""Mangasarian's sufficient condition: an extremal of a concave Lagrangian is the global optimum.

The Lagrangian is L + costate . f - price . g - density . c, at the solution's multipliers. It must be concave
in the states, the controls and the delayed values together, at every time. So must the terms of the point
masses of the path multipliers, and the terminal terms. `model/curvature` proves that from the expressions.
"""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.guards import TIME_ROUNDING
from ocfish.conditions.lagrangian import on_cells, path_masses
from ocfish.conditions.sample import Sample
from ocfish.model import Graph, Model, curvature
from ocfish.model.curvature import Box
from ocfish.model.frozen import Bounds
from ocfish.model.intervals import Enclosure, Interval
from ocfish.model.tape import Tape
from ocfish.numerics.polynomials import bernstein

_PROBES = 3
"""Points of the solution at which a counterexample is looked for. They dismiss most models at little cost."""


@np.errstate(all="ignore")
def is_concave(sample: Sample) -> bool:
    """Whether the Lagrangian is proved to be concave. False means only that it was not."""
    if sample.model.free_time or _has_counterexample(sample):
        return False
    return _over_time(sample) and _at_point_masses(sample) and _at_the_end(sample)


def _has_counterexample(sample: Sample) -> bool:
    """Whether the Hessian is indefinite on the solution itself, by more than the multipliers' errors."""
    model, scales, (cells, points) = sample.model, sample.scales, sample.t.shape
    cell = np.arange(_PROBES) * cells // _PROBES
    inputs = sample.inputs.at(cell * points + points // 2)
    size = np.append(scales.states, scales.controls)
    size = np.append(size, size[model.sources])
    size *= [limits.lower < limits.upper for limits in _bounds(model)]
    hessians = on_cells(sample, inputs, sample.width[cell], path_masses(sample, sample.edges)[cell]).hessian()
    hessians = -model.sense * hessians * size * size[:, None]
    hessians = hessians[np.isfinite(hessians).all(axis=(1, 2))]
    diagonal = np.arange(len(size))
    hessians[:, diagonal, diagonal] *= 1 + sample.first_order_tol
    hessians[:, diagonal, diagonal] += sample.first_order_tol * scales.gross / cells
    try:
        np.linalg.cholesky(hessians)
    except np.linalg.LinAlgError:
        return True
    return False


def _over_time(sample: Sample) -> bool:
    model, scales, sense = sample.model, sample.scales, sample.model.sense
    span = sample.present.sum()
    density = _of_constraints(sample, _ranges(sample, "density"), model.paths, scales.paths * span)
    # A price is constant in present value, so in current value the ends of a cell bound it.
    first = [ends[:-1].size for ends in model.integrals.edges]
    sizes = np.repeat(scales.integrands, first) * sample.path.end
    given = sample.duals.integrals
    prices = _of_constraints(sample, Interval(given, given), model.integrals, sizes)
    kept = (prices.lower != 0)[model.integrals.rows(sample.t.mean(axis=1))]
    price = _spanned(-sense * sample.at["price"] * kept[:, None])
    weights = [*_columns(density), *_columns(_costates(sample)), Interval(sense, sense), *_columns(price)]
    return curvature.is_concave(model.graph.cached(_running), _box(sample), weights)


def _at_point_masses(sample: Sample) -> bool:
    """Each mass counts on the intervals on both sides of its edge."""
    model, jumps = sample.model, sample.duals.jumps
    if model.discrete or not model.graph.own_paths or not jumps.any():
        return True
    masses = _spanned(np.stack([jumps[sample.piece], jumps[sample.piece + 1]], axis=1))
    weights = _of_constraints(sample, masses, model.paths, sample.scales.paths)
    return curvature.is_concave(model.graph.cached(_paths), _box(sample), _columns(weights))


def _at_the_end(sample: Sample) -> bool:
    """In discrete time the limits on the states alone hold at the last step too."""
    model, duals, end = sample.model, sample.duals, sample.path.end
    prices = np.append(duals.terminals, path_masses(sample, sample.edges)[-1] * model.discrete)[None]
    if not prices.any() and model.graph.terminal.is_zero():
        return True
    limits = Bounds(
        (*model.terminals.names, *model.paths.names),
        np.append(model.terminals.lower, model.paths.lower),
        np.append(model.terminals.upper, model.paths.upper),
    )
    sizes = np.append(sample.scales.terminals, sample.scales.paths)
    weights = _columns(_of_constraints(sample, Interval(prices, prices), limits, sizes))
    factor = model.sense * math.exp(-model.discount * end)
    known = model.known(np.array([end if model.discrete else end * (1 - TIME_ROUNDING)]))[0]
    variables = _bounds(model)
    box = Box([*variables, *(Interval(v, v) for v in (end, *known, *model.p))], len(variables))
    return curvature.is_concave(model.graph.cached(_ending), box, [Interval(factor, factor), *weights])


def _tape(graph: Graph, *expressions: ca.SX) -> Tape:
    return Tape(ca.vertcat(graph.variables, graph.t, graph.k, graph.p), ca.vertcat(*expressions))


def _running(graph: Graph) -> Tape:
    return _tape(graph, graph.paths, graph.dynamics, graph.running, graph.integrands)


def _paths(graph: Graph) -> Tape:
    return _tape(graph, graph.paths)


def _ending(graph: Graph) -> Tape:
    imposed = ca.DM(~graph.mixed * float(graph.spec.discrete))
    return _tape(graph, graph.terminal, graph.terminals, imposed * graph.paths)


def _past(graph: Graph) -> Enclosure:
    return Enclosure(ca.vertcat(graph.t, graph.p), graph.history)


def _bounds(model: Model) -> list[Interval]:
    """Of the states, the controls and the delayed values. A history may lie outside the limits."""
    lower = np.append(model.states.lower, model.controls.lower)
    upper = np.append(model.states.upper, model.controls.upper)
    if model.lags.size:
        past = model.graph.cached(_past)(np.append(-model.lags.max(), model.p)[None], np.append(0, model.p))
        if model.outset.past:  # a history that is given as numbers has no formula to bound
            past = Interval(np.full((1, 1), -np.inf), np.full((1, 1), np.inf))
        lower = np.append(lower, np.minimum(lower, past.lower[0])[model.sources])
        upper = np.append(upper, np.maximum(upper, past.upper[0])[model.sources])
    return list(map(Interval, lower, upper))


def _box(sample: Sample) -> Box:
    """With time and the series on each cell. The first and the last point of a cell are its ends."""
    model, variables = sample.model, _bounds(sample.model)
    timed = _spanned(np.column_stack([sample.inputs.t, sample.inputs.k]).reshape(*sample.t.shape, -1))
    symbols = [*variables, *_columns(timed), *map(Interval, model.p, model.p)]
    return Box(symbols, len(variables), list(map(Interval, model.paths.lower, model.paths.upper)))


def _costates(sample: Sample) -> Interval:
    """With the sign that makes more better, and without the errors that would take one just across 0.

    A costate that ends at 0 does so only up to the solver's error. Where its sign is wrong by less than the
    certificate allows, as a share of its own largest value, it counts as 0. The costate so changed meets the
    conditions as closely as the certificate can tell, and the theorem is applied to that one.
    """
    lower, upper, _ = _ranges(sample, "costate")
    lower, upper = (lower, upper) if sample.model.sense > 0 else (-upper, -lower)
    seen = sample.visibility[:, None]
    below, above = (np.maximum(seen * side, 0).max(axis=0) for side in (-lower, upper))
    least = np.where(below <= sample.first_order_tol * above, 0, -np.inf)
    most = np.where(above < sample.first_order_tol * below, 0, np.inf)
    return Interval(np.clip(lower, least, most), np.clip(upper, least, most))


def _of_constraints(sample: Sample, multipliers: Interval, limits: Bounds, sizes: Array) -> Interval:
    """The weights of constraints in a Lagrangian to be maximised, without the errors of their multipliers.

    A weight has no sign that a missing limit would give it. It is 0 if the whole constraint is worth less
    than the tolerance, which leaves the constraint out and so only adds to the policies that are compared.
    """
    lower, upper, _ = multipliers
    lower, upper = (-upper, -lower) if sample.model.sense > 0 else (lower, upper)
    worth = np.maximum(np.abs(lower), np.abs(upper)) * sizes
    counts = np.atleast_2d(worth).max(axis=0) > sample.solution.tol * sample.scales.objective
    least = np.where(counts & np.isfinite(limits.upper), -np.inf, 0)
    most = np.where(counts & np.isfinite(limits.lower), np.inf, 0)
    return Interval(np.clip(lower, least, most), np.clip(upper, least, most))


def _ranges(sample: Sample, name: str) -> Interval:
    """Of a multiplier on each cell. A polynomial lies within the range of its Bernstein coefficients."""
    points = sample.rule.points
    return _spanned(np.linalg.inv(bernstein(len(points) - 1, points)) @ sample.at[name])


def _spanned(values: Array) -> Interval:
    """From shape (cells, points, columns) to the range on each cell."""
    return Interval(values.min(axis=1), values.max(axis=1))


def _columns(ranges: Interval) -> list[Interval]:
    return list(map(Interval, ranges.lower.T, ranges.upper.T))
