"""Carry a trajectory, and its multipliers if it has any, over to a new mesh."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import constraint_orders
from ocfish.conditions.guards import TIME_ROUNDING
from ocfish.direct.layout import Sizes
from ocfish.direct.mesh import Mesh
from ocfish.direct.outcome import Point
from ocfish.direct.radau import node_basis
from ocfish.direct.transcription import Transcription
from ocfish.model import Model
from ocfish.results.curves import Curves
from ocfish.results.solution import Duals, Solution
from ocfish.starts.stepping import evaluate

_RESTING = 1e-5
"""A state this near its limit, relative to its size, rests on it."""
_OFF_BOUND = 1e-3
"""A control further than this from its bounds, relative to its size, is free to hold a limit."""
_BEFORE_EDGE = 1e-9
"""Nodes are sampled this share of a piece earlier, so that the last one sees the near side of a jump."""
_OVERSHOOT = 0.2
"""Fitted coefficients may pass the values by this share of their range, as those of a smooth peak must."""


@dataclass(frozen=True, eq=False)
class Trajectory:
    curves: Curves
    """States, then controls."""
    end: float
    duals: Duals | None = None

    @classmethod
    def of(cls, solution: Solution) -> Trajectory:
        return cls(solution.curves, solution.final_time, solution.duals)


def implied_limits(model: Model, mesh: Mesh, sizes: Sizes, initial: Trajectory) -> Array | None:
    """Pieces after which the trajectory rests on a limit of its states with the controls on their bounds.

    An exhausted stock is the usual case. Imposing the limit all along would leave the program no interior
    and its multipliers no bound. Imposing it at the end of the stretch does the same job.
    """
    if initial.duals is None or model.discrete or not len(model.paths):
        return None
    nx, nu, bounds = len(model.states), len(model.controls), model.controls
    t = np.minimum(np.concatenate([mesh.edges[1:], (mesh.edges[:-1] + mesh.edges[1:]) / 2]), initial.end)
    z = initial.curves(t)
    values = evaluate(model, t, z[:, :nx], z[:, nx : nx + nu])["paths"][: mesh.pieces]
    resting = model.paths.room(values) < _RESTING * sizes.paths
    if not (resting := resting & ~model.graph.mixed).any():
        return None
    u = z[mesh.pieces :, nx : nx + nu]
    free = bounds.room(u) > _OFF_BOUND * sizes.controls
    order = model.graph.cached(constraint_orders)
    passive = resting & ~(free @ (order == order.min(axis=1, keepdims=True)).T)
    return np.vstack([resting[:-1] & passive[1:], np.zeros_like(resting[:1])])


def pinched_controls(model: Model, mesh: Mesh, sizes: Sizes, initial: Trajectory) -> Array | None:
    """Controls that start on a bound, and leave it along a path constraint that has no room at time 0.

    Effort within a fleet that starts at 0 is the usual case. The bound and the constraint together would
    leave the program no interior, and their multipliers no bound.
    """
    if initial.duals is None or model.discrete or not model.graph.mixed.any():
        return None
    nx, nu, t = len(model.states), len(model.controls), mesh.edges[1] * np.array([0, 0.5])
    z = initial.curves(t)
    u = z[:, nx : nx + nu]
    resting = model.paths.room(evaluate(model, t, z[:, :nx], u)["paths"]) < _OFF_BOUND * sizes.paths
    free = model.controls.room(u) > _OFF_BOUND * sizes.controls
    direct = model.graph.cached(constraint_orders) == 0
    # A constraint on several controls, such as a sum of shares, keeps none of them within its bounds.
    alone = (direct.sum(axis=1) == 1) & (model.paths.lower < model.paths.upper)
    held = (resting.all(axis=0) & alone) @ direct
    return held & ~free[0] & free[1] & (mesh.orders[0] > 1)


def first_point(model: Model, transcription: Transcription, initial: Trajectory) -> Point:
    mesh, layout, sizes = transcription.mesh, transcription.layout, transcription.sizes
    nx, nu, edges = len(model.states), len(model.controls), mesh.edges
    t, widths = layout.node_times(edges), np.diff(edges)[:, None]

    def sample(curves: Curves, times: Array) -> Array:
        return curves(np.minimum(times.ravel(), initial.end)).reshape(*times.shape, -1)

    w, on_rows = np.zeros(layout.size + 1), np.zeros(transcription.rows + 1)  # spare entries take index -1
    within = t if model.discrete else t - _BEFORE_EDGE * widths
    z = sample(initial.curves, within)
    states = sample(initial.curves, t + 1) if model.discrete else z
    w[layout.states[:, 1:]] = states[:, :, :nx] / sizes.states
    w[layout.all_states[0]] = model.x0 / sizes.states
    u = z[:, :, nx : nx + nu].transpose(0, 2, 1)
    fitted = (layout.fit @ u[..., None])[..., 0]
    # A fit across the trajectory's steps or jumps overshoots, so keep it near the values that it fits.
    low, high = u.min(axis=2, keepdims=True), u.max(axis=2, keepdims=True)
    fitted = np.clip(fitted, low - _OVERSHOOT * (high - low), high + _OVERSHOOT * (high - low))
    w[layout.controls] = fitted / sizes.controls[:, None]
    if initial.duals is None:
        return Point(w[:-1], np.zeros(layout.size), on_rows[:-1])

    duals, factor = initial.duals, transcription.factor
    weight = (layout.scheme.weights * np.exp(-model.discount * t))[:, :, None] / factor
    dual = sample(duals.curves, within)
    costate = np.exp(-model.discount) * sample(duals.curves, t + 1) if model.discrete else dual
    on_rows[transcription.dynamics] = weight * costate[:, :, :nx] * sizes.states
    if duals.integrals.shape == transcription.integrals.shape:
        on_rows[transcription.integrals] = -duals.integrals * transcription.integral_sizes / factor
    if duals.terminals.shape == transcription.terminals.shape:
        on_rows[transcription.terminals] = -duals.terminals * sizes.terminals / factor

    on_inputs = np.zeros(transcription.inputs.shape)
    on_inputs[:, :, 2 + nx : 2 + nx + nu] = -weight * widths[:, :, None] * dual[:, :, nx : nx + nu]
    on_bounds = np.append(transcription.inner.gather.transposed_dot(on_inputs.ravel(), layout.size), 0)
    if mesh.linear is not None:  # where a linear control is free now, it is off its bounds
        on_bounds[layout.controls[:, mesh.linear]] = 0
    if dual.shape[2] - nx - nu == len(model.paths) and not model.discrete:
        masses = -weight * widths[:, :, None] * dual[:, :, nx + nu :]
        ends = np.clip(
            np.searchsorted(edges, duals.curves.edges * (1 - TIME_ROUNDING)) - 1, 0, mesh.pieces - 1
        )
        atoms = duals.jumps * np.exp(-model.discount * duals.curves.edges)[:, None] / factor
        if transcription.moments.size:
            counts = (transcription.moments >= 0).sum(axis=2)
            shares = node_basis(mesh.stages)[0][counts]
            on_rows[transcription.moments] = np.einsum("kic,kcir->kcr", masses * sizes.paths, shares)
            masses *= (counts == 0)[:, None]
        np.add.at(masses[:, -1], ends, -atoms)
        masses[:, -1] += np.where(transcription.imposed, 0, masses).sum(axis=1)
        masses *= transcription.imposed
        own, bounded = transcription.own, transcription.bounded
        on_rows[transcription.paths] = masses[:, :, :own] * sizes.paths[:own]
        on_bounds[layout.states[:, 1:, bounded]] = masses[:, :, own:] * sizes.states[bounded]
    return Point(w[:-1], np.nan_to_num(on_bounds[:-1]), np.nan_to_num(on_rows[:-1]))
