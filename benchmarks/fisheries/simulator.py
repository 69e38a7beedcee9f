"""Integrate a draw under a given policy. Of ocfish, only the model's own expressions are used."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

import ocfish as oc
from benchmarks.fisheries.records import Draw
from ocfish.arrays import Array
from ocfish.model import freeze
from ocfish.model.batch import call

FEASIBLE = 1e-6
"""The relative violation allowed to a judge's policy: too little to buy a hundredth of a winning margin."""
_FINE_STEPS = 2000
_FINE_STEP_RATE = 0.25
"""Step times fastest rate in a replay, a tenth of the limit of stability of the Runge-Kutta method."""
_COARSE_STEP_RATE = 1.5
"""The same in a search, which only has to find a good policy."""
_STIFF_RATE = 20
"""Per year. Above it, a few implicit steps cost less than the explicit steps that would be stable."""
_IMPLICIT_STEPS = 2
_EVENT_REACH = 5
"""Widths from its centre beyond which a Gaussian is below 1e-10."""
_FINE_PER_WIDTH = 40
"""Steps per width of an event, so that the peak of a floor is sampled to about 1e-4 of its height."""
_INSIDE = 1e-7
"""The share of a step by which a policy is read inside it, to take the right side of a jump."""


@dataclass(frozen=True)
class Policy:
    edges: Array
    """The controls are smooth between these times."""
    controls: Callable[[Array], Array]
    """One row per time."""

    @classmethod
    def piecewise(cls, edges: Array, levels: Array) -> Policy:
        return cls(edges, lambda t: levels[np.searchsorted(edges[1:-1], t, side="right")])

    @classmethod
    def of(cls, solution: oc.Solution) -> Policy:
        def controls(t: Array) -> Array:
            values = solution.at(t)
            return np.column_stack([values[control.name] for control in solution.problem.controls])

        return cls(solution.curves.edges, controls)


@dataclass(frozen=True)
class Replay:
    objective: float
    states: Array
    lowest: Array
    highest: Array
    """The extremes of each constraint: the integrals, then the paths."""


class Simulator:
    """Steps map (states, [time, length, controls]) to the next states, gains and path constraints.

    The gains are the discounted payoff and then each integrand, summed over the step.
    """

    def __init__(self, draw: Draw) -> None:
        self.draw, self.model = draw, freeze(draw.problem)
        model, graph = self.model, self.model.graph
        gains = ca.vertcat(ca.exp(-model.discount * graph.t) * graph.running, graph.integrands)
        self._rates = ca.Function("rates", [graph.t, graph.x, graph.u], [graph.dynamics, gains])
        self._paths = ca.Function("paths", [graph.t, graph.x, graph.u], [graph.paths])
        self.lower = np.concatenate([model.integrals.lower, model.paths.lower])
        self.upper = np.concatenate([model.integrals.upper, model.paths.upper])

    def periods(self, count: int) -> Array:
        """The edges between which a judge holds the controls: the model's own, or `count` and the events."""
        model = self.model
        if model.discrete or model.holds.any():
            return np.arange(0, model.horizon + 0.5, 1 if model.discrete else model.holds.max())
        return self._with_events(np.linspace(0, model.horizon, count + 1), per_width=1)

    def coarse_step(self, edges: Array) -> ca.Function:
        """A step over one period, under constant controls. Its paths have a column for each inner time."""
        x, t, h = self.model.graph.x, ca.SX.sym("t"), ca.SX.sym("h")
        u, stiff = self.model.graph.u, self.draw.rate > _STIFF_RATE
        stable = math.ceil(np.diff(edges).max() * self.draw.rate / _COARSE_STEP_RATE)
        count = 1 if self.model.discrete else _IMPLICIT_STEPS if stiff else max(stable, 1)
        y, gains, paths = x, 0, [self._paths(t, x, u)]
        for i in range(count):
            now, step = t + i * h / count, h / count
            y, gained = self._rosenbrock(now, step, y, u) if stiff else self._advance(now, step, y, u, u, u)
            gains += gained
            paths.append(self._paths_after(now + step, y, u, paths[0]))
        return ca.Function("coarse", [x, ca.vertcat(t, h, u)], [y, gains, ca.densify(ca.horzcat(*paths))])

    def replay(self, policy: Policy) -> Replay:
        """Integrate by classical Runge-Kutta steps that stop at every edge of the policy."""
        model = self.model
        if model.discrete:
            edges, shares = self.periods(0), (0.0, 0.0, 0.0)
        else:
            count = max(_FINE_STEPS, math.ceil(model.horizon * self.draw.rate / _FINE_STEP_RATE))
            edges = np.union1d(np.linspace(0, model.horizon, count + 1), policy.edges)
            edges, shares = self._with_events(edges, _FINE_PER_WIDTH), (_INSIDE, 0.5, 1 - _INSIDE)
        t, h = edges[:-1], np.diff(edges)
        data = np.column_stack([t, h, *(policy.controls(t + share * h) for share in shares)])
        states, gains, paths = call(self._fine_step.mapaccum(len(t)), [model.x0, data.ravel()])
        totals, paths = gains.reshape(len(t), -1).sum(axis=0), paths.reshape(2 * len(t), -1)
        lowest, highest = (np.concatenate([totals[1:], ends]) for ends in (paths.min(0), paths.max(0)))
        return Replay(float(totals[0]), np.vstack([model.x0, states.reshape(len(t), -1)]), lowest, highest)

    def violation(self, replay: Replay) -> float:
        """The worst breach of a constraint, relative to its scale. NaN if the integration failed."""
        breaches = np.maximum(self.lower - replay.lowest, replay.highest - self.upper) / self.scales
        return float(breaches.max(initial=0))

    def constant(self, share: float) -> Replay:
        """With each control at this share of its range."""
        low, high = self.model.controls.lower, self.model.controls.upper
        return self.replay(
            Policy.piecewise(np.array([0, self.model.horizon]), (low + share * (high - low))[None])
        )

    @cached_property
    def scales(self) -> Array:
        """The limit of each constraint or, where that is 0, its largest size under middling controls."""
        limits = np.abs(np.nan_to_num([self.lower, self.upper], posinf=0, neginf=0)).max(axis=0)
        middling = self.constant(0.5)
        return np.where(limits > 0, limits, np.abs([middling.lowest, middling.highest]).max(axis=0))

    def _with_events(self, edges: Array, per_width: int) -> Array:
        offsets = np.linspace(-_EVENT_REACH, _EVENT_REACH, 2 * _EVENT_REACH * per_width + 1)
        times = np.concatenate([edges, *(event.centre + event.width * offsets for event in self.draw.events)])
        return np.unique(np.clip(times, 0, self.model.horizon))

    @cached_property
    def _fine_step(self) -> ca.Function:
        x, t, h = self.model.graph.x, ca.SX.sym("t"), ca.SX.sym("h")
        first, middle, last = (ca.SX.sym("u", len(self.model.controls)) for _ in range(3))
        y, gains = self._advance(t, h, x, first, middle, last)
        before = self._paths(t, x, first)
        paths = ca.densify(ca.horzcat(before, self._paths_after(t + h, y, last, before)))
        return ca.Function("fine", [x, ca.vertcat(t, h, first, middle, last)], [y, gains, paths])

    def _paths_after(self, t: ca.SX, x: ca.SX, u: ca.SX, before: ca.SX) -> ca.SX:
        """In discrete time a control does not act on the next states, so mixed rows stay as they were."""
        after = self._paths(t, x, u)
        for row in np.flatnonzero(self.model.graph.mixed & self.model.discrete).tolist():
            after[row] = before[row]
        return after

    def _advance(self, t: ca.SX, h: ca.SX, x: ca.SX, *controls: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The map itself, or a Runge-Kutta step with the controls at its start, middle and end."""
        first, middle, last = controls
        k1, g1 = self._rates(t, x, first)
        if self.model.discrete:
            return k1, g1
        k2, g2 = self._rates(t + h / 2, x + h / 2 * k1, middle)
        k3, g3 = self._rates(t + h / 2, x + h / 2 * k2, middle)
        k4, g4 = self._rates(t + h, x + h * k3, last)
        return x + h / 6 * (k1 + 2 * (k2 + k3) + k4), h / 6 * (g1 + 2 * (g2 + g3) + g4)

    def _rosenbrock(self, t: ca.SX, h: ca.SX, x: ca.SX, u: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The L-stable linearly implicit method ROS2, of second order, with the gains as further states."""
        graph, n = self.model.graph, x.numel()
        both = ca.vertcat(*self._rates(graph.t, graph.x, graph.u))
        slopes = ca.Function("slopes", [graph.t, graph.x, graph.u], [ca.jacobian(both, graph.x)])(t, x, u)
        slopes *= (1 - math.sqrt(0.5)) * h
        inverse = ca.inv_minor(ca.SX.eye(n) - slopes[:n, :])

        def implicit(rates: ca.SX) -> ca.SX:
            change = inverse @ rates[:n]
            return ca.vertcat(change, rates[n:] + slopes[n:, :] @ change)

        k1 = implicit(ca.vertcat(*self._rates(t, x, u)))
        k2 = implicit(ca.vertcat(*self._rates(t + h, x + h * k1[:n], u)) - 2 * k1)
        step = h * (3 * k1 + k2) / 2
        return x + step[:n], step[n:]
