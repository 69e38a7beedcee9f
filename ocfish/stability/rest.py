"""The model at rest, as expressions: each delayed value equals the present one."""

from __future__ import annotations

from functools import cached_property

import casadi as ca

from ocfish.model import Batch, Graph
from ocfish.model.expressions import used
from ocfish.stability.rounding import rounding


class Rest:
    """Functions of one vector that holds the states, then the controls, then the parameters."""

    def __init__(self, graph: Graph) -> None:
        spec = graph.spec
        self.names = [*(v.name for v in (*spec.states, *spec.controls)), *spec.parameters]
        self._graph, self._all = graph, ca.vertcat(graph.x, graph.u, graph.p)
        self._change = graph.undelayed(graph.dynamics) - (graph.x if spec.discrete else 0)
        self._balances: dict[int | None, Batch] = {}
        self._measures: dict[int | None, Batch] = {}

    def _slopes(self, expressions: ca.SX, varied: int | None) -> ca.SX:
        """By the states and then the varied entry, transposed so that a `Batch` gives it row by row."""
        last = ca.SX(expressions.numel(), 1)
        if varied is not None:
            last = ca.jacobian(expressions, self._all[varied])
        return ca.horzcat(ca.jacobian(expressions, self._graph.x), last).T

    @cached_property
    def _noise(self) -> ca.SX:
        return rounding(self._change)

    def balance(self, varied: int | None) -> Batch:
        """The `change` of each state per unit of time or per step, its `slopes` and its `noise`."""
        if varied not in self._balances:
            parts = {"change": self._change, "slopes": self._slopes(self._change, varied)}
            self._balances[varied] = Batch([self._all], parts | {"noise": self._noise})
        return self._balances[varied]

    @cached_property
    def linear(self) -> Batch:
        """The derivatives by the states `now` and by the `late` values, and the diagonal's `noise`."""
        now, late = (
            self._graph.undelayed(ca.jacobian(self._graph.dynamics, by))
            for by in (self._graph.x, self._graph.d)
        )
        return Batch([self._all], {"now": now.T, "late": late.T, "noise": rounding(ca.diag(now))})

    @cached_property
    def timeless(self) -> list[bool]:
        """For each output and then the running payoff: is it free of time?"""
        graph = self._graph
        parts = [*(graph.outputs[i] for i in range(graph.outputs.numel())), graph.running]
        return [graph.t.element_hash() not in used(part) for part in parts]

    def measures(self, varied: int | None) -> Batch:
        """The `values` and `slopes` of the outputs and then the running payoff. Read only the timeless."""
        if varied not in self._measures:
            graph = self._graph
            clock = ca.vertcat(graph.t, graph.k)
            values = graph.undelayed(ca.vertcat(graph.outputs, graph.running))
            values = ca.substitute(values, clock, ca.SX.zeros(clock.numel()))
            parts = {"values": values, "slopes": self._slopes(values, varied)}
            self._measures[varied] = Batch([self._all], parts)
        return self._measures[varied]
