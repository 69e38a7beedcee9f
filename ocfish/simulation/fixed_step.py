"""Advance all replicates to the horizon in fixed steps, and yield each step.

Continuous time uses Strang's splitting: half a step of diffusion, a step of the drift by the classical
Runge-Kutta method, and the other half of the diffusion. The bias of a mean is then of second order in the
step where the noise is constant or proportional to its state, and of first order otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import TypeVar

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError
from ocfish.model import Batch, Graph
from ocfish.numerics.grids import subdivide, with_times
from ocfish.numerics.runge_kutta import runge_kutta
from ocfish.simulation.closed_loop import FAULTS, ClosedLoop, Step
from ocfish.simulation.ensemble import Ensemble, most_steps
from ocfish.simulation.equations import ReplicateBatch
from ocfish.simulation.past import RecentPast
from ocfish.simulation.rules import Rule, breaks, grid_through

T = TypeVar("T")
MAX_TIME_STEPS = 65_536
"""The limit in continuous time. Such a run takes tens of seconds, even for one replicate."""
_LEAST_STEPS = 32
"""With fewer steps, two coarse runs could agree by missing the same thing."""
_STABLE = 2.0
"""The classical Runge-Kutta method is stable while the step times the rate of decay is under 2.78."""
_APART = 1e-10
"""Times within this share of the horizon differ by rounding alone."""
_INSIDE = 2e-11
"""The share of the horizon by which a time moves into its interval, past the rounding of a jump's time."""
_RETRIES = 3
"""A fault may come from too long a step. One that outlasts this number of halvings belongs to the model."""


def iterate(ensemble: Ensemble, rules: list[Rule], x: Array, strict: bool = False) -> Iterator[Step]:
    """The steps of a discrete model, from the states x."""
    count = int(ensemble.model.horizon)
    past = RecentPast(ensemble, rules, np.arange(count + 2.0))
    loop = ClosedLoop(ensemble, rules, past, strict)
    equations = loop.equations
    for k in range(count):
        loop.enter(k)
        instant = loop.follow(equations.instant, k, x)
        rates = instant["rates"]
        before, x = x, rates[:, : equations.payoff]
        loop.check(k, k + 1, before, x, rates[:, equations.payoff])
        if loop.late.size:
            past.add([rates[:, equations.variables]], loop.factors)
        yield Step(k, k + 1, instant, rates, loop.cut(rates))
    loop.enter(count)  # no control acts at the end, so the last one is shown again there
    yield loop.last_step(loop.apply(equations.instant, count, x, rates[:, equations.controls], cutting=False))


class FixedSteps:
    """Runs of a continuous model. Their steps are the `cells`, each halved a number of times.

    The noise is laid out on the cells, which no rule changes. A rule's jumps divide the drift alone.
    """

    def __init__(self, ensemble: Ensemble, rules: list[Rule]) -> None:
        self._ensemble, self._rules, model = ensemble, rules, ensemble.model
        self._cells = grid_through(
            [np.arange(0, model.horizon, ensemble.period), model.breaks], model.horizon
        )
        self._jumps = breaks(model, rules)

    def count(self, halvings: int) -> int:
        return (len(self._cells) - 1) << halvings

    def finer_runs(self, run: Callable[[int], T], least: int = 0) -> Iterator[tuple[T, T, int]]:
        """Each run, the one with half its step, and the latter's number of steps, up to the limits of size.

        `run` takes the number of halvings. The first finer run has at least `least` steps.
        """
        first = max(self._coarsest(), math.ceil(math.log2(max(least / self.count(1), 1))))
        if (needed := self.count(first + 1)) > MAX_TIME_STEPS:
            raise ModelError(
                f"The model needs at least {needed:,} time steps, above the limit of {MAX_TIME_STEPS:,}: it "
                "is stiff, or has many periods. Shorten the horizon."
            )
        most = min(MAX_TIME_STEPS, most_steps(self._ensemble.model, self._ensemble.size, needed))
        last = int(math.log2(most / self.count(0)))
        coarse, faults = None, 0
        for halvings in range(first, last + 1):
            try:
                fine = run(halvings)
            except FAULTS:
                coarse, faults = None, faults + 1
                if faults > _RETRIES or halvings >= last - 1:
                    raise
                continue
            if coarse is not None:
                yield coarse, fine, self.count(halvings)
            coarse = fine

    def integrate(self, halvings: int, closing: bool = False) -> Iterator[Step]:
        ensemble, model, x = self._ensemble, self._ensemble.model, self._ensemble.x0
        steps = subdivide(self._cells, np.full(len(self._cells) - 1, 1 << halvings))
        grid = with_times(steps, self._jumps, _APART * model.horizon)
        past = RecentPast(ensemble, self._rules, grid)
        loop, noisy = ClosedLoop(ensemble, self._rules, past), bool(model.graph.spec.diffusion)
        equations, places = loop.equations, np.searchsorted(grid, steps).tolist()
        cells = enumerate(np.diff(self._cells).tolist())
        increments = (dw for cell, width in cells for dw in ensemble.increments(cell, width, halvings + 1))

        def diffused(t: float, x: Array, u: Array, length: float) -> Array:
            if not noisy:
                return x
            inputs = (np.array([t]), x, u, loop.late, loop.known, ensemble.p)
            return model.graph.cached(_diffusion)(*inputs, np.array([length]), next(increments))["states"]

        for first, last in pairwise(places):
            edges, before = grid[first : last + 1].tolist(), x
            start, end, totals = edges[0], edges[-1], np.zeros(1)
            for a, b in pairwise(edges):
                margin = min(_INSIDE * model.horizon, (b - a) / 4)
                times = {0.0: a + margin if a else a, 0.5: (a + b) / 2, 1.0: b - margin}
                loop.enter(times[0.5])
                if a == start:
                    instant = loop.follow(equations.instant, times[0], x)
                    rates, cut = instant["rates"], loop.cut(instant["rates"])
                    x = diffused(times[0], x, rates[:, equations.controls], (end - start) / 2)
                if a > start or noisy:
                    rates = loop.follow(equations.stage, times[0], x)["rates"]
                gained, u = _drift(loop, past, times, b - a, x, rates)
                x, totals = x + gained[:, : equations.payoff], totals + gained
            x = diffused(times[1], x, u, (end - start) / 2)
            loop.check(start, end, before, x, totals[:, equations.payoff])
            ended = loop.follow(equations.instant, times[1], x) if closing or last == places[-1] else None
            yield Step(start, end, instant, totals, cut, ended)
        assert ended is not None
        yield loop.last_step(ended)

    def _coarsest(self) -> int:
        """The fewest halvings that give enough steps, and that keep the fastest state stable at first."""
        ensemble, model, start = self._ensemble, self._ensemble.model, np.zeros(1)
        u = np.clip(0, model.controls.lower, model.controls.upper)
        late = model.history(start)[0, model.sources]
        rates = model.graph.cached(_own_rates)(start, ensemble.x0, u, late, model.known(start), ensemble.p)
        density = max(np.nan_to_num(rates["rates"], posinf=0).max() / _STABLE, _LEAST_STEPS / model.horizon)
        return math.ceil(math.log2(max(np.diff(self._cells).max() * density, 1)))


def _drift(
    loop: ClosedLoop, past: RecentPast, times: dict[float, float], length: float, x: Array, first: Array
) -> tuple[Array, Array]:
    """The integral of the rates over an interval, and the controls at its end.

    `times` has the time of each node of the Runge-Kutta step, and `first` the rates at its start.
    """
    equations, nx = loop.equations, x.shape[1]

    def rate(node: float, ahead: Array) -> Array:
        loop.check(times[0], times[node], x, ahead, first[:, nx])  # before a rule is blamed for a NaN state
        return loop.follow(equations.stage, times[node], ahead)["rates"]

    step = runge_kutta(rate, x, length, first)
    last = step.rates[3]
    if loop.late.size:
        inner = step.rates[1] + step.rates[2]
        points = [rates[:, equations.variables].copy() for rates in (first, inner / 2, last)]
        points[1][:, :nx] = x + length / 24 * (5 * first + 4 * inner - last)[:, :nx]  # the dense output
        points[2][:, :nx] = x + step.change[:, :nx]
        past.add(points, loop.factors)
    return step.change, last[:, equations.controls]


def _diffusion(graph: Graph) -> Batch:
    """Of the inputs, a length of time h and the increments dW over it: the `states` after diffusion alone.

    The step is x + g (exp(s dW - s^2 h / 2) - 1) / s, with s = dg/dx, which is exact if the coefficient g is
    linear in its own state. So it keeps the mean, keeps a stock with noise in proportion to it above zero,
    and agrees with Milstein's step to first order.
    """
    length, increments = ca.SX.sym("length"), ca.SX.sym("increments", len(graph.spec.diffusion))
    states = ca.SX(graph.x)
    noisy = [i for i, state in enumerate(graph.spec.states) if state.name in graph.spec.diffusion]
    for k, i in enumerate(noisy):
        g, dw = graph.diffusion[i], increments[k]
        slope = ca.if_else(g == 0, 0, ca.jacobian(g, graph.x[i]))  # a root has none at 0
        states[i] += g * ca.if_else(slope == 0, dw, ca.expm1(slope * (dw - slope * length / 2)) / slope)
    return ReplicateBatch([*graph.inputs, length, increments], {"states": states})


def _own_rates(graph: Graph) -> Batch:
    """Of the inputs: the `rates` at which each state acts on itself. Its unit does not change them."""
    drift, noise = (ca.diag(ca.jacobian(part, graph.x)) for part in (graph.dynamics, graph.diffusion))
    return Batch(graph.inputs, {"rates": ca.fabs(drift) + noise**2})
