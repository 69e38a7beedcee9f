"""Integrate a continuous model without noise by LSODA, in ever finer passes.

LSODA chooses its own steps, so it takes a stiff model or a policy's steep ramp in its stride.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.errors import NotConverged
from ocfish.limits import Clock
from ocfish.model import Graph
from ocfish.numerics.grids import inside
from ocfish.numerics.polynomials import gauss, lagrange, lobatto
from ocfish.results.curves import Curves
from ocfish.simulation.closed_loop import HUGE, Step, listed
from ocfish.simulation.ensemble import Ensemble
from ocfish.simulation.past import WholePast
from ocfish.simulation.path import Observations, Path
from ocfish.simulation.rules import Rule, breaks, grid_through

_PASSES = ((1e-8, 150), (1e-10, 233), (1e-12, 377), (3e-14, 610))
"""The tolerance of each pass, and its least number of steps. These differ so that no two share their gaps."""
_WINDOW = 5_000
"""This number of steps with no break among them must make some headway, or the simulation has stalled."""
_MOST_STEPS = 500_000
"""The limit on the steps of one pass, each of which is kept."""
_RETRIES = 200
"""The most times between two breaks that a step is shortened because the model was undefined at its end."""
_POINTS = 7
"""The number of Lobatto points at which each interval is recorded."""
_SMOOTH = 1e-7
"""A column is resolved on an interval if its other points predict one of them to this relative error."""
_MOST_HALVED = 4_000
"""If more intervals than this are rough at once, the cause is rounding noise, which no halving smooths."""
_TALLIED_STEPS = 1_024
"""The least steps for a tally, which counts the time in which a constraint is broken to about one step."""


def integrate(ensemble: Ensemble, rules: list[Rule], tol: float) -> tuple[AdaptivePath, float]:
    """The last pass, and its error."""
    model = ensemble.model
    edges, last, error = breaks(model, rules), None, math.inf
    for rtol, steps in _PASSES:
        Clock().report(f"simulating with a step tolerance of {rtol:g}")
        past = WholePast(ensemble, rules)
        _one_pass(past, edges, rtol, last.sizes if last else None, model.horizon / steps)
        before, last = last, AdaptivePath(past)
        # The gap is about the error of the coarser pass, so it overstates that of the finer.
        if before and (error := max(last.gap(before), rtol)) <= tol:
            break
        if not before:  # a break between each two switches of a feedback rule lets no pass skip a spell
            feedback = [r for r, hold in zip(rules, model.holds, strict=True) if r.feedback and not hold]
            switches = [rule.jumps(model, past.states) for rule in feedback]
            edges = grid_through([edges, *((t[1:] + t[:-1]) / 2 for t in switches)], model.horizon)
    assert last
    return last, error


def _one_pass(past: WholePast, edges: Array, rtol: float, sizes: Array | None, longest: float) -> None:
    """Integrate from break to break, in steps of at most `longest`.

    `sizes` are the largest values of the states and totals on an earlier pass, which make the
    tolerances independent of the units. The first pass has only the initial states to go by.
    """
    model, nx = past.model, len(past.model.states)
    y = np.concatenate([model.x0, np.zeros(1 + len(model.integrals.edges))])
    if sizes is None:
        sizes = np.where(np.arange(len(y)) < nx, 1.0, HUGE)
    atol = 1e-2 * rtol * np.where(y != 0, np.abs(y), np.where(sizes > 0, sizes, 1))
    # A stock that grows in proportion to itself can return from almost nothing, so its digits always count.
    atol[:nx] *= np.where(model.graph.cached(_proportional), 1e-40, 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda", UserWarning)  # its failures are reported as errors
        for start, end in pairwise(edges.tolist()):
            y = _cross(past, start, end, y, rtol=rtol, atol=atol, max_step=longest)


def _cross(past: WholePast, start: float, end: float, y: Array, **options: object) -> Array:
    """Take the states and totals y from one break to the next."""
    from scipy.integrate import LSODA

    loop, horizon, nx = past.loop, past.model.horizon, len(past.model.states)
    first, last = start * (1 + 2e-12), end * (1 - 2e-12)  # the right side of each jump
    faults: list[tuple[float, Exception]] = []

    def rates(t: float, y: Array) -> Array:
        """An error is kept for later: it may belong to a trial point that a shorter step avoids."""
        if not faults:
            past.present = within, x = min(max(t, first), last), y[:nx]
            try:
                return loop.follow(loop.equations.stage, within, x[None])["rates"][0, : len(y)]
            except Exception as error:
                faults.append((t, error))
        return np.zeros(len(y))

    past.enter(first, last, y[:nx])
    solver = LSODA(rates, start, y, end, **options)
    t, count, retries, mark = start, 0, 0, start
    while end - t > 1e-14 * end:
        solver.step()
        if faults:
            when, fault = faults.pop()
            reach, retries = min(when, end) - t, retries + 1
            if reach <= 1e-12 * max(t, 1e-6 * horizon) or retries > _RETRIES:
                raise fault
            solver = LSODA(rates, t, y, end, first_step=reach / 8, **options)
            continue
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            raise _stalled(past, t, y[:nx])
        if (sizes := np.abs(solver.y[:nx])).max() > HUGE:
            raise loop.blow_up(solver.t, solver.y, int(sizes.argmax()))
        if solver.t > t:
            t, y = solver.t, solver.y.copy()
            past.edges.append(t)
            past.steps.append(solver.dense_output())
        count += 1
        if count % _WINDOW == 0:
            if t - mark < min(1e-3 * horizon, 0.1 * t):
                raise _stalled(past, t, y[:nx])
            mark = t
        if len(past.steps) > _MOST_STEPS:
            raise NotConverged(
                f"The simulation took {_MOST_STEPS:,} steps to reach t = {t:g}. Shorten the horizon."
            )
    past.edges[-1] = end
    return y


def _stalled(past: WholePast, t: float, x: Array) -> NotConverged:
    model = past.model
    lately = np.maximum(np.abs(past.states(t * (1 - 1e-4))), np.abs(model.x0)) if past.steps else np.abs(x)
    growth = np.abs(x) / np.where(lately > 0, lately, np.inf)
    if growth.max() > 3:
        return past.loop.blow_up(t, x, int(growth.argmax()))
    where = f"The simulation stalls at t = {t:.6g}, with {listed(model, x)}."
    if varied := [repr(rule.name) for rule in past.loop.rules if rule.feedback]:
        return NotConverged(
            f"{where} The rule for {', '.join(varied)} may chatter, switching back and forth at a threshold. "
            "Replace its jump by a steep ramp, or declare the control with hold=."
        )
    return NotConverged(f"{where} The dynamics may be singular there, or chatter at a threshold.")


def _proportional(graph: Graph) -> Array:
    """Which states have a rate that vanishes with the state."""
    rates = (ca.substitute(graph.dynamics[i], graph.x[i], ca.SX(0)) for i in range(graph.x.numel()))
    return np.array([rate.is_zero() for rate in rates])


class AdaptivePath(Path):
    """A finished pass, with a polynomial on each of its steps."""

    def __init__(self, past: WholePast) -> None:
        self._past, edges = past, np.array(past.edges)
        times = edges[:-1, None] + np.diff(edges)[:, None] * lobatto(_POINTS)
        values = np.array([step(t).T for step, t in zip(past.steps, times, strict=True)])
        values[0, 0] = np.pad(past.model.x0, (0, values.shape[2] - len(past.model.x0)))
        super().__init__(past.loop.ensemble, Curves(edges, values))

    def observations(self) -> Observations:
        shown, paths, _, sizes = self._resolved
        return Observations(shown, paths, sizes, np.zeros(len(self.model.controls)))

    def steps(self) -> Iterator[Step]:
        """The path as a fixed-step integrator would yield it, for a tally."""
        (shown, paths, active, sizes), end = self._resolved, self.model.horizon
        periods, fine = np.arange(0, end, self.ensemble.period), np.linspace(0, end, _TALLIED_STEPS + 1)
        edges = grid_through([shown.edges, periods, fine], end)
        widths, intervals = np.diff(edges)[:, None], shown.piece((edges[:-1] + edges[1:]) / 2)
        nodes = zip(*gauss((_POINTS + 1) // 2), strict=True)  # they integrate the polynomials exactly
        integrals = sum(w * widths * shown(edges[:-1] + node * widths[:, 0], intervals) for node, w in nodes)
        gained = np.diff(self.carried(edges), axis=0)
        totals = np.pad(np.hstack([gained, integrals]), ((0, 1), (0, 0)))
        rates, limited, within = (
            c(edges, np.append(intervals, intervals[-1])) for c in (shown, paths, active)
        )
        rates = np.pad(rates, ((0, 0), (gained.shape[1], 0)))
        for k, (start, stop) in enumerate(pairwise([*edges.tolist(), end])):
            instant = {
                "rates": rates[[k]],
                "paths": limited[[k]],
                "sizes": sizes,
                "active": within[[k]] > 0.5,
            }
            yield Step(start, stop, instant, totals[[k]], self._past.loop.uncut)

    @cached_property
    def _resolved(self) -> tuple[Curves, Curves, Curves, Array]:
        """What is shown, the path constraints, whether they are active, and their sizes.

        The steps resolve the states alone. An interval is halved until the other columns are smooth on it.
        """
        path, nx, count = self.carried, self.nx, len(self.model.paths)
        starts, ends, step = path.edges[:-1], path.edges[1:], np.arange(len(path.values))
        nodes, done, sizes = lobatto(_POINTS), [], None
        others = np.delete(np.arange(_POINTS), 2)
        predict = lagrange(nodes[others], nodes[2:3])[0]
        while len(starts):
            times = starts[:, None] + (ends - starts)[:, None] * nodes
            x = path(times.ravel(), np.repeat(step, _POINTS))[:, :nx]
            at = self._instants(inside(times, (starts + ends)[:, None] / 2).ravel(), x)
            values = np.hstack([at["rates"][:, self._past.loop.equations.shown], at["paths"], at["active"]])
            values = np.where(np.isfinite(values), values, np.nan).reshape(len(starts), _POINTS, -1)
            local = np.abs(np.nan_to_num(values)).max(axis=1)
            if sizes is None:
                sizes = local.max(axis=0)
                paths = slice(len(sizes) - 2 * count, len(sizes) - count)
                sizes[paths] = np.maximum(sizes[paths], np.nan_to_num(at["sizes"], posinf=0).max(axis=0))
            rough = np.abs(predict @ values[:, others] - values[:, 2]) > _SMOOTH * np.maximum(sizes, local)
            rough[:, :nx] = False
            narrow = ends - starts < 1e-10 * path.edges[-1]
            # What is still rough on so short an interval is a jump, round which a polynomial would overshoot.
            values = np.where((rough & narrow[:, None])[:, None], values[:, :1], values)
            halved = rough.any(axis=1) & ~narrow
            if halved.sum() > _MOST_HALVED:
                halved[:] = False
            done.append((starts[~halved], values[~halved]))
            middles = (starts + ends)[halved] / 2
            starts, ends = np.append(starts[halved], middles), np.append(middles, ends[halved])
            step = np.tile(step[halved], 2)
        assert sizes is not None
        starts, values = (np.concatenate(part) for part in zip(*done, strict=True))
        order = np.argsort(starts)
        edges, parts = (
            np.append(starts[order], path.edges[-1]),
            np.dsplit(values[order], [paths.start, paths.stop]),
        )
        shown, limited, active = (Curves(edges, part.copy()) for part in parts)
        return shown, limited, active, sizes[paths]

    def _instants(self, t: Array, x: Array) -> dict[str, Array]:
        """`Equations.instant` with a row for each time."""
        model, past = self.model, self._past
        late = np.empty((len(t), len(model.lags)))
        for lag, places, sources, has_controls in past.groups:
            then = np.maximum(t - lag, 0)
            values = self.carried(then)[:, : self.nx]
            if has_controls:
                values = np.hstack([values, past.controls(then.tolist(), values)])
            history = model.history(np.minimum(t - lag, 0))
            late[:, places] = np.where(t[:, None] < lag, history[:, sources], values[:, sources])
        u = past.controls(t.tolist(), x)
        return past.loop.evaluate(past.loop.equations.instant, t[:, None], x, u, late, model.known(t))
