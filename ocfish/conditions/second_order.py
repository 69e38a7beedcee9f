"""The second-order necessary condition: no admissible variation has a positive second variation.

The states are eliminated through the linearised dynamics, by the implicit midpoint rule. What is left is the
reduced Hessian of the Lagrangian on the critical cone, and its largest eigenvalue is the test. A conjugate
point, a saddle between two controls and a pair of switches that gain by moving together all show in it.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.lagrangian import Expansion, at_end, on_cells, path_masses
from ocfish.conditions.primal import by_period
from ocfish.conditions.sample import Sample
from ocfish.conditions.variations import Variations
from ocfish.model.frozen import Bounds
from ocfish.results.records import Certificate, Condition, Residual

_MOST_VARIATIONS = 300
"""The reduced Hessian is dense, and has at most about so many rows."""
_MOST_ENTRIES = 4e7
"""Dense arrays with so many entries in all take a few hundred megabytes."""
_CONTACT = 1e-5
"""A constraint with less room than this, relative to its size, is held as an equation."""
_RANK = 1e-8
"""A constraint that a unit variation moves by less than this does not restrict it."""
_GROWTH = 1e4
"""Where unstable dynamics amplify a variation by more than this, the basis is rescaled."""
_EXTRA_CELLS = 30
"""Added to the estimate of the grid's cells, for its fewest slots and the ends of arcs."""
_MOST_CELLS = 1000
"""About the most cells that the grid has besides those of the breaks, since its slots are capped."""
_COPIES = 4
"""Arrays of the size of the responses that may be in memory at once."""
_RESCALE_EVERY = 4
"""Growth is looked for in one cell of so many. More often is slower, and less often loses more digits."""
_END_WEIGHT = 1e-9
"""The weight of the final time in a mean, over the horizon. It has no width, but may bind alone."""
_MOST_CONTACT = 1e-3
"""However loose the tolerance, a constraint with more relative room than this is not held as an equation."""
_LEAST_EIGENVALUE = 1e-12
"""The floor on the eigenvalues of the scaled metric, whose variations may be nearly dependent."""
_OUTWARD = 1e-6
"""A one-sided variation has the wrong sign beyond this share of the largest; less is rounding."""


class SecondOrderNote(str):
    """A note in a certificate that comes from this check."""


@dataclass(frozen=True, eq=False)
class Curvature:
    gain: float = 0.0
    """What the best variation of unit size gains at second order, as a share of the gross objective."""
    note: str = ""
    """Why the check does not show a local optimum even without a gain; empty if it does."""
    variations: Variations | None = None
    direction: Array | None = None
    """That variation, scaled so that its largest part is the size of its control."""

    def added_to(self, certificate: Certificate, sample: Sample) -> Certificate:
        residual = Residual(Condition.SECOND_VARIATION.value, self.gain, sample.second_order_tol)
        residuals = () if self.variations is None else (residual,)
        notes = (SecondOrderNote(f"Not shown to be a local optimum: {self.note}."),) if self.note else ()
        return Certificate(certificate.residuals + residuals, certificate.notes + notes)

    def step(self, length: float) -> tuple[Array, Array]:
        """The edges and the constant controls of the policy that lies this far along the direction."""
        assert self.variations is not None and self.direction is not None
        basis, moved, switches = self.variations.basis, self.variations.moved, self.variations.switches
        move, edges = length * self.direction, self.variations.edges
        u = (self.variations.inputs.u + basis[:, :, : moved.start] @ move[: moved.start])[:-1]
        times = np.concatenate([[0], switches.time, edges[-1:]])
        shifted = np.sort(times + np.pad(move[moved] * switches.reach, 1))
        return np.interp(edges, times, shifted) * (1 + move[moved.stop :].sum() / 2), u


@np.errstate(all="ignore")
def second_variation(sample: Sample, infinite: bool) -> Curvature:
    """On an `infinite` horizon the variations end where the solution does, with the states back on it."""
    sample = sample.varied
    model, scales = sample.model, sample.scales
    nx, nu = len(model.states), len(model.controls)
    width = nx + nu + len(model.lags) + 2
    cells: float = len(sample.width)
    if not model.discrete:
        cells = max(len(model.breaks), 2 * sample.path.end / scales.time) + _EXTRA_CELLS
        cells = min(cells, 2 * len(model.breaks) + _MOST_CELLS)
    most = int(min(_MOST_VARIATIONS, _MOST_ENTRIES / _COPIES / (cells * width)))
    if cells * width**2 > _MOST_ENTRIES or most < 2 * nu:
        return Curvature(note="the model is too large for the second-order check")
    variations = Variations.of(sample, most)
    note = ""
    if model.lags.any() and any(arc.kind == "singular" for arcs in sample.solution.structure for arc in arcs):
        note = "under a delay, pulses too short for the mesh may beat a singular arc"
    if not variations.basis.shape[2]:
        return Curvature(0.0, note, variations)

    widths = np.append(np.diff(variations.edges), 0)
    cell = on_cells(sample, variations.inputs, widths, path_masses(sample, variations.edges))
    z, change = _responses(sample, variations, cell.jacobian(0, nx), widths)
    count = z.shape[2]
    hessian = cell.second(z)
    last = np.vstack([z[-1, :nx], z[-1, -2] if model.free_time else np.zeros(count)])
    if end := at_end(sample, variations.inputs.x[-1]):
        hessian += end.second(last[None])
    moved, switches = change[variations.moved], variations.switches
    hessian = (model.sense * hessian - moved.T * switches.loss @ moved) / (2 * scales.gross)
    with suppress(np.linalg.LinAlgError):  # if it is negative definite even without the constraints
        if np.isfinite(np.linalg.cholesky(-hessian)).all():
            return Curvature(0.0, note, variations)

    rows = _constraint_rows(sample, variations, cell, z, widths)
    if end:
        binds = _binds(end.values[0, 1:], model.terminals, scales.terminals, sample.first_order_tol)
        rows.append((end.jacobian(1, 1 + len(binds))[0] @ last / scales.terminals[:, None])[binds])
    if infinite:
        rows.append(last[:nx] / scales.states[:, None])
    metric = _metric(sample, variations, z, change, widths)
    if not np.isfinite(hessian.sum() + metric.sum() + sum(r.sum() for r in rows)):
        return Curvature(note="the second derivatives are not finite along the solution")
    gain, direction = _largest(hessian, metric, np.vstack(rows), change, variations.side)
    return Curvature(gain, note, variations, direction)


def _responses(sample: Sample, variations: Variations, jacobian: Array, widths: Array) -> tuple[Array, Array]:
    """How the variables of each cell respond to a basis of the variations, and that basis."""
    model, edges, count = sample.model, variations.edges, variations.basis.shape[2]
    nx, nu, t = len(model.states), len(model.controls), variations.inputs.t[:, 0]
    z, change = np.zeros((len(t), jacobian.shape[2], count)), np.eye(count)
    z[:, nx : nx + nu] = variations.basis
    if variations.moved.stop < count:
        z[:, -2, -1], z[:, -1, -1] = t, widths
    # The midpoint rule would ring on stiff dynamics, where the implicit Euler method does not.
    theta = 0.0 if model.discrete else 1.0 if sample.stiff else 0.5
    step = jacobian[:-1]
    if not model.discrete:
        step = np.linalg.inv(np.eye(nx) - theta * step[:, :, :nx]) @ step
        step[:, :, :nx] += np.eye(nx)
    # A cell's states are those at its start until it has been stepped over, and then those of the rule.
    limit = _GROWTH * sample.scales.states[:, None]
    lags = [(nx + nu + j, model.sources[j], *_lag_shares(edges, lag)) for j, lag in enumerate(model.lags)]
    for k in range(len(t)):
        for row, source, first, weights in lags:
            z[k, row] = weights[k] @ z[first[k] : first[k] + len(weights[k]), source]
        if k == len(step):
            break
        x = z[k + 1, :nx] = step[k] @ z[k]
        z[k, :nx] += theta * (x - z[k, :nx])
        if k % _RESCALE_EVERY == 0 and (np.abs(x) > limit).any() and np.isfinite(x).all():
            _, gains, directions = np.linalg.svd(x / limit * _GROWTH, full_matrices=False)
            shrink = directions * (1 - 1 / np.maximum(gains, 1))[:, None]
            z, change = (a - a @ directions.T @ shrink for a in (z, change))
    return z, change


def _lag_shares(edges: Array, lag: float) -> tuple[Array, list[Array]]:
    """For each cell, the first cell that it overlaps one lag earlier, and its share in each from there on."""
    spans = np.column_stack([edges, np.append(edges[1:], edges[-1] + np.diff(edges)[-1])]) - lag
    first = np.searchsorted(edges, spans[:, 0], "right").clip(1) - 1
    stop = np.searchsorted(edges, spans[:, 1])
    bounds = np.append(edges, np.inf)
    return first, [
        np.diff(np.clip(bounds[a : max(b, a) + 1], *span)) / (span[1] - span[0])
        for a, b, span in zip(first, stop, spans, strict=True)
    ]


def _constraint_rows(
    sample: Sample, variations: Variations, cell: Expansion, z: Array, widths: Array
) -> list[Array]:
    """The linearised integral and path constraints that bind. The latter hold on average over each step."""
    model, scales, t = sample.model, sample.scales, variations.inputs.t[:, 0]
    first, count = len(model.states) + 1, len(model.integrals.edges)
    rows = [np.zeros((0, z.shape[2]))]
    if count:
        index, sums = model.integrals.rows(t), np.zeros((len(model.integrals), z.shape[2]))
        np.add.at(sums, index, cell.jacobian(first, first + count) @ z)
        size = np.bincount(index.ravel(), np.outer(widths, scales.integrands).ravel())
        totals = by_period(sample, sample.rule.weights @ sample.at["integrands"])
        rows.append((sums / size[:, None])[_binds(totals, model.integrals, size, sample.first_order_tol)])
    contact = _binds(cell.values[:, first + count :], model.paths, scales.paths, sample.first_order_tol)
    room, when = sample.least_room
    touched, which = np.nonzero(room < _CONTACT)
    contact[np.searchsorted(variations.edges[1:], when[touched, which], side="right"), which] = True
    contact[-1] &= ~model.graph.mixed
    for c in np.flatnonzero(contact.any(axis=0)).tolist():
        cells = np.flatnonzero(contact[:, c])
        starts = np.flatnonzero(np.diff(variations.group[cells], prepend=-1))
        weight = widths[cells, None] + _END_WEIGHT * sample.path.end
        row = first + count + c
        slopes = (cell.jacobian(row, row + 1)[cells] @ z[cells])[:, 0] / scales.paths[c]
        rows.append(np.add.reduceat(weight * slopes, starts) / np.add.reduceat(weight, starts))
    return rows


def _binds(values: Array, limits: Bounds, size: Array, tol: float) -> Array:
    return limits.room(values) < max(_CONTACT, min(tol, _MOST_CONTACT)) * size


def _metric(sample: Sample, variations: Variations, z: Array, change: Array, widths: Array) -> Array:
    """The discounted mean square of the change of the states and controls, each relative to its size."""
    model, scales, moved, switches = sample.model, sample.scales, variations.moved, variations.switches
    nx, count = len(model.states), z.shape[2]
    weight = widths * np.exp(-model.discount * variations.inputs.t[:, 0])
    total = weight.sum()
    steps = variations.basis[:, :, : moved.start] / scales.controls[:, None]
    own = np.concatenate(
        [
            np.einsum("k,kjm->m", weight, steps**2) / total,
            switches.reach * np.exp(-model.discount * switches.time) / total,
            np.ones(count - moved.stop),
        ]
    )
    states = z[:, :nx] * np.sqrt(weight / total / nx)[:, None, None] / scales.states[:, None]
    states = states.reshape(-1, count)
    return states.T @ states + change.T * own @ change


def _largest(
    hessian: Array, metric: Array, rows: Array, change: Array, side: Array
) -> tuple[float, Array | None]:
    """The largest Rayleigh quotient where the rows vanish and the one-sided variations have their sign."""
    unit = 1 / np.sqrt(np.diag(metric))
    sizes, axes = np.linalg.eigh(metric * unit * unit[:, None])
    whiten = unit[:, None] * axes / np.sqrt(np.maximum(sizes, _LEAST_EIGENVALUE))
    hessian, rows, change = whiten.T @ hessian @ whiten, rows @ whiten, change @ whiten
    while True:
        null = np.eye(len(unit))
        if len(rows):
            scaled = rows / np.maximum(1, np.abs(rows).max(axis=1, keepdims=True))
            _, strengths, axes = np.linalg.svd(scaled, full_matrices=len(rows) < len(unit))
            null = axes[np.count_nonzero(strengths > _RANK) :].T
        if not null.size:
            return 0.0, None
        gains, vectors = np.linalg.eigh(null.T @ hessian @ null)
        if gains[-1] <= 0:
            return 0.0, None
        direction = change @ null @ vectors[:, -1]
        direction /= direction[np.abs(direction).argmax()]
        direction *= 1 if side @ direction >= 0 else -1
        if not (outward := side * direction < -_OUTWARD).any():
            return float(gains[-1]), direction
        rows = np.vstack([rows, change[outward] / np.abs(change[outward]).max(axis=1, keepdims=True)])
