"""The optimal policy of one state in continuous time: upwind differences and Richardson's extrapolation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from ocfish.arrays import Array
from ocfish.bellman.policies.answer import RARE, SELDOM, SHARE, Answer, control_tolerance, fault, out_of_reach
from ocfish.bellman.policies.domain import Domain, Span, value_scale
from ocfish.bellman.policies.law import Law
from ocfish.bellman.policies.profile import Profile, bands, best_controls, control_points, jumps, thinned
from ocfish.bellman.policies.propagation import quantiles
from ocfish.bellman.policies.refinement import DEGREE
from ocfish.bellman.policies.tabulate import Samples, fit
from ocfish.bellman.policies.upwind import Generator, Hamiltonian, Upwind
from ocfish.budget import Budget
from ocfish.results.curves import subdivide
from ocfish.results.panels import Axis
from ocfish.results.policy import Snapshot

_CELL, _GROWTH, _WIDEST_CELL = 0.12, 1.3, 0.7
"""Cells of the coarsest grid, in e-folds: over the covered range, and their growth and limit beyond it."""
_FEWEST_CELLS, _MOST_CELLS = 32, 120
_STEPS = 16
"""Time steps of the coarsest grid."""
_SURVEY_LEVEL, _KEPT_LEVEL = 1, 3
"""Halvings of the grid on which the range is found, and of the one whose times a policy keeps."""
_MOST_NODES, _MOST_POINTS = 100_000, 1.2e7
"""Of the finest grid: nodes of the state, and those times the time steps."""
_MOST_ROUNDS = 12
_SETTLED = 1e-3
"""Of the tolerance, below which policy iteration ends."""
_PANEL = 1.0
"""The widest panel of the saved value, in e-folds."""


@dataclass(frozen=True, eq=False)
class Level:
    """The solution on one grid, at the times that are kept."""

    nodes: Array
    times: Array
    values: list[Array]
    chains: list[Generator]


def solve_continuous(law: Law, domain: Domain, tol: float, budget: Budget) -> Answer:
    """Find the range on a coarse grid, and then halve the grid until successive extrapolations agree."""
    span, guess, range_error, usual = _survey(law, domain[0], tol, budget)
    levels, changes, error = list[Level](), {2: math.inf, 3: math.inf}, math.inf
    least = 3 if law.model.horizon == math.inf else _KEPT_LEVEL + 2
    while error + range_error > tol or len(levels) <= least:
        nodes, times = _grid(law, span, len(levels))
        if len(nodes) > _MOST_NODES or (len(nodes) * len(times) > _MOST_POINTS and len(levels) > least):
            raise out_of_reach({"grid": error, "range": range_error}, tol)
        with budget.stage("value function", len(nodes)) as record:
            levels.append(_solve(law, span, budget, nodes, times, levels[-1] if levels else guess, tol))
            before, changes = changes, {count: _change(span, levels, count) for count in changes}
            # Two extrapolations can agree by chance, so the change before counts too, at its usual fall.
            error, count = min((max(changes[k], before[k] / 2**k), k) for k in changes)
            record.iterations, record.outcome = len(times) - 1, f"estimated error {error:.1e}"
        budget.report(f"value function on {len(nodes):,} nodes: {record.outcome}")
        budget.errors.append(error + range_error)
    with budget.stage("controls", len(levels[-1].times)), budget.extra(math.inf):
        snapshots, misfit, others = _snapshots(law, span, budget, levels, count, tol - error - range_error)
    return Answer((span,), snapshots, {"grid": error + misfit, "range": range_error}, others, [usual])


def _grid(law: Law, span: Span, halvings: int) -> tuple[Array, Array]:
    """Nodes and times. Widening the span's grid only adds nodes, so its effect can be told from theirs."""
    low, high = span.distance(np.array(span.covered))
    z = np.linspace(low, high, int(np.clip((high - low) / _CELL, _FEWEST_CELLS, _MOST_CELLS)) + 1)
    outward = np.cumsum(
        np.minimum((z[1] - z[0]) * _GROWTH ** np.arange(1, 300), max(_WIDEST_CELL, z[1] - z[0]))
    )
    first, last = span.distance(np.array(span.grid))
    below = low - outward[outward < low - first - _CELL]
    above = high + outward[outward < last - high - _CELL]
    z = np.unique(np.concatenate([[first], below, z, above, [last]]))
    nodes = span.state(subdivide(z, np.full(len(z) - 1, 2**halvings)))
    for exact in (*span.covered, *span.grid):
        nodes[np.abs(nodes - exact).argmin()] = exact
    model = law.model
    if model.horizon == math.inf:
        return nodes, np.zeros(1)
    edges = np.concatenate([[0], model.breaks, [model.horizon]])
    return nodes, subdivide(
        edges, np.ceil(np.diff(edges) / model.horizon * _STEPS - 1e-9).astype(int) * 2**halvings
    )


def _solve(
    law: Law, span: Span, budget: Budget, nodes: Array, times: Array, guess: Level | None, tol: float
) -> Level:
    scheme = Upwind(law, span, budget, nodes)
    if len(times) > 1:
        every = max((len(times) - 1) // (len(_grid(law, span, _KEPT_LEVEL)[1]) - 1), 1)
        kept = [pair for k, pair in enumerate(scheme.backward(times)) if k % every == 0][::-1]
        return Level(nodes, times[::every], [value for value, _ in kept], [chain for _, chain in kept])
    value, start = np.zeros(len(nodes)), None
    if guess:
        value = Profile.extrapolated([guess.nodes], guess.values)(
            np.clip(nodes, guess.nodes[0], guess.nodes[-1])
        )
        start = np.tile(_spread(guess, 0, nodes), (2, 1))
    value, chain = scheme.stationary(value, start, _SETTLED * tol)
    return Level(nodes, times, [value], [chain])


def _spread(level: Level, k: int, x: Array) -> Array:
    return np.column_stack([np.interp(x, level.nodes, column) for column in level.chains[k].u.T])


def _inside(span: Span, nodes: Array) -> Array:
    return nodes[(nodes >= span.covered[0]) & (nodes <= span.covered[1])]


def _scales(span: Span, x: Array, values: Array) -> Array:
    return value_scale(lambda at: np.interp(at[:, 0], x, values), (span,), values)(values)


def _survey(law: Law, span: Span, tol: float, budget: Budget) -> tuple[Span, Level, float, tuple[float, float]]:
    """A span whose value does not change when its grid is widened; that change; and the usual states."""
    change, guess = math.inf, None
    for _ in range(_MOST_ROUNDS):
        with budget.stage("range") as record:
            wider, levels = span.extended(True, True), []
            for own in dict.fromkeys([span, wider]):
                levels.append(_solve(law, own, budget, *_grid(law, own, _SURVEY_LEVEL), guess, tol))
                guess = levels[-1]
            x, (level, widest) = _inside(span, levels[0].nodes), (levels[0], levels[-1])
            here, there = (np.interp(x, own.nodes, own.values[0]) for own in (level, widest))
            changes = np.abs(here - there) / _scales(span, x, there)
            change, visits = float(changes.max()), _visits(law, span, widest)
            record.size, record.outcome = len(widest.nodes), f"a wider grid changes the value by {change:.1e}"
        following = _walled(law, span, widest, SHARE * tol)
        if following == span:
            ends = [quantiles(widest.nodes, mass, RARE) for mass in visits]
            following = span.following(min(a for a, _ in ends), max(b for _, b in ends), 1 + (len(widest.times) > 1))
        if following == span and change <= SHARE * tol:
            ends = [quantiles(widest.nodes, mass, SELDOM) for mass in visits]
            return (
                wider,
                widest,
                change,
                (min(span.start, *(a for a, _ in ends)), max(span.start, *(b for _, b in ends))),
            )
        span = following if following != span else wider
    raise out_of_reach({"range": change}, tol)


def _visits(law: Law, span: Span, level: Level) -> list[Array]:
    """The probability of each node under the policy: at each time, or discounted over all time."""
    mass = np.zeros(len(level.nodes))
    mass[np.abs(level.nodes - span.start).argmin()] = 1
    found = []
    for chain, rate in zip(
        level.chains, 1 / np.diff(level.times) if len(level.times) > 1 else [law.model.discount], strict=False
    ):
        mass = chain.resolve(rate, rate * mass, transpose=True)
        found.append(mass)
    return found


def _walled(law: Law, span: Span, level: Level, most: float) -> Span:
    """Without the states from which the policy meets a fault with a discounted probability above `most`."""
    risk = np.zeros(len(level.nodes))
    rates = 1 / np.diff(level.times) if len(level.times) > 1 else [0.0]
    for chain, rate in list(zip(level.chains, rates, strict=False))[::-1]:
        fails = chain.faults > 0
        absorbed = chain._replace(down=chain.down * ~fails, up=chain.up * ~fails)
        risk = absorbed.resolve(
            law.model.discount + rate, np.where(fails, law.model.discount + rate, rate * risk)
        )
    risky = level.nodes[(risk > most) & np.isin(level.nodes, _inside(span, level.nodes))]
    if np.interp(span.start, level.nodes, risk) > most:
        odds = [
            np.where(chain.faults > 0, mass, -1)
            for chain, mass in zip(level.chains, _visits(law, span, level), strict=False)
        ]
        k, node = np.unravel_index(np.argmax(odds), np.shape(odds))
        raise fault(
            law, level.chains[k].faults[node], level.times[k], level.nodes[[node]], level.chains[k].u[node]
        )
    if not risky.size:
        return span
    safe = level.nodes[(level.nodes > risky[risky < span.start].max(initial=-np.inf))]
    safe = safe[safe < risky[risky > span.start].min(initial=np.inf)]
    walls = (
        safe[0] if (risky < span.start).any() else span.walls[0],
        safe[-1] if (risky > span.start).any() else span.walls[1],
    )
    return replace(span, walls=(float(walls[0]), float(walls[1]))).covering(*span.covered)


def _profile(levels: Sequence[Level], t: float) -> Profile:
    """Extrapolated from these levels, each of which has the time."""
    values = [level.values[int(np.abs(level.times - t).argmin())] for level in levels]
    return Profile.extrapolated([level.nodes for level in levels], values)


def _change(span: Span, levels: Sequence[Level], count: int, t: float = 0.0) -> float:
    """Between the last two extrapolations from `count` grids each. It overstates the error of the later."""
    if len(levels) <= count:
        return math.inf
    later, earlier = _profile(levels[-count:], t), _profile(levels[-count - 1 : -1], t)
    x = _inside(span, np.union1d(levels[-1].nodes, later.kinks))
    return float((np.abs(later(x) - earlier(x)) / _scales(span, x, later(x))).max())


def _snapshots(
    law: Law, span: Span, budget: Budget, levels: Sequence[Level], count: int, room: float
) -> tuple[list[Snapshot], float, dict[str, float]]:
    """The policy at each kept time; the error of tabulating the first value; and the other errors."""
    finest, found, misfits, errors = levels[-1], [], [], {}
    later = 0.0
    for k, t in enumerate(finest.times.tolist()):
        profile = _profile(levels[-count:], t) if k == 0 else _profile(levels[-2:], t)
        later = max(later, change := _change(span, levels, 2, t) if k else 0.0)
        x = control_points(profile, _inside(span, finest.nodes if k == 0 else levels[-2].nodes))
        hamiltonian, upwind = Hamiltonian(law, span, budget, x[:, None]), _spread(finest, k, x)
        when = min(t + 1e-9 * finest.times[-1], finest.times[-1] * (1 - 1e-9))
        controls = best_controls(hamiltonian, when, profile, upwind)
        if k == 0:
            before = best_controls(hamiltonian, when, _profile(levels[-count - 1 : -1], t), upwind)
            errors["controls"] = _control_change(x, controls, before)
        tolerance = max(room / 10, change / 10)
        scale = value_scale(lambda at, profile=profile: profile(at[:, 0]), (span,), profile(x))

        def value(at: Array, _: bool, profile: Profile = profile, scale=scale) -> Samples:
            values = law.model.sense * profile(at)
            return Samples(values, scale(values), 0 * values)

        edges = np.union1d(span.edges(span.covered, _PANEL), _inside(span, profile.kinks))
        table, misfit = fit(value, (Axis(edges, span.shift, DEGREE),), tolerance)
        misfits.append(misfit)
        broken = thinned(x, controls, control_tolerance(max(tolerance * 10, 1e-12), 1))
        found.append(Snapshot(t, table, broken, bands(x, controls, 2)))
    if len(found) > 1:
        errors["later"] = later + max(misfits) + _time_error(span, found)
    return found, misfits[0], errors


def _control_change(x: Array, controls: Samples, before: Samples) -> float:
    """Away from the jumps, which the two may put in different cells."""
    near = np.convolve(jumps(x, controls) | jumps(x, before), np.ones(16))[7 : len(x) + 7] > 0
    changes = np.abs(controls.values - before.values) / np.where(controls.scales > 0, controls.scales, np.inf)
    return float(changes[~near].max(initial=0))


def _time_error(span: Span, snapshots: Sequence[Snapshot]) -> float:
    """Of cubic interpolation between the kept times: a sixteenth of what leaving out every other one gives."""
    x = snapshots[0].value.axes[0].nodes
    values = np.array([snapshot.value(x[:, None])[:, 0] for snapshot in snapshots])
    times = np.array([snapshot.t for snapshot in snapshots])
    errors = np.abs(CubicSpline(times[::2], values[::2])(times) - values)
    return (
        max(float((row / _scales(span, x, own)).max()) for row, own in zip(errors[:-2], values, strict=False))
        / 4
    )
