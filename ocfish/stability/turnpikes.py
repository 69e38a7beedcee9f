"""Optimal steady states: the one that the optimal path leads to, and all that a search finds."""

from __future__ import annotations

import warnings
from dataclasses import replace

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.driver.solve import checked
from ocfish.errors import LimitReached, ModelError, NotConverged
from ocfish.model import Graph, Model, Problem
from ocfish.model.expressions import NONSMOOTH, nodes, used
from ocfish.model.features import Feature, Scope
from ocfish.results.stability import ClassifiedTurnpike, Turnpike
from ocfish.stability.canonical import Canonical
from ocfish.stability.long_path import LongPath, long_path
from ocfish.stability.saddle import classified
from ocfish.stability.search import at_rest, neighbours, search, settle, singular, snapped

_ANY_TOL = 1e-6
"""Only passes the check of the call, since no tolerance is taken."""
_ON_BOUND = 1e-9
"""What the long path leads to is on a bound, or is zero, if it is relatively this near."""
_CLOSE = 0.05
"""Polishing may move a state by this share of its size. A root further off is another one."""
_SAME = 1e-6
"""Two values of a state or control are the same if they are relatively this near."""
_MOST_VARIABLES = 50
"""States and controls in a search. Its work grows as their fourth power."""
_SCOPE = Scope(
    "turnpikes",
    {
        Feature.HELD_CONTROLS,
        Feature.DELAYS,
        Feature.PATHS,
        Feature.INTEGRALS,
        Feature.PERIODS,
        Feature.TERMINALS,
        Feature.BROKEN_SERIES,
        Feature.FREE_TIME,
        Feature.FREE_TIME_AND_DELAYS,
        Feature.FREE_TIME_AND_BREAKS,
        Feature.FREE_TIME_AND_LATE_BREAKS,
    },
    advice={Feature.DECISIONS: "Its best value depends on the whole path: solve, and make it a parameter."},
)


def turnpike(problem: Problem) -> Turnpike:
    """The steady state at which a long optimal path rests: the golden rule.

    Bounds and path constraints apply. The horizon, the terminal payoff, and terminal and integral
    constraints belong to the ends of a path and are left out. Of several steady states, this is the one
    that the optimal path from the initial state leads to.

    Parameters
    ----------
    problem
        A model that does not depend on time.

    Returns
    -------
    Turnpike
        With `.state`, `.control` and `.costate`. If `.isolated` is false, it is one of a continuum.
    """
    model = checked(problem, "direct", _ANY_TOL, None)
    Scope("turnpike", set(Feature) - {Feature.WHOLE_NUMBERS}).check(model)
    model = _without_ends(model)
    path = long_path(model)
    if path.rest is None:
        raise NotConverged(
            f"No optimal steady state of {model.name!r} was found: a long optimal path does not come to rest "
            "or circle one. Solve with a long horizon and plot it."
        )
    with np.errstate(all="ignore"):
        canonical = Canonical(model, path.sizes)
        return _described(canonical, _polished(canonical, canonical.point(path.rest)), path)


def turnpikes(problem: Problem) -> list[ClassifiedTurnpike]:
    """Every steady state of Pontryagin's conditions that a search finds, sorted by state.

    Each has been checked, but no finite search proves the list complete. The conditions are necessary ones:
    only a saddle is the end of optimal paths from nearby states, and even a saddle may lose to a path that
    leads far away. The constraints are treated as in `turnpike`.

    Parameters
    ----------
    problem
        A model that does not depend on time, with at most 50 states and controls, and no decision.

    Returns
    -------
    list
        What `turnpike` returns, with the `.eigenvalues` of the canonical system and `.saddle` too.

    Examples
    --------
    >>> best = [each for each in ocfish.turnpikes(problem) if each.saddle]
    """
    written = checked(problem, "direct", _ANY_TOL, None)
    model = _without_ends(written)
    _check(written)
    path = long_path(model)
    with np.errstate(all="ignore"):
        canonical = Canonical(model, path.sizes)
        points = [point for point, _ in search(canonical.steady) if canonical.approachable(point)]
        if path.rest is not None:  # it comes first, so that it is the one that stands for a continuum
            points.insert(0, _polished(canonical, canonical.point(path.rest)))
        found: list[ClassifiedTurnpike] = []
        for point in filter(canonical.optimal, points):
            each = _described(canonical, point, path)
            if not any(_stands_for(other, each) or _stands_for(each, other) for other in found):
                found.append(_classified(written, canonical, point, each))
    return sorted(found, key=lambda each: [float(f"{x:.9e}") for x in each.state.values()])


def _without_ends(model: Model) -> Model:
    if not model.graph.autonomous:
        raise ModelError(f"Problem {model.name!r} depends on time, so it has no steady state.")
    spec, goal = model.graph.spec, model.graph.spec.objective
    assert goal is not None
    endless = replace(
        spec,
        controls=tuple(replace(c, hold=None) for c in spec.controls),
        objective=replace(goal, terminal=ca.SX(0)),
        requirements=tuple(r for r in spec.requirements if r.kind == "path"),
    )
    return model.changed(Graph(endless))


def _check(model: Model) -> None:
    _SCOPE.check(model)
    if (count := len(model.states) + len(model.controls)) > _MOST_VARIABLES:
        raise LimitReached(
            f"Problem {model.name!r} has {count:,} states and controls, and turnpikes searches at most "
            f"{_MOST_VARIABLES}. Use turnpike, from several initial states."
        )
    variables = used(model.graph.variables)
    if any(node.op() in NONSMOOTH and used(node) & variables for node in nodes(model.graph.instant)):
        warnings.warn(
            f"The equations of {model.name!r} have a kink or a jump, and a steady state that lies on it may "
            "be missing. Write a cap or a floor as a path constraint.",
            stacklevel=3,
        )


def _polished(canonical: Canonical, point: Array) -> Array:
    """The root close by, exactly on the bounds that bind. Without one, as on a kink, the point itself.

    The path may have a wild ending, which inflates the sizes. So what looks like zero may not be.
    """
    starts = np.vstack([snapped(canonical.steady, point[None], _ON_BOUND)] * 2 + [point])
    starts[1, canonical.costates] = point[canonical.costates]
    exact = at_rest(canonical.steady, starts[:1])[0]  # which spares a large model the search for its walls
    for root in starts if exact else settle(canonical.steady, starts):
        if (np.abs(canonical.unknowns(root - point).x) <= _CLOSE * np.abs(canonical.sizes.x)).all():
            return np.asarray(root)
    return point


def _moved(canonical: Canonical, point: Array, others: Array) -> tuple[str, ...]:
    """The states and controls in which any of the others differs from the point."""
    names = canonical.model.states.names + canonical.model.controls.names
    size = np.where(point[:-1] == 0, canonical.steady.scale, np.abs(point[:-1]))
    differs = (np.abs(others - point)[:, :-1] > _SAME * size).any(axis=0)
    return tuple(name for name, moves in zip(names, differs, strict=False) if moves)


def _described(canonical: Canonical, point: Array, path: LongPath) -> Turnpike:
    model, steady, z = canonical.model, canonical.steady, canonical.unknowns(point)
    undetermined: tuple[str, ...] = ()
    if singular(steady, point[None])[0]:
        near = neighbours(steady, point)
        undetermined = _moved(canonical, point, near[[canonical.optimal(each) for each in near]])
    return Turnpike(
        state=dict(zip(model.states.names, z.x.tolist(), strict=True)),
        control=dict(zip(model.controls.names, z.u.tolist(), strict=True)),
        costate=dict(zip(model.states.names, z.costate.tolist(), strict=True)),
        reached=path.rests_at(z.x),
        undetermined=undetermined,
    )


def _stands_for(one: Turnpike, other: Turnpike) -> bool:
    """Whether the two agree in every state and control that is determined at the first."""
    ours, theirs = one.state | one.control, other.state | other.control
    fixed = [name for name in ours if name not in one.undetermined]
    return all(abs(ours[name] - theirs[name]) <= _SAME * abs(ours[name]) for name in fixed)


def _classified(written: Model, canonical: Canonical, point: Array, found: Turnpike) -> ClassifiedTurnpike:
    verdict = None
    if written.lags.any() and not written.discrete:
        note = "with a delay, the canonical system has infinitely many"
    elif (written.holds > written.discrete).any():
        note = "with a held control, there is no canonical system that is the same at all times"
    else:
        note = "the canonical system has no derivative here, or does not determine the motion"
        verdict = classified(canonical.model, canonical.unknowns(point), canonical.sizes)
    if verdict is None:
        return ClassifiedTurnpike(
            **vars(found), eigenvalues=None, saddle=None, note=f"no eigenvalues: {note}"
        )
    return ClassifiedTurnpike(**vars(found), eigenvalues=verdict[0], saddle=verdict[1])
