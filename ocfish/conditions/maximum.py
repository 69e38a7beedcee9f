"""Does the control maximise the Hamiltonian, and what could a better one still gain?"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.hamiltonian import Hamiltonian
from ocfish.conditions.legendre import kelley
from ocfish.conditions.sample import Check, Sample
from ocfish.model import Graph
from ocfish.model.expressions import NONSMOOTH, operations, used

_TRIALS = 9
_COUPLING = 30
"""A margin for switches that gain more by moving together than each does alone."""


@dataclass(frozen=True, eq=False)
class Optimality:
    checks: list[Check]
    notes: list[str]
    gain: Array
    """In each cell, an estimate of what a better control would add to the objective, in present value."""
    stationarity: Array
    """In each cell, the switching function against the control, relative to its usual size."""
    slip: Array
    """In each cell of a singular arc, the error in the control's integral, relative to its usual size."""


def optimality(sample: Sample) -> Optimality:
    model, scales, u = sample.model, sample.scales, sample.at["u"]
    H_u, H_uu = _slopes(sample)
    size = scales.switching + np.abs(H_uu).max(axis=(0, 1)) * scales.controls
    if not np.isfinite(size).all():
        size = scales.switching
    room = np.where(H_u > 0, model.controls.upper - u, u - model.controls.lower)
    room, force = np.minimum(room, scales.controls), np.abs(H_u)
    residual = np.minimum(force / size, room / scales.controls) * sample.focus[:, None, None]

    # The gain of the best step along each control, on the parabola that H has there.
    flat = H_uu * scales.controls <= 1e-9 * size
    step = np.where(flat, room, np.minimum(room, force / np.where(flat, 1, H_uu)))
    gain = np.where(step > 0, step * (force - np.maximum(H_uu, 0) * step / 2), 0)
    singular, held = on_arcs(sample, ("singular",)), on_arcs(sample, ("singular", "boundary"))
    # Where H is flat, the states' response supplies the curvature, so the gain is of second order too.
    between = model.controls.room(u) > 1e-6 * scales.controls
    soft = np.where(flat & between, np.minimum(gain, force**2 / size * scales.controls), gain)
    weight = sample.present * (sample.focus > 0)[:, None]
    distant = weight.sum(axis=1) * _distant_gain(sample)
    missed = _missed_switches(sample, H_u, room * (flat & ~between & (model.holds == 0)))
    shares = (np.maximum((weight * soft.sum(axis=2)).sum(axis=1), distant) + missed) / scales.objective
    checks = [
        sample.total("maximum condition", shares, sample.first_order_tol),
        sample.worst("switching sign", residual * ~singular[:, None], sample.second_order_tol),
    ]
    notes, slip = [], np.zeros(len(sample.width))
    if singular.any():
        checks.append(
            sample.worst("singular switching", residual * singular[:, None], sample.second_order_tol)
        )
    if held.any() and not model.discrete and not model.holds.all():
        cells = np.flatnonzero(held.any(axis=1))
        matrix = kelley(sample, cells)
        unheld: Array = np.abs(sample.at["density"][cells]).sum(axis=(1, 2)) == 0
        free = singular[cells] & (model.holds == 0) & unheld[:, None]
        if len(model.lags):
            notes += ["The Legendre-Clebsch condition is not checked with delays."] * bool(free.any())
        elif free.any():
            checks.append(_legendre_clebsch(sample, cells, matrix, free, size))
        # Goh's transformation: an error s in the switching function costs s'^2 / (2 R), with a margin of 4.
        stiffness = np.einsum("kjj->kj", matrix)[:, None]
        rate = sample.rule.differentiate @ H_u[cells] / sample.width[cells, None, None]
        cost = 2 * (rate**2 + (H_u[cells] / scales.time) ** 2) / np.where(stiffness > 0, stiffness, np.nan)
        usable = held[cells][:, None] & (model.holds == 0)
        late = np.abs(rate).max(axis=1) / np.where(free & (stiffness[:, 0] > 0), stiffness[:, 0], np.inf)
        slip[cells] = (late / scales.controls).max(axis=1) / scales.time * sample.focus[cells]
        first, second = (sample.rule.weights @ a for a in (gain[cells], np.where(usable, cost, np.nan)))
        gain[cells] = np.fmin(first, second)[:, None]
    estimate = np.maximum((weight * gain.sum(axis=2)).sum(axis=1), distant) + _COUPLING * missed
    return Optimality(checks, notes, estimate, residual.max(axis=(1, 2)), slip)


def _slopes(sample: Sample) -> tuple[Array, Array]:
    """dH/du and -d2H/du2 for a maximum. A held control feels their discounted mean over its period."""
    model = sample.model
    H_u = model.sense * sample.at["gradient"][:, :, len(model.states) :]
    H_uu = -model.sense * sample.at["curvature"]
    for j in np.flatnonzero(model.holds).tolist():
        ends = model.periods(j)
        period = np.searchsorted(ends[1:-1], sample.edges[:-1] + sample.width / 2)
        weight = sample.width[:, None] * sample.rule.weights
        weight = weight * np.exp(-model.discount * (sample.t - ends[period, None]))
        for values in (H_u, H_uu):
            sums = np.bincount(period, (weight * values[:, :, j]).sum(axis=1))
            values[:, :, j] = (sums / np.bincount(period, weight.sum(axis=1)))[period, None]
    return H_u, H_uu


def _missed_switches(sample: Sample, H_u: Array, room: Array) -> Array:
    """What moving a switch at either end of each cell would gain, which no inner point can see."""
    if sample.model.discrete or not room.any():
        return np.zeros(len(H_u))
    force, ends = np.abs(H_u[:, [0, -1]]), room[:, [0, -1]]
    rate = np.abs(sample.rule.differentiate[[0, -1]] @ H_u)
    share = np.fmin(force / rate, sample.rule.points[1])
    worth = np.exp(-sample.model.discount * sample.t[:, [0, -1]]) * (ends * force * share).sum(axis=2) / 2
    return worth.sum(axis=1) * sample.width * (sample.focus > 0)


def on_arcs(sample: Sample, kinds: tuple[str, ...]) -> Array:
    """Whether each cell lies on an arc of these kinds, for each control."""
    found = np.zeros((len(sample.width), len(sample.model.controls)), dtype=bool)
    middle = sample.edges[:-1] + sample.width / 2
    for j, arcs in enumerate(sample.solution.structure):
        index = np.searchsorted([arc.end for arc in arcs[:-1]], middle)
        found[:, j] = np.array([arc.kind in kinds for arc in arcs])[index]
    return found


def _legendre_clebsch(sample: Sample, cells: Array, matrix: Array, free: Array, size: Array) -> Check:
    scales = sample.scales
    unit = free * np.sqrt(scales.controls / size) * scales.time
    unit = unit[:, None] * unit[:, :, None]
    values = np.linalg.eigvalsh(np.nan_to_num(matrix * unit, nan=-1.0))
    local, terms = np.zeros(len(sample.width)), np.abs(values).max() + 1e-2
    if sample.stiff and -values[:, 0].min() > sample.second_order_tol * terms:
        # The matrix is then a small difference of terms that grow as the square of the fast rate. Each is
        # proportional to a costate, and so is known no better than the adjoint equation is checked.
        for shift in np.diag(np.abs(sample.at["costate"]).max(axis=(0, 1))):
            terms = terms + np.abs((kelley(sample, cells, shift) - matrix) * unit).max(axis=(1, 2))
    local[cells] = np.maximum(-values[:, 0], 0) / terms
    return sample.worst("Legendre-Clebsch", local * sample.focus, sample.second_order_tol)


def _distant_gain(sample: Sample) -> Array:
    """What H gains in the middle of each cell from values across each control's whole range.

    A Hamiltonian that is not concave can be stationary at a point that is not its maximum. The principle
    asks for the maximum only in continuous time, and of controls that act at once and change freely.
    """
    model, points = sample.model, len(sample.rule.points)
    best = np.zeros(len(sample.width))
    late = np.isin(len(model.states) + np.arange(len(model.controls)), model.sources)
    if model.discrete:
        return best
    plain = model.graph.cached(_parabolic) & (model.sense * sample.at["curvature"] <= 0).all(axis=(0, 1))
    for j in np.flatnonzero(~plain & (model.holds == 0) & ~late).tolist():
        inputs = [
            np.repeat(a[points // 2 :: points], _TRIALS + 1, axis=0) if a.ndim == 2 else a
            for a in sample.inputs
        ]
        u = inputs[2].reshape(len(best), _TRIALS + 1, -1)[:, :, j]
        reach = 4 * sample.scales.controls[j]
        low, high = model.controls.lower[j], model.controls.upper[j]
        ends = (low if np.isfinite(low) else -reach, high if np.isfinite(high) else reach)
        u[:, 1:] = np.linspace(*ends, _TRIALS)
        at = model.graph.values(*inputs[:6])
        value = at["running"][:, 0] + (inputs[6] * at["dynamics"]).sum(axis=1)
        value = model.sense * (value - (inputs[7] * at["integrands"]).sum(axis=1))
        inside = (at["paths"] >= model.paths.lower) & (at["paths"] <= model.paths.upper)
        allowed = ((inside | ~model.graph.mixed).all(axis=1) & np.isfinite(value)).reshape(u.shape)
        value = value.reshape(u.shape)
        best = np.maximum(best, np.where(allowed, value - value[:, :1], 0).max(axis=1))
    return best


def _parabolic(graph: Graph) -> Array:
    """Which controls enter the model smoothly, and as a parabola at most."""
    hamiltonian, controls = graph.cached(Hamiltonian), graph.spec.controls
    if operations(graph.instant) & NONSMOOTH:
        return np.zeros(len(controls), dtype=bool)
    varying = used(hamiltonian.curvature)
    return np.array([control.symbol.element_hash() not in varying for control in controls])
