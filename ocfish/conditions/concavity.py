"""Mangasarian's sufficient condition: an extremal of a concave Lagrangian is the global optimum."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.lagrangian import at_end, on_cells, path_masses
from ocfish.conditions.sample import Sample
from ocfish.model import Graph
from ocfish.model.expressions import NONSMOOTH, operations

_POINTS = 8, 4096
"""A few points dismiss most models. The rest get many, or as many as `_MOST_OPERATIONS` allows."""
_MOST_OPERATIONS = 1e9
"""For all the eigenvalue problems together, each of which costs the cube of its size."""
_DECADES = 3
"""Where a bound is missing, points lie up to this many decades beyond the solution's size."""
_FLAT = 1e-9
"""Curvature below this, relative to the gross objective, is rounding in the multipliers."""
_FEWEST_BATCHES = 10
"""With fewer points than this many times the first few, a pass would be too weak as evidence."""
_EVEN_REACH = 3
"""Where a bound is missing, the evenly spread points reach this many times the solution's size."""
_DEFINED_ONE_IN = 10
"""At least one point in so many must lie in the model's domain, for the sample to be evidence."""
_EIGENVALUE_ROUNDING = 1e-12
"""An eigenvalue below this share of the largest in size cannot be told from zero."""


@np.errstate(all="ignore")
def is_concave(sample: Sample) -> bool:
    """Whether the Hessians at the solution's multipliers are semidefinite all over a seeded sample."""
    model, scales = sample.model, sample.varied.scales
    width = len(model.states) + len(model.controls) + len(model.lags)
    affordable = int(_MOST_OPERATIONS / width**3)
    if model.free_time or affordable < _FEWEST_BATCHES * _POINTS[0] or model.graph.cached(_kinked):
        return False
    nx, size = len(model.states), np.append(scales.states, scales.controls)
    bounds = [
        np.append(getattr(model.states, side), getattr(model.controls, side)) for side in ("lower", "upper")
    ]
    columns, rng = np.append(np.arange(len(size)), model.sources), np.random.default_rng(0)
    masses, widths = path_masses(sample, sample.edges), np.append(sample.width, 0)
    times = np.append(sample.t[:, sample.t.shape[1] // 2], sample.path.end)
    for count in np.minimum(_POINTS, affordable).tolist():
        cell = np.arange(count) * len(times) // count if count < len(times) else np.arange(count) % len(times)
        z = _scattered(rng, count, *(a[columns] for a in (*bounds, size)))
        inputs = sample.path.inputs(times[cell], sample.path.primal.piece(times[cell]))
        inputs[1:4] = np.split(z, [nx, len(size)], axis=1)
        hessians = on_cells(sample, inputs, widths[cell], masses[cell]).hessian() * len(times)
        if not _semidefinite(sample, hessians, np.maximum(size[columns], np.abs(z))):
            return False
        end = at_end(sample, z[:, :nx])
        if end and not _semidefinite(
            sample, end.hessian()[:, :nx, :nx], np.maximum(size[:nx], np.abs(z[:, :nx]))
        ):
            return False
    return True


def _kinked(graph: Graph) -> bool:
    """A kink or a step has no curvature to show, and can still make two peaks."""
    return bool(operations(ca.vertcat(graph.instant, graph.terminal, graph.terminals)) & NONSMOOTH)


def _scattered(rng: np.random.Generator, count: int, lower: Array, upper: Array, size: Array) -> Array:
    """Half spread evenly between the bounds or around the solution's size, and half over many decades."""
    shape = (count, len(size))
    low, high = (
        np.where(np.isfinite(lower), lower, -_EVEN_REACH * size),
        np.where(np.isfinite(upper), upper, _EVEN_REACH * size),
    )
    even = rng.uniform(np.minimum(low, high), high, shape)
    origin = np.clip(0, lower, upper)
    far = size * 10 ** rng.uniform(-_DECADES, _DECADES, shape) * rng.choice([-1, 1], shape)
    far = origin + np.where((origin + far < lower) | (origin + far > upper), -far, far)
    return np.where((rng.random(shape) < 0.5) | (far < lower) | (far > upper), even, far)


def _semidefinite(sample: Sample, hessians: Array, size: Array) -> bool:
    """Points outside the model's domain do not count, but enough of them must lie inside it."""
    scaled = sample.model.sense * hessians * size[:, None] * size[:, :, None] / sample.scales.gross
    scaled = scaled[np.isfinite(scaled).all(axis=(1, 2))]
    if len(scaled) < len(hessians) // _DEFINED_ONE_IN:
        return False
    values = np.linalg.eigvalsh(scaled)
    return bool((values[:, -1] <= _FLAT + _EIGENVALUE_ROUNDING * np.abs(values[:, 0])).all())
