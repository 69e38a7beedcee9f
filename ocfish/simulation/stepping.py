"""Advance a track to the horizon: by LSODA in continuous time, by iteration in discrete time."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from itertools import pairwise

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.errors import NotConverged
from ocfish.model import Graph, Model
from ocfish.numerics.grids import distinct
from ocfish.simulation.rules import Rule
from ocfish.simulation.track import HUGE, Track

_ECHOES = 3
"""How often a jump is followed through the lags. Each time it moves to a higher derivative."""
_MOST_ECHOES = 2_000
_WINDOW = 5_000
"""So many steps with no break among them must make some headway, or the simulation has stalled."""
_MOST_STEPS = 500_000
_RETRIES = 200


def breaks(model: Model, rules: list[Rule]) -> Array:
    """0, the horizon, and the times between at which the model, a rule or a delayed value is not smooth."""
    jumps = [rule.jumps(model, lambda t: model.x0) for rule in _unheld(model, rules)]
    found = distinct(np.concatenate([model.breaks, *jumps]), model.horizon)
    lags = np.unique(np.append(model.lags, 0))
    for echo in range(_ECHOES if len(lags) > 1 else 0):
        more = distinct(np.add.outer(np.append(found, 0), lags).ravel(), model.horizon)
        if echo and len(more) > _MOST_ECHOES:
            break
        found = more
    return np.concatenate([[0], found, [model.horizon]])


def with_visits(edges: Array, track: Track) -> Array:
    """Add a break between each two switches of a feedback rule on a track, so that no pass skips a spell."""
    model, visits = track.model, [edges]
    for rule in _unheld(model, track.rules):
        if rule.feedback:
            switches = rule.jumps(model, track.states)
            visits.append((switches[1:] + switches[:-1]) / 2)
    return np.concatenate([[0], distinct(np.concatenate(visits), model.horizon), [model.horizon]])


def iterate(track: Track, start: Array) -> None:
    """Take every step of a discrete model. Step k holds the states at k and the totals before it."""
    model, nx = track.model, track.nx
    known = model.known(np.arange(model.horizon))
    y = np.concatenate([start, np.zeros(1 + len(model.integrals.edges))])
    for k in range(int(model.horizon)):
        track.add(k + 1, _constant(y))
        rates = track.rates(k, y[:nx], known[k])
        y = np.concatenate([rates[:nx], y[nx:] + rates[nx:]])
        _check_size(track, k + 1, y)
    track.add(model.horizon + 1, _constant(y))


def integrate(track: Track, edges: Array, rtol: float, sizes: Array | None, longest: float) -> None:
    """Integrate from break to break, in steps of at most `longest`.

    `sizes` are the largest values of the states and totals on an earlier pass, which make the
    tolerances independent of the units. The first pass has only the initial states to go by.
    """
    model, nx = track.model, track.nx
    y = np.concatenate([model.x0, np.zeros(1 + len(model.integrals.edges))])
    if sizes is None:
        sizes = np.where(np.arange(len(y)) < nx, 1.0, HUGE)
    atol = 1e-2 * rtol * np.where(y != 0, np.abs(y), np.where(sizes > 0, sizes, 1))
    # A stock that grows in proportion to itself can return from almost nothing, so its digits always count.
    atol[:nx] *= np.where(model.graph.cached(_proportional), 1e-40, 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda", UserWarning)  # its failures are reported as errors
        for a, b in pairwise(edges.tolist()):
            y = _Stretch(track, a, b).cross(y, rtol=rtol, atol=atol, max_step=longest)


class _Stretch:
    """The time between two breaks."""

    def __init__(self, track: Track, start: float, end: float) -> None:
        self.track, self.start, self.end = track, start, end
        self.known = track.model.known(np.array([(start + end) / 2]))[0]
        self.first, self.last = start * (1 + 2e-12), end * (1 - 2e-12)  # the right side of each jump
        self.fault: tuple[float, Exception] | None = None

    def rates(self, t: float, y: Array) -> Array:
        """An error is kept for later: it may belong to a trial point that a shorter step avoids."""
        if self.fault is None:
            try:
                return self.track.rates(min(max(t, self.first), self.last), y[: self.track.nx], self.known)
            except Exception as error:
                self.fault = (t, error)
        return np.zeros(len(y))

    def cross(self, y: Array, **options: object) -> Array:
        from scipy.integrate import LSODA

        track, t, horizon = self.track, self.start, self.track.model.horizon
        solver = LSODA(self.rates, t, y, self.end, **options)
        count, retries, mark = 0, 0, t
        while self.end - t > 1e-14 * self.end:
            solver.step()
            if (fault := self._take_fault()) is not None:
                reach, retries = min(fault[0], self.end) - t, retries + 1
                if reach <= 1e-12 * max(t, 1e-6 * horizon) or retries > _RETRIES:
                    raise fault[1]
                solver = LSODA(self.rates, t, y, self.end, first_step=reach / 8, **options)
                continue
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                raise _stalled(track, t, y)
            _check_size(track, solver.t, solver.y)
            if solver.t > t:
                t, y = solver.t, solver.y.copy()
                track.add(t, solver.dense_output())
            count += 1
            if count % _WINDOW == 0:
                if t - mark < min(1e-3 * horizon, 0.1 * t):
                    raise _stalled(track, t, y)
                mark = t
            if len(track.steps) > _MOST_STEPS:
                raise NotConverged(
                    f"The simulation took {_MOST_STEPS:,} steps to reach t = {t:g}. Shorten the horizon."
                )
        track.ends[-1] = self.end
        return y

    def _take_fault(self) -> tuple[float, Exception] | None:
        fault, self.fault = self.fault, None
        return fault


def _stalled(track: Track, t: float, y: Array) -> NotConverged:
    x, model = y[: track.nx], track.model
    lately = np.maximum(np.abs(track.states(t * (1 - 1e-4))), np.abs(model.x0)) if track.steps else np.abs(x)
    growth = np.abs(x) / np.where(lately > 0, lately, np.inf)
    if growth.max() > 3:
        return track.blow_up(t, x, int(growth.argmax()))
    where = f"The simulation stalls at t = {t:.6g}, with {track.listed(x)}."
    if varied := [repr(rule.name) for rule in track.rules if rule.feedback]:
        return NotConverged(
            f"{where} The rule for {', '.join(varied)} may chatter, switching back and forth at a threshold. "
            "Replace its jump by a steep ramp, or declare the control with hold=."
        )
    return NotConverged(f"{where} The dynamics may be singular there, or chatter at a threshold.")


def _unheld(model: Model, rules: list[Rule]) -> list[Rule]:
    return [rule for rule, hold in zip(rules, model.holds, strict=True) if not hold]


def _check_size(track: Track, t: float, y: Array) -> None:
    sizes = np.abs(y[: track.nx])
    if sizes.max() > HUGE:
        raise track.blow_up(t, y, int(sizes.argmax()))


def _constant(y: Array) -> Callable[..., Array]:
    return lambda t: y


def _proportional(graph: Graph) -> Array:
    """Which states have a rate that vanishes with the state."""
    rates = (ca.substitute(graph.dynamics[i], graph.x[i], ca.SX(0)) for i in range(graph.x.numel()))
    return np.array([rate.is_zero() for rate in rates])
