"""Typical sizes read off a solution, which make every residual free of units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from ocfish.arrays import Array, magnitude
from ocfish.conditions.hamiltonian import Path
from ocfish.model import Batch, Graph
from ocfish.results.curves import Curves

TINY = 1e-150
"""Keeps a size from being zero. Its square, and that of its inverse, are still normal floats."""
_FLOOR = 1e-4
"""An objective counts as near zero below this share of the gross flows that make it up."""
_STIFF = 500
"""Dynamics that could act this many times faster than any state moves are stiff. Their rate then says
nothing of how fast things change."""
_IDLE = 1e-4
"""A control that moves no state by this share of its size, over the whole horizon, is idle."""
_IDLE_SIZE = 1e-3
"""An idle control takes this share of its range as its size."""
_PROBE = 0.1
"""The finite move, relative to each size, that shows the scale of a payoff at a stationary point."""
_MOST_OVER_MEDIAN = 1e3
"""The effect of that move is capped at this many times its median, in case it lands near a pole."""
_STOCK_VALUE_FLOOR = 1e-2
"""Costate times state counts as at least this share of the usual flow over one time scale."""
_EARLY = 2
"""In units of 1/discount: until then multipliers set the scale in full, and later by their present value."""
_DEFAULT_CHANGE = 1e-3
"""The change that is tried for a resting control with neither a range nor any curvature to go by."""
_AT_IDLE_SIZE = 1.001e-3
"""This is just above `_IDLE_SIZE`, so that it tells the controls that took their size from that."""
_RESTING = 1e-6
"""A control or state rests at 0 if it stays below this share of its possible change."""
_MOST_INTEGRATIONS = 4
"""The effect of a resting control is followed through a chain of at most so many states."""


class Ends:
    """The terminal payoff and constraints (`value`), and their `slope` in the states and the time."""

    def __init__(self, graph: Graph) -> None:
        self._batch, self._width = None, graph.x.numel() + 1
        if graph.terminals.numel() or not graph.terminal.is_zero():
            value = ca.vertcat(graph.terminal, graph.terminals)
            slope = ca.jacobian(value, ca.vertcat(graph.x, graph.t)).T
            self._batch = Batch([graph.t, graph.x, graph.k, graph.p], {"value": value, "slope": slope})

    def batch(self, t: Array, x: Array, k: Array, p: Array) -> dict[str, Array]:
        if self._batch:
            return self._batch(t, x, k, p)
        count = len(x) if x.ndim == 2 else 1
        return {"value": np.zeros((count, 1)), "slope": np.zeros((count, self._width))}


class Slopes:
    """The nonzeros of the Jacobian of `Graph.instant` in the states, controls and delayed values."""

    def __init__(self, graph: Graph) -> None:
        jacobian = ca.jacobian(graph.instant, graph.variables)
        self.rows, self.columns = (np.array(i, dtype=int) for i in jacobian.sparsity().get_triplet())
        self.batch = Batch(graph.inputs, {"slopes": jacobian.nz[:], "values": graph.instant})


@dataclass(frozen=True, eq=False)
class Scales:
    states: Array
    controls: Array
    switching: Array
    integrands: Array
    paths: Array
    terminals: Array
    rates: Array
    """On each interval, a bound on how fast the dynamics act."""
    time: float
    """The time over which things typically change."""
    value: float
    """The size of costate times state."""
    growth: Array
    """On each interval, how far the multipliers have outgrown `value` and `switching`; at least 1."""
    gross: float
    objective: float
    """What errors of the objective are relative to."""


_known: WeakKeyDictionary[Curves, tuple[tuple[object, ...], Scales]] = WeakKeyDictionary()


def scales_of(path: Path, objective: float) -> Scales:
    """Kept while the curves last, since the arcs and the checks of both orders all need them."""
    key = (path.model, path.dual, path.prices.tobytes(), objective)
    found = _known.get(path.primal)
    if found is None or found[0] != key:
        _known[path.primal] = found = key, _measured(path, objective)
    return found[1]


def _measured(path: Path, objective: float) -> Scales:
    model, edges = path.model, path.primal.edges
    nx, nu, ng = len(model.states), len(model.controls), len(model.integrals.edges)
    size = np.abs(path.primal.values[:, :, : nx + nu]).max(axis=(0, 1))
    size[:nx][size[:nx] == 0] = 1
    count = len(edges) - 1 - model.discrete
    widths = np.diff(edges)[:count]
    t = edges[:count] + (0 if model.discrete else widths / 2)
    inputs = path.inputs(t, np.arange(count))
    found = model.graph.cached(Slopes)
    at = found.batch(*inputs.primal)
    slopes = magnitude(at["slopes"])

    # A control too small to move any state shows no size of its own, so its range stands in.
    span, moves = model.controls.upper - model.controls.lower, found.rows < nx
    leverage = np.bincount(found.columns[moves], (widths @ slopes)[moves] / size[found.rows[moves]], nx + nu)
    idle = leverage[nx : nx + nu] * size[nx:] < _IDLE
    size[nx:] = np.maximum(size[nx:], np.where(idle & np.isfinite(span), _IDLE_SIZE * span, 0))
    size[size == 0] = 1
    sizes = np.concatenate([size, size[model.sources]])
    effects = slopes * sizes[found.columns]
    rows = _group(effects, found.rows, at["values"].shape[1])

    own = (found.rows < nx) & ((found.columns < nx) | (found.columns >= nx + nu))
    rates = (_group(effects[:, own], found.rows[own], nx) / size[:nx]).max(axis=1) + model.discount
    motion = np.abs(np.diff(inputs.x, axis=0)).sum(axis=0) / size[:nx]
    turns = min(float(rates @ widths), _STIFF * max(1.0, motion.max()))
    time = 1.0 if model.discrete else path.end / max(1.0, turns)

    # A payoff at a stationary point has no slope, so also see what a finite move does to it.
    moved = inputs._replace(x=inputs.x + _PROBE * size[:nx], u=inputs.u + _PROBE * size[nx:]).primal
    change = magnitude(found.batch(*moved)["values"][:, nx] - at["values"][:, nx])
    change = np.minimum(change, _MOST_OVER_MEDIAN * np.sort(change)[count // 2])
    flow = magnitude(at["values"][:, nx]) + rows[:, nx] + change
    last = path.primal.values[-1, -1, :nx]
    ends = model.graph.cached(Ends).batch(
        np.array([path.end]), np.array([last, last + _PROBE * size[:nx]]), inputs.k[-1], model.p
    )
    final = magnitude(ends["value"][0]) + magnitude(ends["slope"][0].reshape(-1, nx + 1)[:, :nx]) @ size[:nx]
    payoff = final[0] + magnitude(ends["value"][1, 0] - ends["value"][0, 0])
    gross = float((widths * np.exp(-model.discount * t)) @ flow + np.exp(-model.discount * path.end) * payoff)
    usual = float(flow @ widths / path.end + payoff / path.end)

    multipliers = np.abs(np.column_stack([inputs.costate, np.ones(count), inputs.price, inputs.density]))
    terms = _group(effects * multipliers[:, found.rows], found.columns, len(sizes))
    np.add.at(terms.T, model.sources, terms[:, nx + nu :].T.copy())
    terms = terms[:, nx : nx + nu] + _FLOOR * usual + TINY
    for j in np.flatnonzero(model.holds).tolist():  # a held control feels the mean over its period
        period = (t / model.holds[j]).astype(int)
        terms[:, j] = np.bincount(period, widths * terms[:, j])[period] / np.bincount(period, widths)[period]
    stock_value = (np.abs(path.dual.values[:count, :, :nx]).max(axis=1) * size[:nx]).max(axis=1)
    stock_value = np.maximum(stock_value, max(_STOCK_VALUE_FLOOR * usual * time, TINY))
    # The price of an exhausted stock or a fixed quota rises with the discount, and must not set the scale.
    early = np.minimum(1, np.exp(_EARLY - model.discount * edges[:count]))
    value, switching = float((stock_value * early).max()), (terms * early[:, None]).max(axis=0)
    growth = np.maximum(stock_value / value, (terms / switching).max(axis=1, initial=1))
    reach = (magnitude(at["values"]) + rows).max(axis=0) + TINY
    return Scales(
        states=size[:nx],
        controls=size[nx:],
        switching=switching / size[nx:],
        integrands=reach[nx + 1 : nx + 1 + ng],
        paths=reach[nx + 1 + ng :],
        terminals=final[1:] + TINY,
        rates=rates,
        time=time,
        value=value,
        growth=growth,
        gross=gross + TINY,
        objective=max(abs(objective), _FLOOR * gross, TINY),
    )


def for_variations(path: Path, scales: Scales, H_uu: Array) -> Scales:
    """The sizes by which the policy could change. They differ where a control or a state stays at 0.

    Such a control takes its range, or the change whose curvature costs the gross objective. Such a state
    takes what the controls could do to it.
    """
    model, nx, nu = path.model, len(scales.states), len(scales.controls)
    span = model.controls.upper - model.controls.lower
    natural = np.sqrt(scales.gross / (magnitude(H_uu).max(axis=(0, 1)) * path.end))
    natural = np.where(np.isfinite(natural), natural, _DEFAULT_CHANGE)
    natural = np.where(np.isfinite(span) & (span > 0), span, natural)
    resting = scales.controls <= np.where(np.isfinite(span), _AT_IDLE_SIZE, _RESTING) * natural
    resting &= np.abs(path.primal.values[:, :, nx : nx + nu]).max(axis=(0, 1)) < _RESTING * natural
    if not resting.any():
        return scales
    size = np.append(scales.states, np.where(resting, natural, scales.controls))
    found = model.graph.cached(Slopes)
    t = path.primal.edges[:-1]
    slopes = magnitude(found.batch(*path.inputs(t, np.arange(len(t))).primal)["slopes"]).mean(axis=0)
    others = (found.rows < nx) & (found.rows != found.columns)
    for _ in range(min(nx, _MOST_INTEGRATIONS)):
        effects = slopes * np.append(size, size[model.sources])[found.columns] * scales.time
        reach = np.bincount(found.rows[others], effects[others], nx)
        size[:nx] = np.where(scales.states < _RESTING * reach, reach, size[:nx])
    switching = scales.switching * scales.controls / size[nx:]
    return replace(scales, states=size[:nx], controls=size[nx:], switching=switching)


def _group(values: Array, labels: Array, count: int) -> Array:
    """Sum the columns that share a label."""
    index = labels + count * np.arange(len(values))[:, None]
    return np.bincount(index.ravel(), values.ravel(), count * len(values)).reshape(-1, count)
