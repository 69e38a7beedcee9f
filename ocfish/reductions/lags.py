"""A lag in discrete time becomes a row of states, each of which hands a value on to the next.

For x(t - 2) they are s1(t + 1) = x(t) and s2(t + 1) = s1(t), and they start from the history. The costate of
x then holds the advanced terms of the delayed problem, so the way back only drops the added states.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from ocfish.errors import Unsupported
from ocfish.limits import MAX_STATES
from ocfish.model import Graph, Model
from ocfish.model.decisions import swap
from ocfish.model.expressions import Number, used
from ocfish.model.features import Feature
from ocfish.model.graph import depends
from ocfish.model.spec import UNBOUNDED, Declared
from ocfish.reductions.reduction import Reduction, with_values
from ocfish.results.solution import Solution
from ocfish.roles import Role


class ShiftStates(Reduction):
    @classmethod
    def of(cls, model: Model) -> ShiftStates | None:
        if not model.discrete or not len(model.lags):
            return None
        _check(model)
        spec, lags = model.graph.spec, tuple(model.lags.astype(int).tolist())
        past = model.history(-np.arange(1.0, max(lags) + 2))
        variables, longest = (*spec.states, *spec.controls), _longest(model.graph, lags)
        starts, outside = {}, set()
        for column, source in enumerate(variables):
            lower, upper = source.bounds.at(model.values)
            for k, value in enumerate(past[: longest.get(source.name, 0), column].tolist(), 1):
                starts[_name(source.name, k)] = value
                if not lower <= value <= upper:
                    outside.add(source.name)
        graphs, key = model.graph.cached(_graphs), (lags, frozenset(outside))
        if key not in graphs:
            graphs[key] = _shifted(model.graph, *key)
        outset = replace(model.outset, states={**model.outset.states, **starts})
        return cls(model, model.changed(graphs[key], outset=outset))

    def forward(self, solution: Solution) -> Solution:
        found, states = super().forward(solution), self.model.graph.spec.states
        for i, state in enumerate(states):
            if state.role is Role.LAGGED:
                source = i - 1 if states[i - 1].owner == state.owner else found.names.index(state.owner)
                values = np.append(self.model.x0[i], found.curves.values[:-1, 0, source])
                found = with_values(found, [i], values[:, None, None])
        return found


def _name(source: str, lag: int) -> str:
    return f"{source}(t-{lag})"


def _graphs(graph: Graph) -> dict[tuple[tuple[int, ...], frozenset[str]], Graph]:
    """The rewritten graphs. A lag may be a parameter, so there may be several."""
    return {}


def _longest(graph: Graph, lags: tuple[int, ...]) -> Mapping[str, int]:
    """The longest lag of each state and control that the equations read."""
    read, longest = used(ca.vertcat(graph.instant, graph.outputs)), dict[str, int]()
    for delay, lag in zip(graph.spec.delays, lags, strict=True):
        if delay.symbol.element_hash() in read:
            longest[delay.source] = max(lag, longest.get(delay.source, 0))
    return longest


def _shifted(graph: Graph, lags: tuple[int, ...], unbounded: frozenset[str]) -> Graph:
    """Each added state has the bounds of its source, unless the history of that lies outside them."""
    spec, longest = graph.spec, _longest(graph, lags)
    states, dynamics, symbols = [], {}, {}
    for source in (*spec.states, *spec.controls):
        bounds = UNBOUNDED if source.name in unbounded else source.bounds
        symbols[source.name, 0] = source.symbol
        for k in range(1, longest.get(source.name, 0) + 1):
            name = _name(source.name, k)
            symbols[source.name, k] = ca.SX.sym(name)
            state = Declared(name, symbols[source.name, k], bounds, source.unit, ca.SX(0), Number("", 0.0))
            states.append(replace(state, role=Role.LAGGED, owner=source.name))
            dynamics[name] = symbols[source.name, k - 1]
    new = [symbols.get((delay.source, lag), ca.SX(0)) for delay, lag in zip(spec.delays, lags, strict=True)]
    spec = spec.mapped(swap([delay.symbol for delay in spec.delays], new), lambda expr: expr)
    return Graph(
        replace(spec, states=(*spec.states, *states), dynamics={**spec.dynamics, **dynamics}, delays=())
    )


def _check(model: Model) -> None:
    graph = model.graph
    if model.lags.max() * len(set(model.sources.tolist())) > MAX_STATES:
        raise Unsupported(
            f"Lags of up to {model.lags.max():,.0f} steps would need more than the limit of {MAX_STATES:,} "
            "states to remember the past. Use ocfish.solve with method='direct' or 'sweep'.",
            Feature.DELAYS,
        )
    # Such a limit would turn into one on states alone, which holds at the last step too.
    looks_back = graph.mixed & ~depends(graph.paths, graph.u).any(axis=1)
    if looks_back.any() and model.horizon < np.inf:
        raise Unsupported(
            f"The path constraint {model.paths.names[looks_back.argmax()]!r} limits an earlier control and "
            "no present one. Put the limit on the present control, or use ocfish.solve.",
            Feature.PATHS,
        )
