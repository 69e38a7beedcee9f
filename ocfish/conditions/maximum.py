"""Pontryagin's maximum condition, and what a better control could still gain.

On singular arcs the gain is estimated by Goh's transformation, and Kelley's condition is checked.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.guards import ZERO_CURVATURE
from ocfish.conditions.hamiltonian import Hamiltonian
from ocfish.conditions.peaks import Peaks, gains, search_controls
from ocfish.conditions.sample import Check, Sample
from ocfish.model import Batch, Graph
from ocfish.model.batch import negated, plus, times
from ocfish.results.records import Condition

_COUPLING = 30
"""A margin for switches that gain more by moving together than each does alone."""
_OFF_BOUND = 1e-6
"""A control further than this from its bounds, relative to its size, is between them."""
_KELLEY_FLOOR = 1e-2
"""Added to the size of the scaled Kelley matrix, which vanishes on a singular arc of higher order."""
_GOH_MARGIN = 4
"""A margin on the gain that Goh's transformation predicts, which is only its leading term."""
_RELEASE_MARGIN = 4
"""A control that leaves a limit gains more than its own parabola shows if another control moves with it."""
_LEAST_JUMP = 1e-2
"""A control that changes by less than this share of its size across an edge does not count as jumping."""


@dataclass(frozen=True, eq=False)
class Optimality:
    checks: list[Check]
    notes: list[str]
    gain: Array
    """In each cell, an estimate of what a better control would add to the objective, in present value."""
    stationarity: Array
    """In each cell, the switching function against the control, relative to its usual size."""
    timing_error: Array
    """In each cell of a singular arc, the error in the control's integral, relative to its usual size."""
    peaks: Peaks | None


def optimality(sample: Sample) -> Optimality:
    model, scales, u = sample.model, sample.scales, sample.at["u"]
    H_u, minus_H_uu = _slopes(sample)
    # Where H is convex, as at the foot of a start-up cost, its curvature says nothing of an optimal control.
    size = scales.switching + np.maximum(minus_H_uu, 0).max(axis=(0, 1)) * scales.controls
    if not np.isfinite(size).all():
        size = scales.switching
    room = np.where(H_u > 0, model.controls.upper - u, u - model.controls.lower)
    room, slope = np.minimum(room, scales.controls), np.abs(H_u)
    residual = np.minimum(slope / size, room / scales.controls) * sample.visibility[:, None, None]

    # The gain of the best step along each control, on the parabola that H has there.
    linear = minus_H_uu * scales.controls <= ZERO_CURVATURE * size
    step = np.where(linear, room, np.minimum(room, slope / np.where(linear, 1, minus_H_uu)))
    gain = np.where(step > 0, step * (slope - np.maximum(minus_H_uu, 0) * step / 2), 0)
    singular, held = on_arcs(sample, ("singular",)), on_arcs(sample, ("singular", "boundary"))
    # Where H is flat, the states' response supplies the curvature, so the gain is of second order too.
    between = model.controls.room(u) > _OFF_BOUND * scales.controls
    second_order_gain = np.where(linear & between, np.minimum(gain, slope**2 / size * scales.controls), gain)
    weight = sample.present * (sample.visibility > 0)[:, None]
    peaks = search_controls(sample)
    distant = np.zeros(len(weight)) if peaks is None else (weight * peaks.gain).sum(axis=1)
    missed = _missed_switches(sample, H_u, room * (linear & ~between & (model.holds == 0)))
    if peaks is not None and peaks.gain.any():
        missed = np.maximum(missed, _missed_leaps(sample, peaks))
    released = _released(sample, np.where(linear, size / scales.controls, minus_H_uu))
    distant = np.maximum(distant, (weight * released).sum(axis=1))
    nearby = (weight * second_order_gain.sum(axis=2)).sum(axis=1)
    shares = (np.maximum(nearby, distant) + missed) / scales.objective
    checks = [
        sample.total(Condition.MAXIMUM_CONDITION, shares, sample.first_order_tol),
        sample.worst(Condition.SWITCHING_SIGN, residual * ~singular[:, None], sample.second_order_tol),
    ]
    if peaks is not None and (continuity := _continuity(sample, size)):
        checks.append(continuity)
    notes, timing_error = [], np.zeros(len(sample.width))
    if singular.any():
        on_singular = residual * singular[:, None]
        checks.append(sample.worst(Condition.SINGULAR_SWITCHING, on_singular, sample.second_order_tol))
    if held.any() and not model.discrete and not model.holds.all():
        cells = np.flatnonzero(held.any(axis=1))
        matrix = _kelley(sample, cells)
        unheld: Array = np.abs(sample.at["density"][cells]).sum(axis=(1, 2)) == 0
        free = singular[cells] & (model.holds == 0) & unheld[:, None]
        if free.any() and len(model.lags):
            notes.append("The Legendre-Clebsch condition is not checked with delays.")
        elif free.any():
            checks.append(_legendre_clebsch(sample, cells, matrix, free, size))
        # Goh's transformation: an error s in the switching function costs s'^2 / (2 R), with Kelley's R.
        R = np.einsum("kjj->kj", matrix)[:, None]
        rate = sample.rule.differentiate @ H_u[cells] / sample.width[cells, None, None]
        cost = _GOH_MARGIN / 2 * (rate**2 + (H_u[cells] / scales.time) ** 2) / np.where(R > 0, R, np.nan)
        usable = held[cells][:, None] & (model.holds == 0)
        late = np.abs(rate).max(axis=1) / np.where(free & (R[:, 0] > 0), R[:, 0], np.inf)
        timing_error[cells] = (late / scales.controls).max(axis=1) / scales.time * sample.visibility[cells]
        first, second = (sample.rule.weights @ a for a in (gain[cells], np.where(usable, cost, np.nan)))
        gain[cells] = np.fmin(first, second)[:, None]
    estimate = np.maximum((weight * gain.sum(axis=2)).sum(axis=1), distant) + _COUPLING * missed
    return Optimality(checks, notes, estimate, residual.max(axis=(1, 2)), timing_error, peaks)


def _slopes(sample: Sample) -> tuple[Array, Array]:
    """H_u and -H_uu, signed as for a maximum. A held control feels their mean over its period."""
    model = sample.model
    H_u = model.sense * sample.at["gradient"][:, :, len(model.states) :]
    minus_H_uu = -model.sense * sample.at["curvature"]
    for j in np.flatnonzero(model.holds).tolist():
        ends = model.periods(j)
        period = np.searchsorted(ends[1:-1], sample.edges[:-1] + sample.width / 2)
        weight = sample.width[:, None] * sample.rule.weights
        weight = weight * np.exp(-model.discount * (sample.t - ends[period, None]))
        for values in (H_u, minus_H_uu):
            sums = np.bincount(period, (weight * values[:, :, j]).sum(axis=1))
            values[:, :, j] = (sums / np.bincount(period, weight.sum(axis=1)))[period, None]
    return H_u, minus_H_uu


def _missed_switches(sample: Sample, H_u: Array, room: Array) -> Array:
    """What moving a switch at either end of each cell would gain, which no inner point can see."""
    if sample.model.discrete or not room.any():
        return np.zeros(len(H_u))
    slope, ends = np.abs(H_u[:, [0, -1]]), room[:, [0, -1]]
    rate = np.abs(sample.rule.differentiate[[0, -1]] @ H_u)
    share = np.fmin(slope / rate, sample.rule.points[1])
    return _wedges(sample, (ends * slope * share).sum(axis=2))


def _missed_leaps(sample: Sample, peaks: Peaks) -> Array:
    """The same for another peak of H that is higher at an end of a cell, but not at the next point."""
    cells, points = peaks.gain.shape
    inner = (np.arange(cells)[:, None] * points + [1, points - 2]).ravel()
    at_end, rival = peaks.gain[:, [0, -1]], peaks.controls[:, [0, -1]].reshape(2 * cells, 1, -1)
    behind = np.maximum(-np.nan_to_num(gains(sample, inner, rival)), 0).reshape(cells, 2)
    share = sample.rule.points[1] * np.nan_to_num(at_end / (at_end + behind))
    return _wedges(sample, at_end * share)


def _wedges(sample: Sample, sizes: Array) -> Array:
    """The worth of gains that fall linearly to 0 from both ends of each cell, from height times share."""
    present = np.exp(-sample.model.discount * sample.t[:, [0, -1]]) * sizes / 2
    return present.sum(axis=1) * sample.width * (sample.visibility > 0)


def _continuity(sample: Sample, size: Array) -> Check | None:
    """Where a control jumps, the value from the other side gains nothing on either side: H is continuous.

    The gain is divided by the jump, so that for a linear control this is the switching function.
    """
    u, (cells, points) = sample.inputs.u, sample.t.shape
    after = np.arange(1, cells) * points
    after = after[(np.abs(u[after] - u[after - 1]) > _LEAST_JUMP * sample.scales.controls).any(axis=1)]
    if not after.size:
        return None
    places, others = np.append(after - 1, after), np.append(after, after - 1)
    gain = np.nan_to_num(gains(sample, places, u[others, None]))[:, 0]
    local = np.zeros(cells)
    np.maximum.at(local, places // points, gain / (np.abs(u[others] - u[places]) @ size))
    return sample.worst(Condition.CONTINUOUS_HAMILTONIAN, local * sample.visibility, sample.second_order_tol)


def _released(sample: Sample, curvature: Array) -> Array:
    """At each point, what H gains off the mixed constraints whose multipliers have the wrong sign.

    Such a multiplier makes the switching function vanish, though the control would rather leave the limit.
    """
    model, density, values = sample.model, sample.at["density"], sample.at["paths"]
    side = np.where(model.paths.upper - values < values - model.paths.lower, 1, -1)
    wrong = (model.sense * side * density < 0) & model.graph.mixed & (model.paths.lower < model.paths.upper)
    if not wrong.any():
        return np.zeros(sample.t.shape)
    batch, nx = model.graph.cached(Hamiltonian).batch, len(model.states)
    kept = np.where(wrong, 0, density).reshape(-1, len(model.paths))
    pull = batch(*sample.inputs._replace(density=kept))["gradient"] - batch(*sample.inputs)["gradient"]
    pull = pull[:, nx : nx + len(model.controls)].reshape(curvature.shape)
    free = model.controls.room(sample.at["u"]) > _OFF_BOUND * sample.scales.controls
    return _RELEASE_MARGIN * np.nan_to_num(free * pull**2 / (2 * curvature)).sum(axis=2)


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
    local, terms = np.zeros(len(sample.width)), np.abs(values).max() + _KELLEY_FLOOR
    if sample.stiff and -values[:, 0].min() > sample.second_order_tol * terms:
        # The matrix is then a small difference of terms that grow as the square of the fast rate. Each is
        # proportional to a costate, and so is known no better than the adjoint equation is checked.
        for shift in np.diag(np.abs(sample.at["costate"]).max(axis=(0, 1))):
            terms = terms + np.abs((_kelley(sample, cells, shift) - matrix) * unit).max(axis=(1, 2))
    local[cells] = np.maximum(-values[:, 0], 0) / terms
    return sample.worst(Condition.LEGENDRE_CLEBSCH, local * sample.visibility, sample.second_order_tol)


def _kelley(sample: Sample, cells: Array, shift: Array | float = 0.0) -> Array:
    """d/du of d2/dt2 dH/du in the middle of these cells, times the sense: shape (cells, controls, controls).

    At an optimum it is positive semidefinite in the controls that are singular (Kelley's condition).
    `shift` is added to the costates.
    """
    points, nu = len(sample.rule.points), len(sample.model.controls)
    rows = cells * points + points // 2
    inputs = sample.inputs.at(rows)
    inputs = inputs._replace(costate=inputs.costate + shift)
    matrix = sample.model.graph.cached(_kelley_matrix)(*inputs, inputs.t * 0 + sample.model.discount)[
        "matrix"
    ]
    matrix = matrix.reshape(-1, nu, nu)
    return sample.model.sense * (matrix + matrix.transpose(0, 2, 1)) / 2


def _kelley_matrix(graph: Graph) -> Batch:
    hamiltonian, nx, discount = graph.cached(Hamiltonian), graph.x.numel(), ca.SX.sym("discount")
    costate, price = hamiltonian.costate, hamiltonian.price
    moving = ca.vertcat(graph.t, graph.x, costate, price)
    growth = plus(times(discount, costate), negated(hamiltonian.gradient[:nx, 0]))
    flow = ca.vertcat(ca.SX(1), graph.dynamics, growth, times(discount, price))
    switching = hamiltonian.gradient[nx : nx + graph.u.numel(), 0]
    second = ca.jtimes(ca.jtimes(switching, moving, flow), moving, flow)
    return Batch([*hamiltonian.inputs, discount], {"matrix": ca.jacobian(second, graph.u)})
