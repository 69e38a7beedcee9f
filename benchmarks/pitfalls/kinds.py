"""The four kinds of model. The forms of a kind take turns as the seed grows, so each gets an equal share."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.pitfalls.fishery import Equations, Fishery, Operations, Plant, Timing, Units
from benchmarks.pitfalls.grid import value_iteration
from benchmarks.pitfalls.replay import replay

Generator = np.random.Generator
Term = Callable[[Operations, Any, Any, Any], Any]
"""A part of the profit, from (operations, t, x, u)."""


def _decades(rng: Generator, low: float, high: float) -> float:
    return float(10 ** rng.uniform(low, high))


def _timing(rng: Generator, *choices: Timing) -> Timing:
    return choices[rng.integers(len(choices))]


def _fishery(rng: Generator, equations: Equations, timing: Timing) -> Fishery:
    horizon, discount = int(rng.integers(8, 19)), float(rng.choice([0, 0.03, 0.08, 0.15]))
    most = rng.uniform(0.6, 0.95) if timing == "discrete" else rng.uniform(0.7, 1.5)
    return Fishery("", equations, timing, horizon, discount, rng.uniform(0.08, 0.9), most)


def _plain(rng: Generator, timing: Timing) -> Fishery:
    """One stock with a quadratic cost. In discrete time u is the share caught, and the rest breeds."""
    r, cost, crowding = rng.uniform(0.7, 1.5), rng.uniform(0.03, 0.2), _decades(rng, -1.3, -0.4)

    def equations(ops: Operations, t: Any, x: Any, u: Any) -> tuple[Any, Any]:
        profit = u * x - cost * u - crowding * u**2
        if timing == "discrete":
            left = (1 - u) * x
            return (1 + r) * left / (1 + r * left), profit
        return r * x * (1 - x) - u * x, profit

    return _fishery(rng, equations, timing)


def _plus(fishery: Fishery, term: Term) -> Fishery:
    def equations(ops: Operations, t: Any, x: Any, u: Any) -> tuple[Any, Any]:
        change, profit = fishery.equations(ops, t, x, u)
        return change, profit + term(ops, t, x, u)

    return replace(fishery, equations=equations)


def _start_up_cost(rng: Generator) -> Fishery:
    """A cost that is nearly all paid by a small effort. If it is large, the best policy chatters."""
    cost, half = _decades(rng, -2.3, -1.1), _decades(rng, -2, -1)
    fishery = _plus(_plain(rng, "continuous"), lambda ops, t, x, u: -cost * u / (half + u))
    return replace(fishery, start=rng.uniform(0.05, 0.5), smooth=True)


def _s_shaped_catch(rng: Generator) -> Fishery:
    """A small fleet finds few fish, so the catch is convex in a small effort."""
    r, half = rng.uniform(0.7, 1.5), _decades(rng, -1.5, -0.6)
    cost, crowding = rng.uniform(0.05, 0.3), _decades(rng, -1, -0.3)

    def equations(ops: Operations, t: Any, x: Any, u: Any) -> tuple[Any, Any]:
        catch = x * u**2 / (half + u)
        return r * x * (1 - x) - catch, catch - cost * u - crowding * u**2

    return replace(_fishery(rng, equations, "continuous"), start=rng.uniform(0.05, 0.5), smooth=True)


def _steep_cost(rng: Generator, timing: Timing) -> Fishery:
    cost, width = _decades(rng, -2, -0.8), _decades(rng, -2.3, -1.3)
    return _plus(_plain(rng, timing), lambda ops, t, x, u: -cost * (1 - ops.exp(-u / width)))


def _step_cost(rng: Generator, timing: Timing) -> Fishery:
    cost = _decades(rng, -2, -0.8)
    return _plus(_plain(rng, timing), lambda ops, t, x, u: -ops.where(u > 0, cost, 0))


def _shared_plant(rng: Generator) -> Fishery:
    """No catch exceeds a stock's greatest surplus, so no stock falls below half its capacity."""
    count, crowding = int(rng.integers(3, 9)), rng.uniform(1.5, 4)
    best_margin = count / (4 * crowding)
    plant = Plant(
        growth=rng.uniform(0.8, 1.2, count),
        crowding=crowding,
        amenity=rng.uniform(0.005, 0.03),
        fixed_cost=rng.uniform(0.2, 0.9) * best_margin,
        width=_decades(rng, -2.5, -1.3),
        swing=rng.uniform(0.1, 0.4),
        period=rng.uniform(3, 6),
    )
    horizon, discount = int(rng.integers(6, 12)), float(rng.choice([0, 0.03, 0.08, 0.15]))
    return Fishery(
        "", plant, "discrete", horizon, discount, rng.uniform(0.5, 0.9, count), plant.growth.min() / 4
    )


def _hockey_stick(rng: Generator) -> Fishery:
    """Recruitment is proportional to the spawners up to a knee, and constant beyond it."""
    timing, knee, mortality = (
        _timing(rng, "continuous", "discrete"),
        rng.uniform(0.2, 0.5),
        rng.uniform(0.3, 0.6),
    )
    cost, crowding = rng.uniform(0.03, 0.2), _decades(rng, -1.3, -0.4)

    def equations(ops: Operations, t: Any, x: Any, u: Any) -> tuple[Any, Any]:
        spawners = (1 - u) * x if timing == "discrete" else x
        recruits = mortality * ops.where(spawners < knee, spawners / knee, 1)
        change = (
            recruits + (1 - mortality) * spawners if timing == "discrete" else recruits - (mortality + u) * x
        )
        return change, u * x - cost * u - crowding * u**2

    return _fishery(rng, equations, timing)


def _tiered_price(rng: Generator) -> Fishery:
    """The part of the catch that exceeds a tier sells for less."""
    tier, rebate = rng.uniform(0.1, 0.3), rng.uniform(0.1, 0.6)
    fishery = _plain(rng, _timing(rng, "continuous", "discrete"))
    return _plus(fishery, lambda ops, t, x, u: -ops.where(u * x > tier, rebate * (u * x - tier), 0))


def _jump(rng: Generator, within: bool, sign: int) -> Fishery:
    """A bonus or a fine while the stock or the control is above a level.

    The level lies within or above the range that the best policy covers when there is no such payment.
    """
    on_stock = rng.random() < 0.5
    fishery = _plain(rng, _timing(rng, "continuous", "discrete"))
    fishery = replace(
        fishery, start=rng.uniform(0.2, 0.6), most=0.95 if fishery.timing == "discrete" else 2.0
    )
    path = replay(fishery, value_iteration(fishery))
    covered, ceiling = (path.stocks, 1.0) if on_stock else (path.controls, fishery.most)
    low, high = (covered.min(), covered.max()) if within else (covered.max(), ceiling)
    level = float(low + (rng.uniform(0.2, 0.8) if within else rng.uniform(0.05, 0.4)) * (high - low))
    payment = sign * _decades(rng, -1.5, -0.7)
    return _plus(fishery, lambda ops, t, x, u: ops.where((x if on_stock else u) > level, payment, 0))


def _opening_date(rng: Generator) -> Fishery:
    """A depleted fishery reopens on a chosen date, and pays for its management from then on."""
    r, fee = rng.uniform(0.7, 1.5), rng.uniform(0.01, 0.06)
    cost, crowding = rng.uniform(0.03, 0.2), _decades(rng, -1.3, -0.4)

    def equations(ops: Operations, since: Any, x: Any, u: Any) -> tuple[Any, Any]:
        is_open = ops.where(since >= 0, 1, 0)
        catch = is_open * u * x
        return r * x * (1 - x) - catch, catch - cost * u - crowding * u**2 - fee * is_open

    return replace(_fishery(rng, equations, "continuous"), start=rng.uniform(0.03, 0.3), dated=True)


KINDS: dict[str, dict[str, Callable[[Generator], Fishery]]] = {
    "peaks": {"start-up cost": _start_up_cost, "S-shaped catch": _s_shaped_catch},
    "fixed": {
        "steep cost, discrete": partial(_steep_cost, timing="discrete"),
        "step cost, discrete": partial(_step_cost, timing="discrete"),
        "steep cost, held": partial(_steep_cost, timing="held"),
        "step cost, held": partial(_step_cost, timing="held"),
    },
    "shared": {"shared plant": _shared_plant},
    "branches": {
        "hockey stick": _hockey_stick,
        "tiered price": _tiered_price,
        "fine beyond the path": partial(_jump, within=False, sign=-1),
        "bonus beyond the path": partial(_jump, within=False, sign=1),
        "bonus across the path": partial(_jump, within=True, sign=1),
        "opening date": _opening_date,
    },
}


def draw(seed: int, kind: str) -> Fishery:
    rng = np.random.default_rng([zlib.crc32(kind.encode()), seed])
    form, build = list(KINDS[kind].items())[seed % len(KINDS[kind])]
    units = Units(stock=_decades(rng, 0, 8), control=_decades(rng, -2, 6), money=_decades(rng, 0, 8))
    return replace(build(rng), form=form, units=units)
