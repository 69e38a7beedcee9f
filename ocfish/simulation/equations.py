"""The model at one instant, for all replicates in one call."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocfish.model import Batch, Graph
from ocfish.model.graph import column, depends
from ocfish.simulation.moving_bounds import moving_bounds
from ocfish.simulation.wide import Wide


class Equations:
    """Batches, and where things stand in their results. Made once for a graph.

    `stage` and `instant` take the graph's inputs with the controls that a rule asks for, and then the shocks,
    the discount rate, the fixed bounds of the controls, and 1 to cut the controls to their bounds or else 0.
    Both give `rates`: the dynamics, the discounted payoff, the integrands, and then what is `shown`, the
    states, the controls as cut, and the outputs.

    `instant` adds, for each path constraint, its value in `paths`, the `sizes` of its terms, and whether it
    is `active`; with diffusion also its `volatility`, and that volatility's `slope` by the value.
    """

    def __init__(self, graph: Graph) -> None:
        nx, nu = graph.x.numel(), graph.u.numel()
        self.payoff = nx
        self.integrands = slice(nx + 1, nx + 1 + graph.integrands.numel())
        self.shown = slice(self.integrands.stop, None)
        self.variables = slice(self.integrands.stop, self.integrands.stop + nx + nu)
        self.controls = slice(self.variables.stop - nu, self.variables.stop)
        self.in_step = graph.mixed | depends(graph.paths, graph.w).any(axis=1)
        """Which path constraints belong to a step, with its control or shock, and not to a state."""

        discount, cutting = ca.SX.sym("discount"), ca.SX.sym("cutting")
        lower, upper = ca.SX.sym("lower", nu), ca.SX.sym("upper", nu)
        inputs = [*graph.inputs, graph.w, discount, lower, upper, cutting]
        taken = ca.if_else(cutting, _within_bounds(graph, lower, upper), graph.u) if nu else graph.u

        def batch(parts: dict[str, ca.SX]) -> Batch:
            found = ca.substitute(list(parts.values()), [graph.u], [taken]) if nu else parts.values()
            return Wide(inputs, dict(zip(parts, found, strict=True)))

        payoff = graph.running * ca.exp(-discount * graph.t)
        rates = ca.vertcat(graph.dynamics, payoff, graph.integrands, graph.x, graph.u, graph.outputs)
        self.stage = batch({"rates": rates})
        self.instant = batch({"rates": rates, **_monitored(graph, self.in_step)})
        sizes = _term_sizes(graph.terminals, graph.x)
        ends = {"payoff": graph.terminal, "terminals": graph.terminals, "sizes": sizes}
        self.ends = Batch([graph.t, graph.x, graph.k, graph.p], ends)
        """The terminal `payoff`, and the terminal constraints with the `sizes` of their terms."""


def diffusion_step(graph: Graph) -> Batch:
    """Of the inputs, a length of time and the increments over it: the `states` after diffusion alone.

    Each coefficient is taken as linear in its own state, for which the step is exact. So it keeps the mean,
    keeps a stock with noise in proportion to it above zero, and agrees with Milstein's step to first order.
    """
    length, increments = ca.SX.sym("length"), ca.SX.sym("increments", len(graph.spec.diffusion))
    states = ca.SX(graph.x)
    noisy = [i for i, state in enumerate(graph.spec.states) if state.name in graph.spec.diffusion]
    for k, i in enumerate(noisy):
        g, dw = graph.diffusion[i], increments[k]
        slope = ca.if_else(g == 0, 0, ca.jacobian(g, graph.x[i]))  # a root has none at 0
        states[i] += g * ca.if_else(slope == 0, dw, ca.expm1(slope * (dw - slope * length / 2)) / slope)
    return Wide([*graph.inputs, length, increments], {"states": states})


def own_rates(graph: Graph) -> Batch:
    """Of the inputs: the `rates` at which each state acts on itself. Its unit does not change them."""
    drift, noise = (ca.diag(ca.jacobian(part, graph.x)) for part in (graph.dynamics, graph.diffusion))
    return Batch(graph.inputs, {"rates": ca.fabs(drift) + noise**2})


def windows(graph: Graph) -> Batch:
    """Of (t, k, p): whether each path constraint is `active`."""
    return Batch([graph.t, graph.k, graph.p], {"active": _windows(graph)})


def _within_bounds(graph: Graph, lower: ca.SX, upper: ca.SX) -> ca.SX:
    """Where a moving bound has crossed a fixed one, the fixed one holds."""
    taken = ca.fmin(ca.fmax(graph.u, lower), upper)
    for j, ends in graph.cached(moving_bounds).items():
        least, most = ca.substitute(list(ends), [graph.u], [taken])
        taken[j] = ca.fmin(ca.fmax(ca.fmax(ca.fmin(graph.u[j], most), least), lower[j]), upper[j])
    return taken


def _monitored(graph: Graph, in_step: np.ndarray) -> dict[str, ca.SX]:
    moving = ca.vertcat(graph.x, graph.u, graph.d, graph.w)
    found = {
        "paths": graph.paths,
        "sizes": _term_sizes(graph.paths, moving),
        "active": _windows(graph),
    }
    if graph.spec.diffusion and graph.paths.numel():
        # A constraint on a control also moves with the rule, whose slope is not known. It gets no volatility.
        gradients = ca.jacobian(graph.paths * ca.DM(~in_step * 1.0), graph.x)
        directions = gradients @ ca.diag(graph.diffusion**2)
        variance = ca.sum2(gradients * directions)
        found["volatility"] = ca.sqrt(variance)
        found["slope"] = ca.sum2(ca.jacobian(variance, graph.x) * directions) / (2 * variance**1.5)
    return found


def _term_sizes(expressions: ca.SX, symbols: ca.SX) -> ca.SX:
    """A gap such as h - x is only rounding while it binds, so its own value gives it no size."""
    return ca.fabs(ca.jacobian(expressions, symbols)) @ ca.fabs(symbols)


def _windows(graph: Graph) -> ca.SX:
    return column(r.window.within if r.window else ca.SX(1) for r in graph.spec.constraints("path"))
