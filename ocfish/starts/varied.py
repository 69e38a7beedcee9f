"""Seeded starts that differ in kind, for the search over local optima.

Constant controls treat like controls alike and never pulse, so on their own they can miss a whole family of
optima. The first few starts are one of each kind; the later ones fill in times, periods and phases.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ocfish.arrays import Array
from ocfish.model import Model
from ocfish.results.solution import Solution
from ocfish.starts.constant import control_levels
from ocfish.starts.guess import Start

_INTERVALS = 40, 400
"""In continuous time a start is constant on two intervals per time scale, within these counts."""
_LONGEST_PERIOD = 10
"""Pulses come every 2 to this many intervals."""
_RANDOM = 24
"""Random starts that follow the patterns: as many as one further batch of the search takes."""
_LIGHT, _HEAVY = 0.03, 2.0
"""The ends of the range of a control without a bound, in units of the change that matters."""
_OFF_BOUND = 0.01
"""Starts keep this share of the range from each bound, where a logarithm or a root may be singular.
The lightest does not: a stock near its threshold may survive no fishing at all."""
_ROUNDING = 1e-9
"""Keeps rounding from adding an interval of no width at the final time."""
_SHORT_END = 10
"""A short final time is tried at the likely one over this, unless the range ends sooner."""
_RANDOM_STEPS = 6
"""The intervals of a random start. Few, since fast noise would average out to a constant."""
_MOST_SINGLED = 6
"""Controls that are each tried alone and left out. More would crowd out the other kinds of start."""
_SWITCH_TIMES = (0.1, 0.3, 0.7, 0.9)
"""Of the later starts with one switch, as shares of the discounted horizon, around the first at a half."""
_STAGGERED_PERIOD = 4
"""Controls also pulse in turn, up to this period or one interval each. Longer ones would leave gaps."""
_MOST_OFF_BOUND = 4 * _OFF_BOUND
"""The share kept from each bound is random, from `_OFF_BOUND` up to this, so that no start is symmetric."""
_SLOW_PULSES = (5, 2)
"""The period and the phase of the first batch's slow pulses: halfway to the longest, and mid-period."""
_EARLY_SWITCH = 0.15
"""The share of the discounted horizon for which one start of the first batch lets the stock rebuild."""
_PULSE, _MOST_SHIFTED = 0.3, 15
"""A control that changes by this share of its range starts or ends a pulse. So many of the first are
moved."""


def varied_starts(model: Model, final_time: float) -> Iterator[Start]:
    """`final_time` is the likely one, if that is free. Both ends of its range are tried too."""
    _, reach, rate, _ = control_levels(model, final_time)
    lower, upper = model.controls.lower, model.controls.upper
    base = np.clip(0, lower, upper)
    low = np.where(np.isfinite(lower), lower + np.isinf(upper) * _LIGHT * reach, base - _HEAVY * reach)
    high = np.where(np.isfinite(upper), upper - np.isinf(lower) * _LIGHT * reach, base + _HEAVY * reach)
    edges = _intervals(model, rate, final_time)
    weight = np.diff(edges) * np.exp(-model.discount * edges[:-1])
    rng = np.random.default_rng(1)
    ends = [model.horizon, max(model.shortest, final_time / _SHORT_END), final_time]
    for i, shares in enumerate(_patterns((np.cumsum(weight) - weight / 2) / weight.sum(), len(low))):
        noise = rng.uniform(_OFF_BOUND, _MOST_OFF_BOUND, (len(weight), len(low))) * shares.any()
        shares = shares + (1 - 2 * shares) * noise
        yield Start.of_steps(model, edges * ends[i % 3] / final_time, low + shares * (high - low))


def shifted_starts(model: Model, best: Solution) -> list[Start]:
    """The policy of `best` with all that follows some time one interval earlier, or one later.

    A train of pulses has an optimum for nearly every choice of the gaps between them, and these starts change
    one gap each.
    """
    end, nx = best.final_time, len(model.states)
    edges = _intervals(model, control_levels(model, end).rate, end)
    u = best.curves((edges[:-1] + edges[1:]) / 2)[:, nx : nx + len(model.controls)]
    changes = 1 + np.flatnonzero((np.abs(np.diff(u, axis=0)) > _PULSE * np.ptp(u, axis=0)).any(axis=1))
    index, starts = np.arange(len(u)), []
    for k in [0, *changes[:_MOST_SHIFTED].tolist()]:
        for moved in (np.append(np.delete(index, k), index[-1]), np.insert(index, k, max(k - 1, 0))[:-1]):
            starts.append(Start.of_steps(model, edges, u[moved]))
    return starts


def _intervals(model: Model, rate: float, final_time: float) -> Array:
    """The edges between which a start is constant."""
    if model.discrete or model.holds.all():
        period = model.holds[model.holds > 0].min() if model.holds.all() else 1.0
        edges = np.append(np.arange(0, final_time * (1 - _ROUNDING), period), final_time)
    else:
        edges = np.linspace(0, final_time, int(np.clip(2 * rate * final_time, *_INTERVALS)) + 1)
    return edges


def _patterns(passed: Array, controls: int) -> Iterator[Array]:
    """Shares of each control's range. `passed` is that of the discounted horizon before each interval."""
    interval, each, rng = np.arange(len(passed))[:, None], np.arange(controls), np.random.default_rng(0)

    def switch(at: float, rising: bool) -> Array:
        return 1.0 * ((passed[:, None] > at) == rising)

    def pulses(period: int, phase: int, staggered: bool = False) -> Array:
        return 1.0 * ((interval + staggered * each) % period == phase)

    def random() -> Array:
        return rng.random((_RANDOM_STEPS, controls))[
            np.searchsorted(np.sort(rng.random(_RANDOM_STEPS - 1)), passed)
        ]

    yield from (np.ones(1), np.zeros(1))
    yield 1.0 * (each % 2 == 0) if controls > 1 else switch(0.5, rising=False)
    yield from (switch(0.5, rising=True), pulses(2, 0, staggered=True), pulses(*_SLOW_PULSES))
    yield 1.0 * (each % 2 == 1) if controls > 1 else switch(_EARLY_SWITCH, rising=True)
    yield random()
    for j in range(min(controls, _MOST_SINGLED) if controls > 2 else 0):
        yield from (1.0 * (each == j), 1.0 * (each != j))
    for at in _SWITCH_TIMES:
        yield from (switch(at, rising=True), switch(at, rising=False))
        if controls > 1:
            yield from (np.abs(switch(at, rising) - each % 2) for rising in (True, False))
    for period in range(2, min(_LONGEST_PERIOD, len(passed)) + 1):
        yield from (pulses(period, phase) for phase in range(period))
        if controls > 1 and period <= max(controls, _STAGGERED_PERIOD):
            yield from (pulses(period, phase, staggered=True) for phase in range(period))
    yield from (random() for _ in range(_RANDOM))
