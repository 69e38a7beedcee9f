"""Between functions of time and a program's unknowns and multipliers, in both directions.

In the notation of `transcription`, unscaled and in present value: the multiplier of the dynamics at a node is
b_i times the costate there, and that of a path constraint is h_k b_i times its density, plus any point mass.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import FREE, constraint_orders
from ocfish.conditions.assemble import Extremal
from ocfish.conditions.guards import TIME_ROUNDING, compounded, discounted
from ocfish.conditions.hamiltonian import costate_drop
from ocfish.conditions.scales import Ends
from ocfish.direct.layout import Layout, Sizes, node_basis, to_lobatto
from ocfish.direct.mesh import Mesh
from ocfish.direct.nlp import Outcome, Point
from ocfish.direct.transcription import Transcription
from ocfish.model import Model
from ocfish.numerics.grids import inside
from ocfish.numerics.polynomials import lagrange, lobatto
from ocfish.results.curves import Curves
from ocfish.results.solution import Duals, Solution
from ocfish.starts.stepping import evaluate

_RESTING = 1e-5
"""A state this near its limit, relative to its size, rests on it."""
_OFF_BOUND = 1e-3
"""A control further than this from its bounds, relative to its size, is free to hold a limit."""
_BEFORE_EDGE = 1e-9
"""Nodes are sampled this share of an interval earlier, so that the last one sees the near side of a jump."""
_OVERSHOOT = 0.2
"""Fitted coefficients may pass the values by this share of their range, as those of a smooth peak must."""
_ON_BOUND = 1e-10
"""A control this near a bound that binds, relative to its size, is off it only because of the barrier."""
_BINDS = 1e-6
"""A bound binds if its multiplier exceeds this. The program is scaled so that multipliers are near 1."""
_BARRIER_TRACE = 1e-10
"""A multiplier below this share of the usual size is what the last barrier parameter leaves."""
_ROUNDING = 1e-14
"""A scaled multiplier below this is rounding, even where the costates vanish."""
_ATOM_SHARE = 1e-6
"""A scaled point mass is real if it exceeds this share of the largest."""
_LEAST_ATOM = 1e-9
"""It must also exceed this, which the barrier alone can leave."""
_MOST_SPREAD_STAGES = 4
"""Meshes with more stages give boundary arcs a density of their own, so their point masses stay."""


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
    """Intervals after which the trajectory rests on a limit of its states with the controls on their bounds.

    An exhausted stock is the usual case. Imposing the limit all along would leave the program no interior
    and its multipliers no bound. Imposing it at the end of the stretch does the same job.
    """
    if initial.duals is None or model.discrete or not len(model.paths):
        return None
    nx, nu, bounds = len(model.states), len(model.controls), model.controls
    t = np.minimum(np.concatenate([mesh.edges[1:], mesh.middles]), initial.end)
    z = initial.curves(t)
    values = evaluate(model, t, z[:, :nx], z[:, nx : nx + nu])["paths"][: mesh.intervals]
    resting = model.paths.room(values) < _RESTING * sizes.paths
    if not (resting := resting & ~model.graph.mixed).any():
        return None
    u = z[mesh.intervals :, nx : nx + nu]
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

    w, on_rows = (
        np.zeros(layout.size + 1),
        np.zeros(transcription.rows.count + 1),
    )  # spare entries take index -1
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

    on_inputs = np.zeros(transcription.inner.count * transcription.inner.node.width)
    on_inputs[transcription.inputs.controls] = -weight * widths[:, :, None] * dual[:, :, nx : nx + nu]
    on_bounds = np.append(transcription.inner.gather.transposed_dot(on_inputs, layout.size), 0)
    if mesh.linear is not None:  # where a linear control is free now, it is off its bounds
        on_bounds[layout.controls[:, mesh.linear]] = 0
    if dual.shape[2] - nx - nu == len(model.paths) and not model.discrete:
        masses = -weight * widths[:, :, None] * dual[:, :, nx + nu :]
        ends = np.searchsorted(edges[1:-1], duals.curves.edges * (1 - TIME_ROUNDING))
        atoms = duals.jumps * np.exp(-model.discount * duals.curves.edges)[:, None] / factor
        if transcription.moments.size:
            counts = transcription.plan.moments
            shares = node_basis(mesh.stages)[0][counts]
            on_rows[transcription.moments] = np.einsum("kic,kcir->kcr", masses * sizes.paths, shares)
            masses *= (counts == 0)[:, None]
        np.add.at(masses[:, -1], ends, -atoms)
        masses[:, -1] += np.where(transcription.plan.imposed, 0, masses).sum(axis=1)
        masses *= transcription.plan.imposed
        own, bounded = transcription.own, transcription.bounded
        on_rows[transcription.paths] = masses[:, :, :own] * sizes.paths[:own]
        on_bounds[layout.states[:, 1:, bounded]] = masses[:, :, own:] * sizes.states[bounded]
    return Point(w[:-1], np.nan_to_num(on_bounds[:-1]), np.nan_to_num(on_rows[:-1]))


def extract(model: Model, transcription: Transcription, outcome: Outcome) -> Extremal:
    """The states, controls and multipliers that a solved program stands for."""
    layout, sizes, factor, point = (
        transcription.layout,
        transcription.sizes,
        transcription.factor,
        outcome.point,
    )
    w, on_rows = np.append(point.w, 0), -factor * np.append(point.on_rows, 0)  # index -1 reads 0
    edges, own, bounded = layout.edges(w), transcription.own, transcription.bounded
    states = w[layout.states] * sizes.states
    states[0, 0] = model.x0
    coefficients = w[layout.controls] * sizes.controls[:, None]
    binds = np.abs(np.append(point.on_bounds, 0)[layout.controls]) > _BINDS
    for bound in (model.controls.lower[:, None], model.controls.upper[:, None]):  # undo the barrier's offset
        near = np.abs(coefficients - bound) < _ON_BOUND * sizes.controls[:, None]
        coefficients = np.where(near & binds, bound, coefficients)

    # In present value: each node's weight times its costate, and the mass of each path multiplier.
    weighted = -on_rows[transcription.dynamics] / sizes.states
    masses = on_rows[transcription.paths] / sizes.paths[:own]
    on_states = -factor * point.on_bounds[layout.states[:, 1:, bounded]] / sizes.states[bounded]
    integrals = on_rows[transcription.integrals] / transcription.integral_sizes
    terminals = on_rows[transcription.terminals] / sizes.terminals
    least = _BARRIER_TRACE * abs(factor) * np.exp(-model.discount * edges[-1])
    integrals[np.abs(integrals) * transcription.integral_sizes < least] = 0
    terminals[np.abs(terminals) * sizes.terminals < least] = 0
    prices = (integrals, terminals, outcome.objective)
    growth = compounded(model.discount, edges)[:, None]

    if model.discrete:
        last = on_rows[transcription.last_paths] / sizes.paths[:own]
        on_states = np.concatenate([0 * on_states[:1], on_states])
        masses = (
            np.concatenate([np.concatenate([masses, last[None, None]]), on_states], axis=2) * growth[:, None]
        )
        start = (
            -factor * point.on_bounds[layout.all_states[0]] / sizes.states
        )  # the price of the initial state
        x = np.concatenate([states[:, :1], states[-1:, 1:]])
        u = np.concatenate([coefficients, coefficients[-1:]]).transpose(0, 2, 1)
        costates = np.concatenate([start[None, None], weighted]) * growth[:, None]
        jumps = np.zeros((len(edges) + 1, len(model.paths)))
        return Extremal(np.append(edges, edges[-1] + 1), x, u, costates, masses, jumps, *prices)

    stored = to_lobatto(transcription.mesh.stages)
    x = stored.state @ states
    x[:, 0], x[:, -1] = states[:, 0], states[:, -1]
    basis = stored.control[transcription.mesh.orders]
    u = ((basis @ coefficients[..., None])[..., 0] + layout.levels(model)[:, :, None]).transpose(0, 2, 1)
    # Far from its limit, a multiplier is only the trace of the barrier.
    usual = np.abs(weighted * sizes.states).max(axis=(1, 2), keepdims=True)
    negligible = _BARRIER_TRACE * usual + _ROUNDING * abs(factor)
    masses = np.concatenate([masses, on_states], axis=2)
    paths = _path_measure(model, transcription, edges, masses, on_rows, negligible)
    costates = _costates(model, layout, edges, x, u, weighted, terminals, paths)
    jumps = (paths.atoms + paths.begun - paths.before - paths.after) * growth
    return Extremal(edges, x, u, costates, paths.density, jumps, *prices)


class _PathMeasure(NamedTuple):
    """The multipliers of the path constraints: a density in current value, and masses in present value."""

    density: Array
    atoms: Array
    """The program's point mass at each edge."""
    before: Array
    after: Array
    """The parts of the atoms that the density has taken over, on the intervals before and after the edge."""
    begun: Array
    """The masses of limits as they are just after an edge."""


def _path_measure(
    model: Model, transcription: Transcription, edges: Array, masses: Array, on_rows: Array, negligible: Array
) -> _PathMeasure:
    """From the masses at the nodes, and the multipliers of the rows for moments and steps."""
    mesh, layout, sizes, plan = (
        transcription.mesh,
        transcription.layout,
        transcription.sizes,
        transcription.plan,
    )
    masses = np.where(np.abs(masses) * sizes.paths > negligible, masses, 0)
    widths, to_stored = np.diff(edges)[:, None], lagrange(layout.scheme.nodes, lobatto(mesh.stages))
    weight = (widths * layout.scheme.weights * discounted(model.discount, layout.node_times(edges)))[
        :, :, None
    ]
    density = np.zeros(masses[:, :1].shape)
    atoms, before, after, begun = np.zeros((4, len(edges), len(model.paths)))
    if masses.any():
        at_nodes, atoms[1:] = _split_masses(model, layout, masses, weight)
        density = to_stored @ at_nodes
        before, after = _spread(transcription, edges, atoms)
    if transcription.moments.size:
        moments = on_rows[transcription.moments]
        at_nodes = np.einsum("kcr,kcri->kic", moments * (np.abs(moments) > negligible), plan.moment_weights)
        density = density + to_stored @ (at_nodes / sizes.paths / weight)
    if plan.steps.size:
        stepping = transcription.stepping
        begun[plan.steps[:, None], stepping] = on_rows[transcription.after] / sizes.paths[stepping]
    growth = compounded(model.discount, edges)[:, None]
    density = density + (((growth * after)[:-1] + (growth * before)[1:]) / widths)[:, None]
    return _PathMeasure(density, atoms, before, after, begun)


def _split_masses(model: Model, layout: Layout, masses: Array, weight: Array) -> tuple[Array, Array]:
    """Split masses at nodes into a density there, and an atom at the end of each interval."""
    mesh, mixed = layout.mesh, model.graph.mixed
    density, on_arc = masses / weight, mesh.active != FREE
    # The last node of a phase carries both. The other nodes tell what the density is there.
    continued = lagrange(layout.scheme.nodes[:-1], np.ones(1))[0] @ density[:, :-1]
    rest = np.where(on_arc, np.where(mesh.phase_ends[1:, None], continued, density[:, -1]), 0)
    atoms = np.where(mixed, 0, (density[:, -1] - rest) * weight[:, -1])
    density[:, -1] = np.where(mixed, density[:, -1], rest)
    mean = (weight * density).sum(axis=1) / weight.sum(axis=1)
    return np.where(on_arc[:, None], density, mean[:, None]), atoms


def _costates(
    model: Model,
    layout: Layout,
    edges: Array,
    x: Array,
    u: Array,
    weighted: Array,
    terminals: Array,
    paths: _PathMeasure,
) -> Array:
    """In current value, at the points where curves are stored.

    The multipliers give the costate at each edge to the scheme's full order, and a polynomial of one degree
    less inside. A left Radau polynomial joins the two without changing the latter's moments.
    """
    scheme, stored, points = layout.scheme, to_lobatto(layout.mesh.stages), lobatto(layout.mesh.stages + 1)
    at_edges, middles = np.concatenate([x[:, 0], x[-1:, -1]]), (edges[:-1] + edges[1:]) / 2
    known = model.known(np.append(middles[0], middles))
    ends = model.graph.cached(Ends).batch(edges[-1:], at_edges[-1], known[-1], model.p)["slope"]
    prices = np.append(1 / compounded(model.discount, edges[-1]), -terminals)
    final = prices @ ends.reshape(len(prices), -1)[:, :-1]
    following = np.vstack([-(scheme.slope[:, 0] @ weighted)[1:], final])
    # The costate drops at an atom. For the part that became density, it does so across the intervals beside.
    whole = before = after = np.zeros(at_edges.shape)
    if paths.atoms.any() or paths.begun.any():
        early, late = inside(edges, np.append(0, middles)), inside(edges, np.append(middles, edges[-1]))
        before = _drop(model, early, at_edges, u, known, paths.before)
        after = _drop(model, late, at_edges, u, known, paths.after)
        begun = _drop(model, late, at_edges, u, model.known(late), paths.begun)
        whole = _drop(model, early, at_edges, u, known, paths.atoms - paths.after) + (after + begun)
    costates = stored.costate @ (weighted / scheme.weights[:, None])
    costates += stored.left_radau * (following - whole[1:] - costates[:, -1])[:, None]
    costates += points[:, None] * before[1:, None] - (1 - points[:, None]) * after[:-1, None]
    t = edges[:-1, None] + np.diff(edges)[:, None] * points
    return costates * compounded(model.discount, t)[:, :, None]


def _spread(transcription: Transcription, edges: Array, atoms: Array) -> tuple[Array, Array]:
    """The parts of each atom that belong to the interval before and the interval after, as density.

    Under constant controls a boundary arc shows as a row of atoms. Only at its ends can a true one remain.
    """
    size = np.abs(atoms) * transcription.sizes.paths / abs(transcription.factor)
    binds = size > _ATOM_SHARE * np.minimum(1, size.max(axis=0, initial=0)) + _LEAST_ATOM
    on = binds[:-1] & binds[1:] & (transcription.mesh.active == FREE)
    if not on.any() or transcription.mesh.stages > _MOST_SPREAD_STAGES:
        return 0 * atoms, 0 * atoms
    half = np.pad(on * np.diff(edges)[:, None] / 2, ((1, 1), (0, 0)))
    left, right = half[:-1], half[1:]
    density = np.abs(atoms) / np.where(left + right > 0, left + right, np.inf)
    beside = np.pad(density, ((1, 1), (0, 0)))
    inner = np.where(left == 0, beside[2:], np.where(right == 0, beside[:-2], density))
    density = np.sign(atoms) * np.minimum(density, inner)
    return density * left, density * right


def _drop(model: Model, edges: Array, x: Array, u: Array, known: Array, mass: Array) -> Array:
    """mass . dc/dx at each edge."""
    if not mass.any():
        return np.zeros(x.shape)
    u = np.concatenate([u[:1, 0], u[:, -1]])
    late = np.column_stack([x, u])[:, model.sources]
    return np.nan_to_num(
        model.graph.cached(costate_drop)(edges[:, None], x, u, late, known, model.p, mass)["drop"]
    )
