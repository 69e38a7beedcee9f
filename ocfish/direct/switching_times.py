"""Switching-time optimisation: impose the arc structure, with polynomials of high degree on each arc.

This is exact and small where it works. Where it does not, the fixed mesh is handed on to be refined.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.direct.attempt import Attempt
from ocfish.direct.ipopt import HOT, NEAR
from ocfish.direct.junctions import touches
from ocfish.direct.mesh import PIECES_PER_POLYNOMIAL, STAGES, Mesh
from ocfish.direct.runner import Runner
from ocfish.direct.structure import has_structure, with_orders
from ocfish.direct.structure_update import updated_structure
from ocfish.direct.subdivision import arc_parts, multiplier_errors
from ocfish.model import Model
from ocfish.results.records import Condition

_MOST_ROUNDS = 14
"""Each round changes the arcs or the mesh. The known problems need up to 5."""
_LARGE = 4000
"""Past this many unknowns, an accepted solution is not refined further for the sake of its multipliers."""
_FEW_PIECES = 30
"""So many cost too little to be worth saving."""
_PATIENCE = 3
"""Rounds in a row without progress, after which the arc structure is given up."""
_FEW_UNCLEAR, _PHASES_PER_UNCLEAR = 2, 20
"""The arcs are imposed with so many unclear stretches, and one more for every so many phases."""
_DEFECT_FACTOR, _DEFECT_POWER = 0.7, 0.75
"""Empirical: more pieces save rounds but cost more. The power is that of tol in the dynamics' threshold."""
_PROGRESS = 0.5
"""A round makes progress if it leaves less than this share of the best residual."""
_RESOLVED = 1e-3
"""With a defect of the dynamics below this, the mesh is fine enough to judge the arcs on."""
_HOT_ERROR = 1e-4
"""With a smaller error and the same arcs, the next solve starts near enough for a small barrier."""
_FUTILE_GROWTH = 2
"""A mesh that grows by this factor without progress is given up."""
_ORDER_STEP = 2
"""Coefficients that a low order gains in one round. A full polynomial at once could imitate a bound."""


class _Rank(NamedTuple):
    """How far an attempt is from finished. Less is better, and earlier fields count first."""

    rejected: bool
    arcs_change: bool
    residual: float


def optimise_switching_times(runner: Runner, coarse: Attempt) -> Attempt:
    """An accepted attempt, or else the one to refine."""
    if coarse.mesh.linear is not None:
        return _iterate(runner, coarse)
    if not has_structure(runner.model, coarse.reading):
        return coarse
    structure, unclear = coarse.arcs_seen
    if (
        np.count_nonzero(np.diff(unclear.astype(int)) > 0)
        > _FEW_UNCLEAR + len(structure.times) / _PHASES_PER_UNCLEAR
    ):
        return coarse  # arcs keep appearing at the width of a piece, as under chattering or many touch points
    mesh = structure.mesh(runner.model, coarse.mesh.edges, _piece_counts(runner, coarse), STAGES)
    first = runner.after("switching times", coarse, mesh, NEAR)
    if first is None:
        return coarse
    found = _iterate(runner, first)
    if found.accepted:
        return found
    if found.feasible:
        coarse.hints = found.phase_ends * coarse.mesh.edges[-1] / found.phase_ends[-1]
    return coarse


def _piece_counts(runner: Runner, coarse: Attempt) -> Array:
    """How many pieces of polynomials each coarse piece calls for.

    Never fewer than the first mesh's grading asks. The coarse defect, which falls as the cube of the width,
    tells where the states change fast.
    """
    edges, grading = coarse.mesh.edges, runner.grading
    index = np.interp(edges, grading * edges[-1] / grading[-1], np.arange(len(grading)))
    for_defect = (
        _DEFECT_FACTOR * runner.tol ** (-_DEFECT_POWER / (STAGES + 1)) * np.cbrt(coarse.reading.defect)
    )
    return np.fmax(np.diff(index) / PIECES_PER_POLYNOMIAL, for_defect)


def _iterate(runner: Runner, found: Attempt) -> Attempt:
    """Update the arcs and the mesh from the residuals, and return the best attempt."""
    model, best, idle = runner.model, found, -1
    best_rank = _Rank(True, True, np.inf)
    for _ in range(_MOST_ROUNDS):
        multiplier_error = float(multiplier_errors(found).max())
        large = found.program.transcription.layout.size > _LARGE
        settled = found.accepted and found.times_converged and (multiplier_error <= 1 or large)
        structure = None if len(model.lags) or model.holds.all() else updated_structure(model, found)
        steady = structure is None and found.times_converged
        if steady and settled:
            return found
        now = _Rank(
            not found.accepted, found.accepted and not steady, max(found.worst_ratio, multiplier_error)
        )
        idle += 1
        if now < best_rank:
            idle = 0 if now[:2] < best_rank[:2] or now.residual < _PROGRESS * best_rank.residual else idle
            best, best_rank = found, now
        if idle >= (_PATIENCE if best_rank.rejected or best_rank.arcs_change else 1):
            break

        points = np.append(
            _kinks(model, found), touches(found.measured.sample, found.mesh) if found.times_converged else []
        )
        if len(model.lags) and found.leaps.valleys:  # no edge can move, so one is put at each leap
            points = found.leaps.times if found.leaps.curves else np.append(points, found.leaps.times)
        counts = arc_parts(found)
        if (
            not steady
            and idle < (2 if structure is None else 1)
            and found.residual(Condition.DYNAMICS) < _RESOLVED
        ):
            counts[:] = 1  # the arc structure is wrong, so refining would not help
        if found.leaps.curves:
            counts[:] = np.where(found.measured.defects[: len(counts)] > 1, counts, 1)
        kinked = np.searchsorted(found.mesh.edges[1:-1], points)
        counts[kinked] = np.minimum(counts[kinked], 2)
        mesh = _finer(found.mesh, counts).moved(found.phase_ends)
        if structure is not None:
            mesh = structure.mesh(model, mesh.edges, np.ones(mesh.pieces), mesh.stages)
        mesh = with_orders(model, mesh.aligned(points), lower_on_slivers=False)
        if idle and mesh.pieces > _FUTILE_GROWTH * best.mesh.pieces + _FEW_PIECES:
            break  # residuals that are spread over the whole mesh, and do not fall, come from the arcs
        barrier = HOT if found.measured.error < _HOT_ERROR and structure is None and not len(points) else NEAR
        following = runner.after("switching times", found, mesh, barrier)
        if following is None or following.is_worse_than(best):
            break
        found = following
    return best


def _finer(mesh: Mesh, counts: Array) -> Mesh:
    """Raise the order of a control where that is low, and cut the other marked pieces."""
    assert mesh.linear is not None
    low = (counts > 1)[:, None] & mesh.linear & (mesh.orders > 0) & (mesh.orders < mesh.stages - 1)
    orders = np.where(low, np.minimum(mesh.orders + _ORDER_STEP, mesh.stages - 1), mesh.orders)
    return replace(mesh, orders=orders).split(np.where(low.any(axis=1), 1, counts))


def _kinks(model: Model, found: Attempt) -> Array:
    """Where controls that make no phases meet their bounds."""
    assert found.mesh.linear is not None
    smooth = ~found.mesh.linear & (model.holds == 0)
    pairs = (pair for j in np.flatnonzero(smooth).tolist() for pair in pairwise(found.solution.structure[j]))
    times = [before.end for before, after in pairs if "boundary" not in (before.kind, after.kind)]
    # A kink that misses its edge by e costs about e^3, so at first near ones of several controls share one.
    gap = (
        (found.measured.error > found.draft.tol)
        * found.draft.tol ** (1 / 3)
        * found.measured.sample.scales.time
    )
    kept: list[float] = []
    for time in sorted(times):
        if not kept or time - kept[-1] > gap:
            kept.append(time)
    return np.array(kept)
