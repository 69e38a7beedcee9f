"""Turn a finished track into piecewise polynomials."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.model import Batch, Graph, Model
from ocfish.model.graph import column
from ocfish.numerics.grids import inside
from ocfish.numerics.polynomials import lagrange, lobatto
from ocfish.results.curves import Curves
from ocfish.simulation.track import Track

_POINTS = 7
_SMOOTH = 1e-7
_MOST_CUTS = 4_000


def carried(track: Track) -> Curves:
    """The states and the running totals, with one piece for each step."""
    edges = np.array(track.ends, dtype=float)
    if track.model.discrete:
        return Curves(edges, np.array([step(0) for step in track.steps])[:, None])
    times = edges[:-1, None] + np.diff(edges)[:, None] * lobatto(_POINTS)
    values = np.array([step(t).T for step, t in zip(track.steps, times, strict=True)])
    values[0, 0] = np.pad(track.model.x0, (0, values.shape[2] - track.nx))
    return Curves(edges, values)


def reported(track: Track, path: Curves) -> Curves:
    """States, controls, outputs and path constraints.

    The steps resolve the states alone. A piece is halved until the other columns are smooth on it too.
    """
    if track.model.discrete:
        t = path.edges[:-1]
        return Curves(path.edges, _columns(track, path, t, path.values[:, 0, : track.nx])[:, None])
    starts, ends, step = path.edges[:-1], path.edges[1:], np.arange(len(path.values))
    nodes, done, sizes = lobatto(_POINTS), [], None
    others = np.delete(np.arange(_POINTS), 2)
    predict = lagrange(nodes[others], nodes[2:3])[0]
    while len(starts):
        times = starts[:, None] + (ends - starts)[:, None] * nodes
        x = path(times.ravel(), np.repeat(step, _POINTS))[:, : track.nx]
        within = inside(times, (starts + ends)[:, None] / 2).ravel()
        values = _columns(track, path, within, x).reshape(len(starts), _POINTS, -1)
        local = np.abs(np.nan_to_num(values)).max(axis=1)
        if sizes is None:
            sizes, terms = local.max(axis=0), term_sizes(track.model, within, values.reshape(len(within), -1))
            sizes[len(sizes) - len(terms) :] = np.maximum(sizes[len(sizes) - len(terms) :], terms)
        rough = np.abs(predict @ values[:, others] - values[:, 2]) > _SMOOTH * np.maximum(sizes, local)
        rough[:, : track.nx] = False
        narrow = ends - starts < 1e-10 * path.edges[-1]
        # What is still rough on so short a piece is a jump, round which a polynomial would overshoot.
        values = np.where((rough & narrow[:, None])[:, None], values[:, :1], values)
        cut = rough.any(axis=1) & ~narrow
        if cut.sum() > _MOST_CUTS:  # rounding noise, which no halving smooths
            cut[:] = False
        done.append((starts[~cut], values[~cut]))
        middles = (starts + ends)[cut] / 2
        starts, ends = np.append(starts[cut], middles), np.append(middles, ends[cut])
        step = np.tile(step[cut], 2)
    starts, values = (np.concatenate(part) for part in zip(*done, strict=True))
    order = np.argsort(starts)
    return Curves(np.append(starts[order], path.edges[-1]), values[order])


def term_sizes(model: Model, t: Array, columns: Array) -> Array:
    """For each path constraint that is held against 0, its largest term. For the others, 0.

    A gap such as h - x is only rounding while it binds, so its own values give it no size.
    """
    against_zero = (model.paths.lower == 0) | (model.paths.upper == 0)
    if not against_zero[: model.graph.own_paths].any():
        return np.zeros(len(model.paths))
    x, u, _ = np.split(columns, np.cumsum([len(model.states), len(model.controls)]), axis=1)
    terms = model.graph.cached(_terms)(t[:, None], x, u, columns[:, model.sources], model.known(t), model.p)
    return np.nan_to_num(terms["largest"], posinf=0).max(axis=0) * against_zero


def _terms(graph: Graph) -> Batch:
    z = ca.vertcat(graph.x, graph.u, graph.d)
    largest = column(ca.mmax(ca.fabs(ca.gradient(c, z) * z)) for c in ca.vertsplit(graph.paths))
    return Batch(graph.inputs, {"largest": largest})


def _columns(track: Track, path: Curves, t: Array, x: Array) -> Array:
    model, nx = track.model, track.nx
    u = np.empty((len(t), len(track.rules)))
    for j in range(len(track.rules)):
        u[:, j] = _control(track, j, t, x)
    late = np.empty((len(t), len(model.lags)))
    for j, (lag, source) in enumerate(zip(model.lags, model.sources, strict=True)):
        then = np.maximum(t - lag, 0)
        past = path(then)[:, :nx]
        values = past[:, source] if source < nx else _control(track, source - nx, then, past)
        late[:, j] = np.where(t < lag, model.history(np.minimum(t - lag, 0))[:, source], values)
    at = model.graph.values(t[:, None], x, u, late, model.known(t), model.p)
    found = np.column_stack([x, u, at["outputs"], at["paths"]])
    return np.where(np.isfinite(found), found, np.nan)


def _control(track: Track, j: int, t: Array, x: Array) -> Array:
    model = track.model
    if track.rules[j].constant:
        return np.full(len(t), track.control(j, 0.0, model.x0))
    if model.discrete:  # no control acts at the end, so the last one is repeated there
        return np.array([track.control(j, int(k)) for k in np.minimum(t, model.horizon - 1)])
    return np.array([track.control(j, time, state) for time, state in zip(t.tolist(), x, strict=True)])
