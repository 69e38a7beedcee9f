"""Show that a constraint cannot be met, by optimising the constraint itself."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from ocfish.errors import Infeasible, LimitReached, NotConverged
from ocfish.model import Graph, Model
from ocfish.model.spec import UNBOUNDED, Objective, Output, Requirement, Spec
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start
from ocfish.starts.stepping import evaluate

Run = Callable[[Model, float, Start | None], Solution]
_TOLERANCES = (1e-7, 1e-3)
"""The first tells a narrow miss. If it cannot be reached, the second still tells a wide one."""
_HOPELESS = 0.1
"""After an attempt with a larger error, the looser tolerance is not tried."""
_MARGIN = 2
"""A limit must be missed by this many times the estimated error."""
_LEAST_ERROR = 1e-9
"""An estimated error counts as at least this, since it can be 0 by chance."""
_OFFSET = 1e-8
"""Added to the squared violation, so that the objective is never 0 and its error can be relative."""
_LEAST_VIOLATION = 1e-4
"""Infeasibility is claimed only if the worst relative violation exceeds this."""
_ABOVE_OFFSET = 1.01 * _OFFSET
"""The mean square of the violation, with `_OFFSET` added, must also exceed this."""
_COMPARISON_DEPTH = 4
"""How deep two expressions are compared. A miss only leaves the unit out of a message."""


def unreachable(model: Model, run: Run) -> Infeasible | None:
    """Try the path constraints, each other constraint under them, and then each under all the rest."""
    spec = model.graph.spec
    paths = tuple(r for r in spec.requirements if r.kind == "path")
    others = [r for r in spec.requirements if r.kind != "path"]
    limits = np.concatenate([model.paths.lower, model.paths.upper])
    guarded = bool(paths) or (np.isfinite(limits) & (limits != 0)).any() or not others
    if guarded and len(model.paths) and (found := _shortfall(model, run)):
        return found
    for r in others:
        for row in _rows(model, r):
            if found := _extreme(model, r, row, paths, "", run):
                return found
    for r in others:
        rest = tuple(other for other in spec.requirements if other is not r)
        names = [repr(other.name) for other in others if other is not r]
        if r.per is not None:
            rest, names = (*rest, r), [*names, "the earlier periods"]
        for row in _rows(model, r) if names else ():
            if found := _extreme(model, r, row, rest, " and ".join(names), run):
                return found
    return None if guarded or not len(model.paths) else _shortfall(model, run)


def _rows(model: Model, r: Requirement) -> range:
    """Its places among the model's terminal or integral constraints."""
    index = model.graph.spec.constraints(r.kind).index(r)
    if r.kind == "terminal":
        return range(index, index + 1)
    counts = [len(ends) - 1 for ends in model.integrals.edges]
    return range(sum(counts[:index]), sum(counts[: index + 1]))


def _solve(other: Model, run: Run) -> Solution | None:
    for tol in _TOLERANCES:
        try:
            return run(other, tol, None)
        except LimitReached:
            break
        except NotConverged as failure:
            if failure.solution is None or not failure.solution.error_estimate < _HOPELESS:
                break
    return None


def _extreme(
    model: Model, r: Requirement, row: int, kept: tuple[Requirement, ...], given: str, run: Run
) -> Infeasible | None:
    """Optimise one row under the constraints that are `kept`. If `r` is the last of those, its earlier
    rows."""
    spec, zero, expr, own = model.graph.spec, ca.SX(0), r.expr, _rows(model, r)
    rows = model.terminals if r.kind == "terminal" else model.integrals
    name, lower, upper = rows.names[row], float(rows.lower[row]), float(rows.upper[row])
    if r.per is not None:
        start, end = model.integrals.edges[spec.constraints("integral").index(r)][row - own.start :][:2]
        expr = expr * (spec.t >= start) * (spec.t < end)
    parts = (expr, zero) if r.kind == "integral" else (zero, expr)
    for sense, limit, word in ((1, lower, "most"), (-1, upper, "least")):
        if math.isinf(limit):
            continue
        graph = Graph(replace(spec, objective=Objective(sense, *parts), requirements=kept))
        other = model.changed(graph, discount=0)
        if r in kept:
            other.integrals.lower[row - own.stop :] = -np.inf
            other.integrals.upper[row - own.stop :] = np.inf
        if (best := _solve(other, run)) is None:
            continue
        margin = _MARGIN * max(best.error_estimate, _LEAST_ERROR) * max(abs(best.objective), abs(limit))
        if sense * (limit - best.objective) > margin:
            unit, reached = _unit(spec, r), 0 if abs(best.objective) < margin else best.objective
            asked = "exactly" if lower == upper else "at least" if sense > 0 else "at most"
            context = f" together with {given}" if given else ""
            return Infeasible(
                f"The {r.kind} constraint {name!r} cannot be met{context}: it asks for {asked} "
                f"{_figure(limit)}{unit}, but at {word} about {_figure(reached)}{unit} can be reached. "
                "Relax it, or widen the bounds on the controls."
            )
    return None


def _shortfall(model: Model, run: Run) -> Infeasible | None:
    """Minimise the squared violation of the path constraints, with none imposed."""
    spec, paths = model.graph.spec, model.graph.spec.constraints("path")
    limits = np.stack([model.paths.lower, model.paths.upper])
    u = np.clip(0, model.controls.lower, model.controls.upper)
    first = evaluate(model, np.zeros(1), model.x0[None], u[None])["paths"][0]
    sizes = np.nan_to_num(np.abs(np.vstack([limits, first])), posinf=0).max(axis=0)
    sizes[sizes == 0] = 1
    misses = [
        sum(
            ca.fmax(sign * (r.imposed - b), 0)
            for sign, b in zip((-1, 1), bounds, strict=True)
            if math.isfinite(b)
        )
        for r, bounds in zip(paths, limits.T.tolist(), strict=True)
    ]
    squares = [ca.SX(miss / size) ** 2 for miss, size in zip(misses, sizes.tolist(), strict=True)]
    last = sum((s for s, mixed in zip(squares, model.graph.mixed, strict=True) if not mixed), ca.SX(0))
    final = last if model.discrete and not spec.delays else ca.SX(0)
    free = replace(
        spec,
        states=tuple(replace(s, bounds=UNBOUNDED) for s in spec.states),
        outputs=tuple(Output(f"path {c}", r.imposed, "") for c, r in enumerate(paths)),
        objective=Objective(-1, sum(squares, ca.SX(_OFFSET)), final),
        requirements=(),
    )
    best = _solve(model.changed(Graph(free), discount=0), run)
    if best is None:
        return None
    values = np.column_stack([best[f"path {c}"] for c in range(len(paths))])
    outside = np.maximum(limits[0] - values, values - limits[1]) / sizes
    if model.discrete:
        outside[-1, model.graph.mixed] = 0
    row, c = np.unravel_index(outside.argmax(), outside.shape)
    if not (outside[row, c] > _LEAST_VIOLATION and best.objective > _ABOVE_OFFSET * best.final_time):
        return None
    limit, unit = float(np.clip(values[row, c], limits[0, c], limits[1, c])), _unit(spec, paths[c])
    return Infeasible(
        f"The path constraint {paths[c].name!r} cannot be met: the policy that comes closest still reaches "
        f"{_figure(float(values[row, c]))}{unit} at t = {best.t[row]:.4g}, against a limit of "
        f"{_figure(limit)}{unit}. Relax it, or widen the bounds on the controls."
    )


def _unit(spec: Spec, r: Requirement) -> str:
    """The unit of the state, control or output that the constraint limits, with a leading space."""
    named = [(v.symbol, v.unit) for v in (*spec.states, *spec.controls)] + [
        (o.expr, o.unit) for o in spec.outputs
    ]
    unit = next((unit for expr, unit in named if ca.is_equal(expr, r.expr, _COMPARISON_DEPTH)), "")
    if r.kind == "integral":  # of a rate: t/yr becomes t
        unit = unit.rpartition("/")[0]
    return f" {unit}" if unit else ""


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e13 else f"{value:,.6g}"
