"""The model at one instant, for all replicates in one call."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.errors import Unsupported
from ocfish.model import Batch, Graph
from ocfish.model.batch import Bound
from ocfish.model.graph import column, depends
from ocfish.model.tape import Broadcast
from ocfish.roles import Role

_MANY = 500
"""With fewer replicates, the cost of calling NumPy for each operation outweighs its speed."""


class ReplicateBatch(Batch):
    """A `Batch` of the time, the states and more, with a quicker way for one replicate and for many.

    The ways agree up to rounding.
    """

    def __init__(self, inputs: Sequence[ca.SX], outputs: Mapping[str, ca.SX]) -> None:
        super().__init__(inputs, outputs)
        self._symbols, self._expressions = ca.vertcat(*inputs), ca.veccat(*outputs.values())

    def __call__(self, *inputs: Array) -> dict[str, Array]:
        count = len(inputs[1])
        if count == 1:
            run = self._idle.pop(1, None) or Bound(self._function, [np.empty((1, self._symbols.numel()))])
            np.concatenate(inputs, axis=None, out=run.inputs[0][0])
            found = run()[None].copy()
            self._idle[1] = run
        elif count >= _MANY and self._broadcast:
            values = [entry for a in inputs for entry in (a.T if a.ndim == 2 and len(a) > 1 else a.ravel())]
            found = np.empty((count, self._width), order="F")
            for entry, value in zip(found.T, self._broadcast(values), strict=True):
                entry[:] = value
        else:
            return super().__call__(*inputs)
        return {name: found[:, where] for name, where in self._out.items()}

    @cached_property
    def _broadcast(self) -> Broadcast | None:
        try:
            return Broadcast(self._symbols, self._expressions)
        except Unsupported:  # the model calls an interpolant, say
            return None


class Equations:
    """Batches, and where things stand in their results. Made once for a graph.

    `stage`, `instant` and `bounded` take the graph's inputs with the controls that the rules ask for, and
    then the shocks, 1 to cut the controls to their bounds or else 0, the discount rate, the fixed bounds of
    the controls, and 1 for each path constraint with a limit of zero.

    The `rates` are the dynamics, the discounted payoff, the integrands, and then what is `shown`: the
    states, the controls as cut, and the outputs.
    """

    def __init__(self, graph: Graph) -> None:
        nx, nu = graph.x.numel(), graph.u.numel()
        self.payoff = nx
        self.integrands = slice(nx + 1, nx + 1 + graph.integrands.numel())
        self.carried = slice(self.integrands.stop)
        self.shown = slice(self.integrands.stop, self.integrands.stop + nx + nu + graph.outputs.numel())
        self.variables = slice(self.shown.start, self.shown.start + nx + nu)
        self.states = slice(self.variables.start, self.variables.start + nx)
        self.controls = slice(self.states.stop, self.variables.stop)
        self.in_step = graph.mixed | depends(graph.paths, graph.w).any(axis=1)
        """Which path constraints belong to a step, with its control or shock, and not to a state."""

        self._graph, cutting, discount = graph, ca.SX.sym("cutting"), ca.SX.sym("discount")
        lower, upper = ca.SX.sym("lower", nu), ca.SX.sym("upper", nu)
        self._against_zero = ca.SX.sym("against_zero", graph.paths.numel())
        self._inputs = [*graph.inputs, graph.w, cutting, discount, lower, upper, self._against_zero]
        payoff = graph.running * ca.exp(-discount * graph.t)
        self._rates = ca.vertcat(graph.dynamics, payoff, graph.integrands, graph.x, graph.u, graph.outputs)

        # A bound that moves, such as upper=x, reads only earlier controls. A fixed bound prevails over it.
        self._bounded, taken = (ca.fmin(ca.fmax(graph.u, lower), upper) for _ in range(2))
        moving = _moving_bounds(graph)
        for j, (least, most) in moving.items():
            moved = ca.fmax(ca.fmin(graph.u[j], most), least)
            self._bounded[j] = ca.fmin(ca.fmax(moved, lower[j]), upper[j])
            taken[j] = ca.substitute(self._bounded[j], graph.u[:j, 0], taken[:j, 0])
        self._taken = ca.if_else(cutting, taken, graph.u) if nu else graph.u
        self.present_bounds = {j for j in moving if not depends(self._bounded[j], graph.d).any()}
        """The controls with a bound that moves, and that reads no delayed value."""

    @cached_property
    def stage(self) -> Batch:
        """The `rates`."""
        return self._under_cut_controls({"rates": self._rates})

    @cached_property
    def instant(self) -> Batch:
        """The `rates`; and of each path constraint its value in `paths`, its size, and whether it is
        `active`.

        With diffusion it adds each constraint's `volatility`, and that volatility's `slope` by the value.
        """
        graph = self._graph
        active = column(r.window.within if r.window else ca.SX(1) for r in graph.spec.constraints("path"))
        parts = {"rates": self._rates, "paths": graph.paths, "sizes": self._path_sizes(), "active": active}
        if graph.spec.diffusion and graph.paths.numel():
            # A constraint on a control also moves with the rule, whose slope is not known. It is left out.
            gradients = ca.jacobian(graph.paths * ca.DM(~self.in_step * 1.0), graph.x)
            directions = gradients @ ca.diag(graph.diffusion**2)
            variance = ca.sum2(gradients * directions)
            parts["volatility"] = ca.sqrt(variance)
            parts["slope"] = ca.sum2(ca.jacobian(variance, graph.x) * directions) / (2 * variance**1.5)
        return self._under_cut_controls(parts)

    @cached_property
    def bounded(self) -> Batch:
        """Each of the `controls` cut to its bounds, with the others as they are given."""
        return ReplicateBatch(self._inputs, {"controls": self._bounded})

    @cached_property
    def terminal(self) -> Batch:
        """Of (t, x, k, p): the terminal `payoff`, and the `terminals` with the `sizes` of their terms."""
        graph = self._graph
        sizes = ca.fabs(ca.jacobian(graph.terminals, graph.x)) @ ca.fabs(graph.x)
        parts = {"payoff": graph.terminal, "terminals": graph.terminals, "sizes": sizes}
        return Batch([graph.t, graph.x, graph.k, graph.p], parts)

    def _under_cut_controls(self, parts: dict[str, ca.SX]) -> Batch:
        found = ca.substitute(list(parts.values()), [self._graph.u], [self._taken])
        return ReplicateBatch(self._inputs, dict(zip(parts, found, strict=True)))

    def _path_sizes(self) -> ca.SX:
        """|c| or, against a limit of zero, the largest term |z dc/dz| if that is more.

        A gap such as h - x is only rounding while it binds, so its own value gives it no size.
        """
        paths, z = self._graph.paths, ca.vertcat(self._graph.variables, self._graph.w)
        sizes = ca.fabs(paths)
        for i, terms in enumerate(ca.horzsplit(ca.fabs(ca.diag(z) @ ca.jacobian(paths, z).T))):
            if not paths[i].is_symbolic():
                sizes[i] = ca.fmax(sizes[i], self._against_zero[i] * ca.mmax(terms))
        return sizes


def _moving_bounds(graph: Graph) -> dict[int, list[ca.SX]]:
    """The lower and upper bound of each control that has one which the model holds as a path constraint."""
    rows = {(r.role, r.owner): i for i, r in enumerate(graph.spec.constraints("path"))}
    found: dict[int, list[ca.SX]] = {}
    for j, control in enumerate(graph.spec.controls):
        for side, role in enumerate((Role.LOWER, Role.UPPER)):
            if (row := rows.get((role, control.name))) is not None:
                ends = found.setdefault(j, [ca.SX(-ca.inf), ca.SX(ca.inf)])
                ends[side] = -ca.substitute(graph.paths[row], control.symbol, ca.SX(0))
    return found
