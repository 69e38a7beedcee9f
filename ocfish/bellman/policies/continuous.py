"""The optimal policy of one state in continuous time: upwind differences and Richardson's extrapolation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from ocfish.arrays import Array
from ocfish.bellman.policies.answer import (
    RARE,
    SELDOM,
    SHARE,
    Answer,
    control_tolerance,
    fault,
    likeliest,
    out_of_reach,
)
from ocfish.bellman.policies.domain import Domain, Span, value_scale
from ocfish.bellman.policies.profile import (
    Profile,
    bands,
    best_controls,
    control_change,
    control_points,
    thinned,
)
from ocfish.bellman.policies.tabulate import DEGREE, Samples, fit
from ocfish.bellman.policies.transition_model import TransitionModel
from ocfish.bellman.policies.upwind import Generator, Hamiltonian, Upwind
from ocfish.budget import Budget
from ocfish.numerics.grids import subdivide
from ocfish.results.panels import Axis, Table
from ocfish.results.policy import Snapshot

_MOST_NODES = 200_000
"""A grid with so many nodes of the state takes about ten seconds."""
_MOST_POINTS = 1.3e7
"""So does one with so many nodes times time steps."""
_FIT = 0.05
"""Of the tolerance, that is left for tabulating the value."""
_PANEL = 1.0
"""The widest panel of that table, in e-folds."""
_HAIR = 1e-9
"""The controls of a time are those just after it, by this share of the horizon, where the model jumps."""

_HALVINGS = 1
"""The range is found on the coarsest grid, halved so many times."""
_MOST_ROUNDS = 12
"""A range that is still too narrow after so many widenings is given up."""
_MOST_STEADY = 3
"""The grid is finer around at most so many steady states."""

_CELL = 0.12
"""The width of a cell of the coarsest grid over the covered range, in e-folds."""
_GROWTH = 1.3
"""Beyond that range each cell is this many times wider than the last."""
_WIDEST_CELL = 0.7
"""The cells stop growing at this many e-folds."""
_FEWEST_CELLS, _MOST_CELLS, _MOST_OUTER_CELLS = 32, 120, 450
_CLOSER = 3
"""Further halvings around a steady state. How far it lies from a node is an error with no pattern."""
_STEPS = 16
"""Time steps of the coarsest grid."""
_KEPT_HALVINGS = 3
"""A finer grid keeps only the times of this one."""
_SETTLED = 1e-3
"""Of the tolerance, below which policy iteration ends."""


def solve_continuous(process: TransitionModel, domain: Domain, tol: float, budget: Budget) -> Answer:
    """Find the range on a coarse grid, and then halve the grid until successive extrapolations agree."""
    span, level, range_error, usual = _survey(process, domain[0], tol, budget)
    levels, changes, error, count = list[Level](), {2: math.inf, 3: math.inf}, math.inf, 2
    fewest = 4 if process.model.horizon == math.inf else _KEPT_HALVINGS + 3
    while error + range_error > (1 - _FIT) * tol or len(levels) < fewest:
        nodes, times = len(_grid_nodes(span, len(levels))), len(_grid_times(process, len(levels)))
        if nodes > _MOST_NODES or (nodes * times > _MOST_POINTS and len(levels) >= fewest):
            raise out_of_reach({"grid": error, "range": range_error}, tol)
        with budget.stage("value function", nodes) as record:
            levels.append(level := _solve_level(process, span, budget, len(levels), level, tol))
            before, changes = changes, {k: _last_change(span, levels, k) for k in changes}
            # Two extrapolations can agree by chance, so the change before counts too, at its usual fall.
            error, count = min((max(changes[k], before[k] / 2**k), k) for k in changes)
            record.iterations = times - 1
            record.outcome = f"estimated error {error:.1e}" if error < math.inf else "too coarse to judge"
        budget.report(f"value function on {nodes:,} nodes: {record.outcome}")
        budget.errors.append(error + range_error)
    with budget.stage("controls", len(level.times)), budget.extra(math.inf):
        first, misfit, controls = _snapshot(process, span, budget, levels, count, 0, _FIT * tol)
        snapshots, others = [first], {"controls": controls}
        for k, t in enumerate(level.times.tolist()[1:], 1):
            change = _last_change(span, levels, 2, t)
            snapshot, own, _ = _snapshot(process, span, budget, levels, 2, k, _FIT * max(tol, change))
            snapshots.append(snapshot)
            others["later"] = max(others.get("later", 0), change + own)
    if len(snapshots) > 1:
        others["later"] += _between_times(span, snapshots)
    errors = {"grid": error + misfit, "range": range_error}
    if sum(errors.values()) > tol:
        raise out_of_reach(errors, tol)
    return Answer((span,), snapshots, errors, others, [usual])


def _snapshot(
    process: TransitionModel,
    span: Span,
    budget: Budget,
    levels: Sequence[Level],
    count: int,
    k: int,
    tolerance: float,
) -> tuple[Snapshot, float, float]:
    """The policy at kept time k, the error of tabulating its value and, at time 0, that of the controls."""
    finest, t = levels[-1], float(levels[-1].times[k])
    when = min(t + _HAIR * finest.times[-1], (1 - _HAIR) * finest.times[-1])
    profile = _profile_at(levels[-count:], t)
    value, misfit = _tabulated(span, profile, tolerance)
    x = control_points(profile, _inside(span, (levels[-2] if k else finest).nodes))
    hamiltonian, upwind = Hamiltonian(process, span, budget, x[:, None]), finest.controls(k, x)
    controls, error = best_controls(hamiltonian, when, profile, value, upwind), 0.0
    if k == 0:
        before = _profile_at(levels[-count - 1 : -1], t)
        rougher = best_controls(hamiltonian, when, before, _tabulated(span, before, 4 * tolerance)[0], upwind)
        error = control_change(controls, rougher)
    thinning = control_tolerance(tolerance / _FIT, 1)
    value = replace(value, values=process.model.sense * value.values)
    return Snapshot(t, value, thinned(x, controls, thinning), bands(x, controls)), misfit, error + thinning


def _tabulated(span: Span, profile: Profile, tolerance: float) -> tuple[Table, float]:
    edges = np.union1d(span.edges(span.covered, _PANEL), _inside(span, profile.kinks))
    scale = value_scale(lambda x: profile(x[:, 0]), (span,), profile(edges))

    def samples(x: Array, _: bool) -> Samples:
        return Samples(values := profile(x), scale(values), np.zeros(x.shape, dtype=int))

    return fit(samples, (Axis(edges, span.shift, DEGREE),), tolerance)


def _between_times(span: Span, snapshots: Sequence[Snapshot]) -> float:
    """The error of interpolating in time. Leaving out every other time makes it at least four times that."""
    x, times = snapshots[0].value.axes[0].nodes, [snapshot.t for snapshot in snapshots]
    values = np.array([snapshot.value(x[:, None])[:, 0] for snapshot in snapshots])
    coarser = CubicSpline(times[::2], values[::2])(times)
    return max(_relative_gap(span, x, *pair) for pair in zip(coarser[1::2], values[1::2], strict=True)) / 4


class Survey(NamedTuple):
    span: Span
    level: Level
    error: float
    """By how much the last widening of the grid changed the value."""
    usual: tuple[float, float]


def _survey(process: TransitionModel, span: Span, tol: float, budget: Budget) -> Survey:
    """Widen the span until it covers where the policy leads, and a wider grid changes nothing there."""
    change, level = math.inf, None
    for _ in range(_MOST_ROUNDS):
        with budget.stage("range") as record:
            narrow = level = _solve_level(process, span, budget, _HALVINGS, level, tol)
            if (wider := span.extended(True, True)) != span:
                level = _solve_level(process, wider, budget, _HALVINGS, narrow, tol)
            x = _inside(span, narrow.nodes)
            values = (np.interp(x, own.nodes, own.values[0]) for own in (narrow, level))
            change = _relative_gap(span, x, *values)
            record.size, record.outcome = len(level.nodes), f"a wider grid changes the value by {change:.1e}"
        visits = _visits(process, span, level)
        reach, usual = (span.visited([(level.nodes, mass) for mass in visits], p) for p in (RARE, SELDOM))
        if (following := _walled(process, span, level, visits, SHARE * tol)) == span:
            following = span.following(*reach, 1 + (len(level.times) > 1))
        if following == span and change <= SHARE * tol:
            return Survey(replace(wider, steady=_steady(span, level)), level, change, usual)
        span = following if following != span else wider
    raise out_of_reach({"range": change}, tol)


def _steady(span: Span, level: Level) -> tuple[float, ...]:
    """Where the drift at time 0 turns from up to down."""
    widths, chain = np.diff(level.nodes), level.chains[0]
    drift = chain.up[1:-1] * widths[1:] - chain.down[1:-1] * widths[:-1]
    turns = level.nodes[2:-1][(drift[:-1] > 0) & (drift[1:] <= 0)]
    return tuple(_inside(span, turns)[-_MOST_STEADY:].tolist())


def _visits(process: TransitionModel, span: Span, level: Level) -> list[Array]:
    """The probability of each node under the policy: at each time, or discounted over all time."""
    mass, found = np.zeros(len(level.nodes)), []
    mass[np.abs(level.nodes - span.start).argmin()] = 1
    rates = 1 / np.diff(level.times) if len(level.times) > 1 else [process.model.discount]
    for chain, rate in zip(level.chains, rates, strict=False):
        mass = chain.resolve(rate, rate * mass, transpose=True)
        found.append(mass)
    return found


def _walled(process: TransitionModel, span: Span, level: Level, visits: list[Array], most: float) -> Span:
    """Without the states from which the policy meets a fault with a discounted probability above `most`."""
    x, risk = level.nodes, np.zeros(len(level.nodes))
    rates = 1 / np.diff(level.times) if len(level.times) > 1 else [0.0]
    for chain, rate in list(zip(level.chains, rates, strict=False))[::-1]:
        fails, leaving = chain.faults > 0, process.model.discount + rate
        absorbed = chain._replace(down=chain.down * ~fails, up=chain.up * ~fails)
        risk = absorbed.resolve(leaving, np.where(fails, leaving, rate * risk))
    if np.interp(span.start, x, risk) > most:
        k, node = likeliest((chain.faults for chain in level.chains), visits)
        raise fault(process, level.chains[k].faults[node], level.times[k], x[[node]], level.chains[k].u[node])
    risky = np.flatnonzero((risk > most) & span.covers(x))
    below, above = risky[x[risky] < span.start], risky[x[risky] > span.start]
    low = min(float(x[below[-1] + 1]), span.start) if below.size else span.walls[0]
    high = max(float(x[above[0] - 1]), span.start) if above.size else span.walls[1]
    return replace(span, walls=(low, high)).covering(*span.covered) if risky.size else span


@dataclass(frozen=True, eq=False)
class Level:
    """The solution on one grid, at the times that are kept."""

    nodes: Array
    times: Array
    values: list[Array]
    chains: list[Generator]

    def controls(self, k: int, x: Array) -> Array:
        return np.column_stack([np.interp(x, self.nodes, column) for column in self.chains[k].u.T])


def _grid_nodes(span: Span, halvings: int) -> Array:
    """Widening the span's grid only adds nodes, so its effect can be told from that of their spacing."""
    (low, high), (first, last) = span.distance(np.array([span.covered, span.grid]))
    count = int(np.clip((high - low) / _CELL, _FEWEST_CELLS, _MOST_CELLS))
    z, cell = np.linspace(low, high, count + 1, retstep=True)
    growing = cell * _GROWTH ** np.arange(1, _MOST_OUTER_CELLS)
    outward = np.cumsum(np.minimum(growing, max(_WIDEST_CELL, cell)))
    below, above = low - outward[outward < low - first - _CELL], high + outward[outward < last - high - _CELL]
    z = np.unique(np.concatenate([[first], below, z, above, [last]]))
    cuts = np.zeros(len(z) - 1, dtype=int)
    for place in np.searchsorted(z, span.distance(np.array(span.steady))) - 1:
        cuts = np.maximum(cuts, np.minimum(_CLOSER + 1 - np.abs(np.arange(len(cuts)) - place), _CLOSER))
    nodes = span.state(subdivide(z, 2 ** (cuts + halvings)))
    for exact in (*span.covered, *span.grid):
        nodes[np.abs(nodes - exact).argmin()] = exact
    return nodes


def _grid_times(process: TransitionModel, halvings: int) -> Array:
    if (horizon := process.model.horizon) == math.inf:
        return np.zeros(1)
    edges = np.concatenate([[0], process.model.breaks, [horizon]])
    steps = np.maximum(np.ceil(np.round(np.diff(edges) / horizon * _STEPS, 9)), 1).astype(int)
    return subdivide(edges, steps * 2**halvings)


def _solve_level(
    process: TransitionModel, span: Span, budget: Budget, halvings: int, guess: Level | None, tol: float
) -> Level:
    nodes, times = _grid_nodes(span, halvings), _grid_times(process, halvings)
    scheme = Upwind(process, span, budget, nodes)
    if len(times) > 1:
        every = 2 ** max(halvings - _KEPT_HALVINGS, 0)
        kept = [pair for k, pair in enumerate(scheme.backward(times)) if k % every == 0][::-1]
        return Level(nodes, times[::every], [value for value, _ in kept], [chain for _, chain in kept])
    value, start = np.zeros(len(nodes)), None
    if guess:
        value = _profile_at([guess], 0.0)(np.clip(nodes, guess.nodes[0], guess.nodes[-1]))
        start = np.tile(guess.controls(0, nodes), (2, 1))
    value, chain = scheme.stationary(value, start, _SETTLED * tol)
    return Level(nodes, times, [value], [chain])


def _profile_at(levels: Sequence[Level], t: float) -> Profile:
    """Extrapolated from these levels, each of which has the time."""
    values = [level.values[int(np.abs(level.times - t).argmin())] for level in levels]
    return Profile.extrapolated([level.nodes for level in levels], values)


def _last_change(span: Span, levels: Sequence[Level], count: int, t: float = 0.0) -> float:
    """Between the last two extrapolations from `count` grids each. It overstates the error of the later."""
    if len(levels) <= count:
        return math.inf
    later, earlier = _profile_at(levels[-count:], t), _profile_at(levels[-count - 1 : -1], t)
    x = _inside(span, np.union1d(levels[-1].nodes, later.kinks))
    return _relative_gap(span, x, earlier(x), later(x))


def _inside(span: Span, nodes: Array) -> Array:
    return nodes[span.covers(nodes)]


def _relative_gap(span: Span, x: Array, other: Array, values: Array) -> float:
    scale = value_scale(lambda at: np.interp(at[:, 0], x, values), (span,), values)
    return float((np.abs(other - values) / scale(values)).max())
