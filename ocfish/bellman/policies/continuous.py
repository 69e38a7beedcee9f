"""The optimal policy of one state in continuous time: upwind differences and Richardson's extrapolation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from ocfish.arrays import Array
from ocfish.bellman.policies.answer import Answer, control_tolerance, out_of_reach
from ocfish.bellman.policies.domain import Domain, Span, value_scale
from ocfish.bellman.policies.law import Law
from ocfish.bellman.policies.levels import (
    KEPT_HALVINGS,
    Level,
    grid_nodes,
    grid_times,
    inside,
    last_change,
    profile_at,
    relative_gap,
    solve_level,
)
from ocfish.bellman.policies.profile import (
    Profile,
    bands,
    best_controls,
    control_change,
    control_points,
    thinned,
)
from ocfish.bellman.policies.refinement import DEGREE
from ocfish.bellman.policies.survey import survey
from ocfish.bellman.policies.tabulate import Samples, fit
from ocfish.bellman.policies.upwind import Hamiltonian
from ocfish.budget import Budget
from ocfish.results.panels import Axis, Table
from ocfish.results.policy import Snapshot

_MOST_NODES, _MOST_POINTS = 200_000, 1.3e7
"""Of the finest grid: nodes of the state, and those times the time steps. Each takes about ten seconds."""
_FIT = 0.05
"""Of the tolerance, that is left for tabulating the value."""
_PANEL = 1.0
"""The widest panel of that table, in e-folds."""
_HAIR = 1e-9
"""The controls of a time are those just after it, by this share of the horizon, where the model jumps."""


def solve_continuous(law: Law, domain: Domain, tol: float, budget: Budget) -> Answer:
    """Find the range on a coarse grid, and then halve the grid until successive extrapolations agree."""
    span, level, range_error, usual = survey(law, domain[0], tol, budget)
    levels, changes, error, count = list[Level](), {2: math.inf, 3: math.inf}, math.inf, 2
    fewest = 4 if law.model.horizon == math.inf else KEPT_HALVINGS + 3
    while error + range_error > (1 - _FIT) * tol or len(levels) < fewest:
        nodes, times = len(grid_nodes(span, len(levels))), len(grid_times(law, len(levels)))
        if nodes > _MOST_NODES or (nodes * times > _MOST_POINTS and len(levels) >= fewest):
            raise out_of_reach({"grid": error, "range": range_error}, tol)
        with budget.stage("value function", nodes) as record:
            levels.append(level := solve_level(law, span, budget, len(levels), level, tol))
            before, changes = changes, {k: last_change(span, levels, k) for k in changes}
            # Two extrapolations can agree by chance, so the change before counts too, at its usual fall.
            error, count = min((max(changes[k], before[k] / 2**k), k) for k in changes)
            record.iterations = times - 1
            record.outcome = f"estimated error {error:.1e}" if error < math.inf else "too coarse to judge"
        budget.report(f"value function on {nodes:,} nodes: {record.outcome}")
        budget.errors.append(error + range_error)
    with budget.stage("controls", len(level.times)), budget.extra(math.inf):
        first, misfit, controls = _snapshot(law, span, budget, levels, count, 0, _FIT * tol)
        snapshots, others = [first], {"controls": controls}
        for k, t in enumerate(level.times.tolist()[1:], 1):
            change = last_change(span, levels, 2, t)
            snapshot, own, _ = _snapshot(law, span, budget, levels, 2, k, _FIT * max(tol, change))
            snapshots.append(snapshot)
            others["later"] = max(others.get("later", 0), change + own)
    if len(snapshots) > 1:
        others["later"] += _between_times(span, snapshots)
    errors = {"grid": error + misfit, "range": range_error}
    if sum(errors.values()) > tol:
        raise out_of_reach(errors, tol)
    return Answer((span,), snapshots, errors, others, [usual])


def _snapshot(
    law: Law, span: Span, budget: Budget, levels: Sequence[Level], count: int, k: int, tolerance: float
) -> tuple[Snapshot, float, float]:
    """The policy at kept time k, the error of tabulating its value and, at time 0, that of the controls."""
    finest, t = levels[-1], float(levels[-1].times[k])
    when = min(t + _HAIR * finest.times[-1], (1 - _HAIR) * finest.times[-1])
    profile = profile_at(levels[-count:], t)
    value, misfit = _tabulated(span, profile, tolerance)
    x = control_points(profile, inside(span, (levels[-2] if k else finest).nodes))
    hamiltonian, upwind = Hamiltonian(law, span, budget, x[:, None]), finest.controls(k, x)
    controls, error = best_controls(hamiltonian, when, profile, value, upwind), 0.0
    if k == 0:
        before = profile_at(levels[-count - 1 : -1], t)
        rougher = best_controls(hamiltonian, when, before, _tabulated(span, before, 4 * tolerance)[0], upwind)
        error = control_change(controls, rougher)
    thinning = control_tolerance(tolerance / _FIT, 1)
    value = replace(value, values=law.model.sense * value.values)
    return Snapshot(t, value, thinned(x, controls, thinning), bands(x, controls)), misfit, error + thinning


def _tabulated(span: Span, profile: Profile, tolerance: float) -> tuple[Table, float]:
    edges = np.union1d(span.edges(span.covered, _PANEL), inside(span, profile.kinks))
    scale = value_scale(lambda x: profile(x[:, 0]), (span,), profile(edges))

    def samples(x: Array, _: bool) -> Samples:
        return Samples(values := profile(x), scale(values), np.zeros(x.shape, dtype=int))

    return fit(samples, (Axis(edges, span.shift, DEGREE),), tolerance)


def _between_times(span: Span, snapshots: Sequence[Snapshot]) -> float:
    """The error of interpolating in time. Leaving out every other time makes it at least four times that."""
    x, times = snapshots[0].value.axes[0].nodes, [snapshot.t for snapshot in snapshots]
    values = np.array([snapshot.value(x[:, None])[:, 0] for snapshot in snapshots])
    coarser = CubicSpline(times[::2], values[::2])(times)
    return max(relative_gap(span, x, *pair) for pair in zip(coarser[1::2], values[1::2], strict=True)) / 4
