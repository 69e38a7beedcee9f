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
from ocfish.model import Batch, Graph, Model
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
_APART = 1e-3
"""A better control within this share of its size is on the same peak, where H's parabola tells the gain."""


class Peaks(NamedTuple):
    """The highest values of H that were found at each point of a sample."""

    gain: Array
    """How much more H can be: shape (cells, points)."""
    controls: Array
    """The controls that give that: shape (cells, points, controls)."""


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


def searched_controls(model: Model) -> Array:
    """The controls that act at once and change freely."""
    delayed = np.isin(len(model.states) + np.arange(len(model.controls)), model.sources)
    return (model.holds == 0) & ~delayed & (not model.discrete)


def search_controls(sample: Sample) -> Peaks | None:
    """The highest peaks, or None where the slope and curvature of H show all that there is to gain.

    The whole control set is searched in the middle of each cell and on both sides of each edge, where the
    control from the other side is tried too. What is best there is then tried at every point of the cell.
    """
    model, own, searched = sample.model, sample.at["u"], searched_controls(sample.model)
    if not searched.any():
        return None
    (cells, points, nu), size = own.shape, sample.scales.controls * searched
    middles = np.arange(cells) * points + points // 2
    hessian = model.graph.cached(_Hessian)
    convex, axes = (model.sense * sample.at["curvature"][:, :, searched] > 0).any(), None
    if hessian.batch:
        inputs = [a[middles] if a.ndim == 2 else a for a in sample.inputs]
        matrix = model.sense * np.nan_to_num(hessian.batch(*inputs)["H_uu"]).reshape(-1, nu, nu)
        values, vectors = np.linalg.eigh(matrix * size * size[:, None])
        convex = (values[:, -1] > _EIGENVALUE_ROUNDING * np.abs(values[:, 0])).any()
        axes = vectors[:, :, -1] * size
    if hessian.quadratic and not convex:
        return None

    reach = _REACH * _search_sizes(sample)
    low = np.where(np.isfinite(model.controls.lower), model.controls.lower, -reach)
    high = np.where(np.isfinite(model.controls.upper), model.controls.upper, reach)
    flat = own.reshape(-1, nu)
    places = (middles[:, None] + [-(points // 2), 0, points - 1 - points // 2]).ravel()
    shares = _shares(len(places), max(_POINTS // len(places), _FEWEST), searched)
    tried = [np.where(np.isnan(shares), flat[places, None], low + shares * (high - low))]
    across = flat[(places + np.tile([-1, 0, 1], cells)).clip(0, len(flat) - 1)]
    tried.append(across[:, None])
    if axes is not None:  # along the direction in which H is least concave
        along = flat[places, None] + np.repeat(axes, 3, axis=0)[:, None] * _AXIS_STEPS[:, None]
        tried.append(np.clip(along, low, high))
    gain, best = _best(sample, places, np.concatenate(tried, axis=1))
    if not (np.abs(best - flat[places]) > _APART * size).any():
        return Peaks(np.zeros((cells, points)), own)

    shared = np.broadcast_to(best[np.argsort(-gain)[:_SHARED]], (cells, min(_SHARED, len(best)), nu))
    chosen = np.concatenate([shared, best.reshape(cells, 3, nu), across.reshape(cells, 3, nu)], axis=1)
    gain, best = _best(sample, np.arange(len(flat)), np.repeat(chosen, points, axis=0))
    return Peaks(gain.reshape(cells, points), best.reshape(own.shape))


def gains(sample: Sample, places: Array, tried: Array) -> Array:
    """What H gains by the controls `tried`, of shape (places, count, controls), at these points of the
    sample.

    The points are numbered through all cells. The gain is NaN where a mixed constraint forbids the controls.
    """
    model, own = sample.model, sample.inputs.u[places, None]
    tried = np.concatenate([own, np.where(searched_controls(model), tried, own)], axis=1)
    inputs = sample.inputs.at(np.repeat(places, tried.shape[1]))
    at = model.graph.values(*inputs._replace(u=tried.reshape(-1, tried.shape[2])).primal)
    value = at["running"][:, 0] + (inputs.costate * at["dynamics"]).sum(axis=1)
    value = model.sense * (value - (inputs.price * at["integrands"]).sum(axis=1))
    allowed = ((model.paths.room(at["paths"]) >= 0) | ~model.graph.mixed).all(axis=1) & np.isfinite(value)
    value, allowed = value.reshape(tried.shape[:2]), allowed.reshape(tried.shape[:2])
    return np.where(allowed, value - value[:, :1], np.nan)[:, 1:]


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


def _best(sample: Sample, places: Array, tried: Array) -> tuple[Array, Array]:
    """At each of these points, the greatest gain and its controls. With no gain, they are the solution's."""
    found, own = np.nan_to_num(gains(sample, places, tried)), sample.inputs.u[places]
    most = found.max(axis=1, initial=0)
    first = (found >= (1 - _EQUAL_GAIN) * most[:, None]).argmax(axis=1)  # of equal peaks
    better = (most > 0)[:, None] & searched_controls(sample.model)
    return most, np.where(better, tried[np.arange(len(tried)), first], own)
