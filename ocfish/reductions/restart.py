"""The same problem from a later time, state and history, with what is left of its quotas.

By Bellman's principle the rest of an optimal path is optimal from where it stands. The restarted problem
counts its own time from 0, and reads the original's as that plus a parameter. All else that changes is data,
so every restart of a problem shares one compiled graph. That is the original's own, unless time or a decision
is in it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.assemble import path_prices, resample
from ocfish.conditions.sample import FADED, Sample
from ocfish.errors import ModelError, Unsupported
from ocfish.model import Graph, Model
from ocfish.model.decisions import swap
from ocfish.model.expressions import used
from ocfish.model.features import Feature
from ocfish.model.frozen import WHOLE_PERIODS, Outset
from ocfish.model.spec import CLOCK
from ocfish.reductions.reduction import Reduction
from ocfish.results.curves import Curves
from ocfish.results.records import Arc, Certificate
from ocfish.results.solution import Solution

_SOONEST_END = 1e-6
"""A free final time whose earliest value has passed may come after this share of what is left."""


def restarted(model: Model, time: float, outset: Outset, decisions: Mapping[str, float]) -> Model:
    """The problem from `time` on. Its decisions have been made, and so become parameters."""
    if not 0 <= time < model.horizon or (model.discrete and time % 1):
        raise ModelError(
            f"A problem can be restarted only at a time or step within its horizon, not {time:g}."
        )
    for control, hold in zip(model.graph.spec.controls, model.holds, strict=True):
        if hold and not control.decision and abs(math.remainder(time / hold, 1)) > WHOLE_PERIODS:
            raise Unsupported(
                f"Control {control.name!r} is held over periods of {hold:g}, so a restart at {time:g} would "
                "fall within one.",
                Feature.HELD_CONTROLS,
            )
    values = {**model.values, **decisions, CLOCK: model.values.get(CLOCK, 0) + time}
    left = model.horizon - time
    span = (max(model.shortest - time, _SOONEST_END * left) if model.free_time else left, left)
    return Model.of(model.name, model.graph.cached(_restartable), values, span, model.discount, outset)


def outset_along(model: Model, solution: Solution, time: float) -> Outset:
    """The states and the history of a solution at one of its edges, and how much of each quota it has
    used."""
    names, nx = model.states.names + model.controls.names, len(model.states)

    def past(column: int, t: Array) -> Array:
        then = t + time
        own = solution.curves(np.maximum(then, 0))[:, column]
        return np.where(then < 0, model.history(np.minimum(then, 0))[:, column], own)

    x = np.clip(solution.curves(np.array([time]))[0, :nx], model.states.lower, model.states.upper)
    return Outset(
        dict(zip(model.states.names, x.tolist(), strict=True)),
        {names[column]: partial(past, column) for column in model.sources.tolist()},
        _used(model, solution, time) if len(model.integrals) else {},
    )


@dataclass(frozen=True, eq=False)
class Restart(Reduction):
    """The rest of a problem with neither decisions nor quotas, from where a solution of it stands at
    `cut`."""

    head: Solution
    cut: float

    @classmethod
    def of(cls, model: Model, head: Solution, cut: float) -> Restart:
        return cls(model, restarted(model, cut, outset_along(model, head, cut), {}), head, cut)

    def back(self, solution: Solution) -> Solution:
        """The head up to the cut and then this solution, with the worse of each of their residuals."""
        model, head, rest, cut = self.original, self.head, solution, self.cut
        assert head.duals and rest.duals and head.certificate and rest.certificate
        pieces = int(np.searchsorted(head.curves.edges, cut))
        edges = np.append(head.curves.edges[:pieces], cut + rest.curves.edges)
        edges[-1] = head.curves.edges[-1]

        def join(first: Curves, second: Curves) -> Curves:
            count = max(first.values.shape[1], second.values.shape[1])
            return Curves(
                edges,
                np.concatenate([resample(first.values[:pieces], count), resample(second.values, count)]),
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
            head.certificate.notes
            if model.discount * rest.final_time > FADED and rest.certificate.notes
            else ()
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


def _restartable(graph: Graph) -> Graph:
    """With the clock as a parameter if time matters, and with a parameter for each decision."""
    spec = graph.spec
    decisions = [c for c in spec.controls if c.decision]
    everything = ca.vertcat(graph.instant, graph.terminal, graph.terminals, graph.outputs)
    timed = graph.clock is None and graph.t.element_hash() in used(everything)
    if not timed and not decisions:
        return graph
    added = {c.name: spec.parameters.get(c.name, ca.SX.sym(c.name)) for c in decisions}
    old, new = [c.symbol for c in decisions], list(added.values())
    if timed:
        added[CLOCK] = ca.SX.sym(CLOCK)
        old, new = [*old, spec.t], [*new, spec.t + added[CLOCK]]
    controls = tuple(c for c in spec.controls if not c.decision)
    spec = replace(spec, parameters={**spec.parameters, **added}, controls=controls)
    return Graph(spec.mapped(swap(old, new), swap(old, new)))


@np.errstate(all="ignore")
def _used(model: Model, solution: Solution, time: float) -> dict[str, float]:
    assert solution.duals is not None
    sample = Sample.of(model, solution, solution.duals)
    amounts = sample.width[:, None] * (sample.rule.weights @ sample.at["integrands"])
    middles, integrals = sample.edges[:-1] + sample.width / 2, sample.model.integrals
    present = integrals.rows(middles) == integrals.rows(np.array([time * (1 + WHOLE_PERIODS)]))
    totals = (amounts * present)[middles < time].sum(axis=0)
    names = [r.name for r in model.graph.spec.constraints("integral")]
    return {
        name: total + model.outset.used.get(name, 0) * first
        for name, total, first in zip(names, totals.tolist(), present[0], strict=True)
    }
