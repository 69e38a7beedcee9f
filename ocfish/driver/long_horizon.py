"""A long discounted horizon: solve its far part again as a problem of its own.

Rounding hides from any solver what the discount has made negligible, so the objective can be right while
the late policy is noise. By Bellman's principle the rest of an optimal path is optimal from where it
stands, and there it has full weight.
"""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from ocfish.conditions.assemble import path_prices, resample
from ocfish.conditions.sample import FADED
from ocfish.driver.feasibility import Run
from ocfish.errors import LimitReached, OcfishError
from ocfish.model import Graph, Model
from ocfish.model.expressions import Number
from ocfish.results.curves import Curves
from ocfish.results.records import Arc, Certificate
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start

_WINDOW = 9.0
"""In units of 1/discount: where the far part starts. It is well before the policy has `FADED`."""
_MOST_WINDOWS = 30
"""Each window is a solve of all that remains, so the work grows as the square of their number."""
_EARLIEST_CUT, _CUT_LEEWAY = 1, 2
"""In the same units: an earlier cut gains too little, and one further past the window has faded too far."""
_WHOLE = 1e-9
"""An edge this near a whole number of periods starts one, but for rounding."""


def solve_in_windows(model: Model, tol: float, start: Start | None, run: Run) -> Solution:
    """Where the rest cannot stand alone, the certificate notes that it is not checked."""
    whole, span = run(model, tol, start), model.discount * model.horizon
    if (
        not FADED < span < _WINDOW * _MOST_WINDOWS
        or len(model.lags)
        or len(model.integrals)
        or model.free_time
    ):
        return whole
    edges = aligned_edges(model, whole)
    edges = edges[(edges * model.discount > _EARLIEST_CUT) & (edges * model.discount < _WINDOW + _CUT_LEEWAY)]
    if not edges.size:
        return whole
    cut = float(edges[np.abs(edges * model.discount - _WINDOW).argmin()])
    try:
        rest = solve_in_windows(_from(model, whole, cut), tol, None, run)
    except LimitReached as stop:
        raise LimitReached(str(stop), whole, stop.limit) from None
    except OcfishError:
        return whole
    return _joined(model, whole, rest, cut)


def aligned_edges(model: Model, solution: Solution) -> np.ndarray:
    """The inner edges of a solution at which every held control starts a period."""
    edges = solution.curves.edges[1 : -1 - model.discrete]
    for hold in model.holds[model.holds > 0]:
        edges = edges[np.abs(edges / hold - np.round(edges / hold)) < _WHOLE]
    return edges


def _from(model: Model, whole: Solution, cut: float) -> Model:
    """The same problem started at `cut`, with its clock set back to 0."""
    spec, goal = model.graph.spec, model.graph.spec.objective
    assert goal is not None

    def later(expr: ca.SX) -> ca.SX:
        return ca.substitute(expr, spec.t, spec.t + cut)

    x = np.clip(whole.curves(np.array([cut]))[0, : len(model.states)], model.states.lower, model.states.upper)
    spec = replace(
        spec,
        states=tuple(replace(s, initial=Number("", v)) for s, v in zip(spec.states, x.tolist(), strict=True)),
        outputs=tuple(replace(o, expr=later(o.expr)) for o in spec.outputs),
        series=tuple((symbol, replace(data, times=data.times - cut)) for symbol, data in spec.series),
        dynamics={name: later(expr) for name, expr in spec.dynamics.items()},
        objective=replace(goal, running=later(goal.running), terminal=later(goal.terminal)),
        requirements=tuple(r.mapped(later) for r in spec.requirements),
    )
    return Model.of(model.name, Graph(spec), model.values, (model.horizon - cut,) * 2, model.discount)


def _joined(model: Model, head: Solution, rest: Solution, cut: float) -> Solution:
    assert head.duals and rest.duals and head.certificate and rest.certificate
    pieces = int(np.searchsorted(head.curves.edges, cut))
    edges = np.append(head.curves.edges[:pieces], cut + rest.curves.edges)
    edges[-1] = head.curves.edges[-1]

    def join(first: Curves, second: Curves) -> Curves:
        count = max(first.values.shape[1], second.values.shape[1])
        return Curves(
            edges, np.concatenate([resample(first.values[:pieces], count), resample(second.values, count)])
        )

    curves = join(head.duals.curves, rest.duals.curves)
    jumps = np.concatenate([head.duals.jumps[: pieces + 1], rest.duals.jumps[1:]])
    density = Curves(edges, curves.values[:, :, curves.values.shape[2] - len(model.paths) :])
    duals = replace(
        head.duals,
        curves=curves,
        jumps=jumps,
        terminals=rest.duals.terminals * math.exp(-model.discount * cut),
        paths=path_prices(density, jumps, model.discount),
    )
    structure = []
    for early, late in zip(head.structure, rest.structure, strict=True):
        arcs = [arc._replace(end=min(arc.end, cut)) for arc in early if arc.start < cut]
        for arc in late:
            begin = arcs.pop().start if arcs[-1].kind == arc.kind else arcs[-1].end
            arcs.append(Arc(arc.kind, begin, model.horizon if arc is late[-1] else cut + arc.end))
        structure.append(tuple(arcs))
    worst = {
        r.name: r
        for r in sorted(head.certificate.residuals + rest.certificate.residuals, key=lambda r: r.value)
    }
    names = dict.fromkeys(r.name for r in head.certificate.residuals + rest.certificate.residuals)
    notes = (
        head.certificate.notes if model.discount * rest.final_time > FADED and rest.certificate.notes else ()
    )
    stats = replace(
        head.stats,
        iterations=head.stats.iterations + rest.stats.iterations,
        grids=head.stats.grids + rest.stats.grids,
    )
    return replace(
        head,
        curves=join(head.curves, rest.curves),
        duals=duals,
        structure=tuple(structure),
        certificate=Certificate(tuple(worst[name] for name in names), notes),
        stats=stats,
    )
