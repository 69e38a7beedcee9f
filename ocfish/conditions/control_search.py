"""Search the control set for a greater Hamiltonian, in all controls together.

A Hamiltonian that is not concave can be stationary at a point that is not its maximum. The principle asks for
the maximum only in continuous time, and of controls that act at once and change freely.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array, magnitude
from ocfish.conditions.hamiltonian import Hamiltonian
from ocfish.conditions.sample import Sample
from ocfish.model import Batch, Graph
from ocfish.model.expressions import NONSMOOTH, operations, used

_POINTS, _FEWEST = 16_000, 24
"""Values of the controls that are tried over all cells, and at least in each. Every cell gets other values,
and the best of each are then tried in all, so a peak that lasts is found at the spacing of the whole set."""
_SHARED = 8
"""How many of the best values are tried in all cells. Each costs one more evaluation in every cell."""
_REACH = 4
"""A control without a bound is searched to this many times its size."""
_NEGLIGIBLE = 1e-2
"""A control this small beside the size at which it costs much may be only what an iteration left of 0."""
_GOLDEN = 0.6180339887498949
"""Multiples of the golden ratio, modulo 1, fill an interval evenly however many are taken."""
_EIGENVALUE_ROUNDING = 1e-12
"""An eigenvalue below this share of the largest in size cannot be told from zero."""
_AXIS_STEPS = np.array([-2, -0.5, -0.1, 0.1, 0.5, 2])
"""Along the least concave direction, in units of the controls' size: near, middling and far, both ways."""
_EQUAL_GAIN = 1e-9
"""Peaks this close, relatively, are equal. The first is taken, so that rounding does not choose."""


class Peaks(NamedTuple):
    gain: Array
    """In the middle of each cell, how much more H can be."""
    controls: Array
    """The controls that give that."""


class _Hessian:
    """H_uu, and whether H is a smooth quadratic in the controls, so that H_uu tells all."""

    def __init__(self, graph: Graph) -> None:
        hamiltonian = graph.cached(Hamiltonian)
        matrix = hamiltonian.H_uu
        fixed = matrix.is_constant() or not used(matrix) & {
            c.symbol.element_hash() for c in graph.spec.controls
        }
        self.quadratic = fixed and not operations(graph.instant) & NONSMOOTH
        coupled = matrix.nnz_lower() > matrix.nnz_diag()
        self.batch = Batch(hamiltonian.inputs, {"H_uu": matrix}) if coupled else None


def search_controls(sample: Sample) -> Peaks:
    model, points, nu = sample.model, len(sample.rule.points), len(sample.model.controls)
    inputs = [a[points // 2 :: points] if a.ndim == 2 else a for a in sample.inputs]
    peaks = Peaks(np.zeros(len(sample.width)), inputs[2])
    searched = (model.holds == 0) & (model.sources != len(model.states) + np.arange(nu)[:, None]).all(axis=1)
    if model.discrete or not searched.any():
        return peaks
    hessian, size = model.graph.cached(_Hessian), sample.scales.controls * searched
    convex, axes = (model.sense * sample.at["curvature"][:, :, searched] > 0).any(), None
    if hessian.batch:
        matrix = model.sense * np.nan_to_num(hessian.batch(*inputs)["H_uu"]).reshape(-1, nu, nu)
        values, vectors = np.linalg.eigh(matrix * size * size[:, None])
        convex, axes = (
            (values[:, -1] > _EIGENVALUE_ROUNDING * np.abs(values[:, 0])).any(),
            vectors[:, :, -1] * size,
        )
    if hessian.quadratic and not convex:
        return peaks

    reach = _REACH * _search_sizes(sample)
    low = np.where(np.isfinite(model.controls.lower), model.controls.lower, -reach)
    high = np.where(np.isfinite(model.controls.upper), model.controls.upper, reach)
    own = inputs[2][:, None]
    shares = _shares(len(own), max(_POINTS // len(own), _FEWEST), searched)
    tried = np.where(np.isnan(shares), own, low + shares * (high - low))
    if axes is not None:  # along the direction in which H is least concave
        along = own + axes[:, None] * _AXIS_STEPS[:, None]
        tried = np.concatenate([tried, np.clip(along, low, high)], axis=1)
    peaks = _best(sample, inputs, tried)
    if peaks.gain.any():
        best = peaks.controls[np.argsort(-peaks.gain)[:_SHARED]]
        shared = np.where(searched, best, own)
        peaks = _best(sample, inputs, np.concatenate([shared, peaks.controls[:, None]], axis=1))
    return peaks


def _search_sizes(sample: Sample) -> Array:
    """A control that is all but 0 takes the size at which its curvature costs the gross flows."""
    scales, H_uu = sample.scales, magnitude(sample.at["curvature"]).max(axis=(0, 1))
    natural = np.sqrt(scales.gross / np.where(H_uu > 0, H_uu * sample.path.end, np.inf))
    return np.where(scales.controls < _NEGLIGIBLE * natural, natural, scales.controls)


def _shares(cells: int, count: int, searched: Array) -> Array:
    """Shares of each control's range, of shape (cells, count, controls). NaN leaves a control as it is.

    Half vary one control, over its range and its ends. The others vary all, by Kronecker's sequence, and
    every other one of those goes to the nearest corner.
    """
    columns, index = np.flatnonzero(searched), np.arange(cells * count).reshape(cells, count)
    shares = np.full((cells, count, len(searched)), np.nan)
    alone = count if len(columns) == 1 else count // 2
    which = columns[(np.arange(alone) + np.arange(cells)[:, None]) % len(columns)]
    values = index[:, :alone] * _GOLDEN % 1
    ends = min(2 * len(columns), alone // 2)
    values[:, :ends] = np.arange(ends) >= ends / 2
    np.put_along_axis(shares[:, :alone], which[:, :, None], values[:, :, None], axis=2)
    together = index[:, alone:, None] * 2 ** (np.arange(1, len(columns) + 1) / (len(columns) + 1)) % 1
    together[:, ::2] = together[:, ::2].round()
    shares[:, alone:, columns] = together
    return shares


def _best(sample: Sample, inputs: list[Array], tried: Array) -> Peaks:
    """The best in each cell of the controls `tried`, among those that keep to the mixed constraints."""
    model, tried = sample.model, np.concatenate([inputs[2][:, None], tried], axis=1)
    inputs = [np.repeat(a, tried.shape[1], axis=0) if a.ndim == 2 else a for a in inputs]
    at = model.graph.values(*inputs[:2], tried.reshape(-1, tried.shape[2]), *inputs[3:6])
    value = at["running"][:, 0] + (inputs[6] * at["dynamics"]).sum(axis=1)
    value = model.sense * (value - (inputs[7] * at["integrands"]).sum(axis=1))
    allowed = ((model.paths.room(at["paths"]) >= 0) | ~model.graph.mixed).all(axis=1) & np.isfinite(value)
    value, allowed = value.reshape(tried.shape[:2]), allowed.reshape(tried.shape[:2])
    gains = np.where(allowed, value - value[:, :1], 0)
    first = (gains >= (1 - _EQUAL_GAIN) * gains.max(axis=1, keepdims=True)).argmax(axis=1)  # of equal peaks
    return Peaks(gains.max(axis=1), tried[np.arange(len(tried)), first])
