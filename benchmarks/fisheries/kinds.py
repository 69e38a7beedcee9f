"""The kinds of random fishery.

Equations are written in shares of a capacity and in rates per year. The problem sees them in raw units,
which are drawn over many decades.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

import ocfish as oc
from benchmarks.fisheries.records import Draw, Event
from benchmarks.fisheries.surplus import surplus

_DAY = 1 / 365


class _Builder:
    """Random numbers, and a problem whose quantities each get a random unit."""

    def __init__(self, kind: str, seed: int) -> None:
        self.name, self.rng = f"{kind}-{seed}", np.random.default_rng([zlib.crc32(kind.encode()), seed])
        self.money = self.decades(0, 8)
        self._units: dict[str, float] = {}

    def between(self, low: float, high: float) -> float:
        return float(self.rng.uniform(low, high))

    def decades(self, low: float, high: float) -> float:
        return 10 ** self.between(low, high)

    def whole(self, low: int, high: int) -> int:
        return int(self.rng.integers(low, high + 1))

    def pick(self, *choices: Any) -> Any:
        return choices[self.whole(0, len(choices) - 1)]

    def begin(self, **length: float) -> oc.Problem:
        self.problem = oc.Problem(self.name, **length, discount=self.pick(0, 0.03, 0.08, 0.15))
        return self.problem

    def stock(self, name: str, start: float, unit: float | None = None) -> ca.SX:
        self._units[name] = unit = unit or self.decades(0, 8)
        return self.problem.state(name, initial=start * unit, lower=0) / unit

    def effort(self, name: str, most: float, hold: float | None = None, unit: float | None = None) -> ca.SX:
        unit = unit or self.decades(-2, 6)
        return self.problem.control(name, lower=0, upper=most * unit, hold=hold) / unit

    def change(self, name: str, rate: ca.SX) -> None:
        self.problem.dynamics(**{name: self._units[name] * rate})

    def limit(self, name: str, share: ca.SX, **limits: float) -> None:
        unit = self.decades(0, 6)
        self.problem.path(name, unit * share, **{side: unit * level for side, level in limits.items()})

    def profit(self, catch: ca.SX, effort: ca.SX, linear: bool = False) -> ca.SX:
        crowding = 0 if linear else self.decades(-1.5, -0.3)
        return catch - self.between(0.03, 0.3) * effort - crowding * effort**2 / 2

    def finish(self, profit: ca.SX, **hints: Any) -> Draw:
        self.problem.maximize(self.money * profit)
        return Draw(self.problem, self.money, **hints)


def _ages(b: _Builder) -> Draw:
    """Three to eight ages in discrete time, Baranov's catch, falling demand, and at times a floor."""
    b.begin(steps=b.whole(10, 30))
    count, mortality, unit = b.whole(3, 8), b.between(0.15, 0.5), b.decades(4, 10)
    age = np.arange(1, count + 1)
    weight = (1 - np.exp(-b.between(0.25, 0.7) * age)) ** 3
    maturity, selectivity = (1 / (1 + np.exp(2 * (b.between(1, count / 2 + 1) - age))) for _ in range(2))
    unfished = np.exp(-mortality * (age - 1))
    unfished[-1] /= 1 - np.exp(-mortality)
    start = b.between(0.3, 1) * unfished * b.rng.uniform(0.7, 1.3, count)
    numbers = ca.vertcat(*(b.stock(f"N{a}", start[a], unit) for a in range(count)))
    fishing, fecundity = b.effort("F", b.between(0.5, 2), unit=1), weight * maturity
    spawners, compensation = ca.dot(numbers, fecundity / (fecundity @ unfished)), b.between(2.5, 8)
    beverton_holt = compensation * spawners / (1 + (compensation - 1) * spawners)
    recruits = b.pick(beverton_holt, spawners * compensation ** (1 - spawners))
    total = mortality + fishing * selectivity
    survivors = numbers * ca.exp(-total)
    *younger, oldest, plus_group = ca.vertsplit(survivors)
    for a, following in enumerate([recruits, *younger, oldest + plus_group]):
        b.change(f"N{a}", following)
    catch = ca.dot((numbers - survivors) * (1 - mortality / total), weight / (weight @ unfished))
    if b.pick(False, False, True):
        b.limit("floor", spawners, lower=b.between(0.4, 0.8) * (fecundity @ start) / (fecundity @ unfished))
    return b.finish(catch - b.between(0.3, 2) * catch**2 - b.between(0.02, 0.15) * fishing)


def _linked(b: _Builder, count: int, migration: float, linear: bool) -> Draw:
    """Logistic patches in a row. The last may be a reserve."""
    stocks = [b.stock(f"x{i}", b.between(0.15, 1)) for i in range(count)]
    fished, profit = count - b.pick(0, 0, 1), 0
    for i, x in enumerate(stocks):
        effort = b.effort(f"E{i}", b.between(0.6, 2)) if i < fished else 0
        inflow = migration * sum(stocks[j] - x for j in (i - 1, i + 1) if 0 <= j < count)
        b.change(f"x{i}", b.between(0.3, 1.3) * x * (1 - x) + inflow - effort * x)
        profit += b.between(0.6, 1.6) * b.profit(effort * x, effort, linear)
    return b.finish(profit, rate=3 + 4 * migration)


def _patches(b: _Builder) -> Draw:
    b.begin(horizon=b.between(5, 20))
    return _linked(b, b.whole(2, 4), b.decades(-1.7, -0.3), linear=b.pick(False, False, True))


def _constraints(b: _Builder) -> Draw:
    """A shared fleet, shares that add up to 1, a cap on the catch rate, or effort within capital."""
    problem = b.begin(horizon=b.between(5, 15))
    form = b.pick("fleet", "shares", "cap", "capital")
    count = b.whole(2, 3) if form in ("fleet", "shares") else b.whole(1, 2)
    fleet, linear = b.between(0.2, 0.5) * count, b.pick(False, False, True)
    if form == "shares":
        shares = [b.effort(f"share{i}", 1, unit=1) for i in range(count)]
        problem.path("shares", sum(shares), equal=1)
        efforts = [fleet * share for share in shares]
    else:
        efforts = [b.effort(f"E{i}", b.between(1, 2)) for i in range(count)]
    landings = profit = 0
    for i, effort in enumerate(efforts):
        x = b.stock(f"x{i}", b.between(0.2, 1))
        b.change(f"x{i}", b.between(0.4, 1.3) * x * (1 - x) - effort * x)
        landings += effort * x
        profit += b.between(0.6, 1.6) * b.profit(effort * x, effort, linear)
    if form == "fleet":
        b.limit("fleet", sum(efforts), upper=fleet)
    elif form == "cap":
        b.limit("catch cap", landings, upper=b.between(0.1, 0.3) * count)
    elif form == "capital":
        capital, investment = b.stock("K", b.between(0.05, 0.6)), b.effort("I", b.between(0.3, 1))
        b.change("K", investment - b.between(0.05, 0.25) * capital)
        b.limit("capacity", sum(efforts) - capital, upper=0)
        profit -= b.between(0.1, 0.5) * investment + b.between(0.05, 0.3) * investment**2
    return b.finish(profit, rate=3, shares=tuple(range(count)) if form == "shares" else ())


def _thresholds(b: _Builder) -> Draw:
    """Critical depensation or sigmoid predation, from near the unstable equilibrium."""
    b.begin(horizon=b.between(10, 40))
    r, effort = b.between(0.3, 1), b.effort("E", b.between(0.4, 1.5))
    if b.pick(True, False):
        threshold = b.between(0.1, 0.35)
        x = b.stock("x", threshold * b.between(0.9, 1.8))
        growth = 2 * r * x * (x - threshold) * (1 - x)
    else:  # Ludwig, Jones and Holling's form, in the range where it has two stable equilibria
        x, half_saturation = b.stock("x", b.between(0.08, 0.5)), b.between(0.05, 0.1)
        growth = r * (x * (1 - x) - b.between(0.18, 0.24) * x**2 / (half_saturation**2 + x**2))
    b.change("x", growth - effort * x)
    cost, crowding = b.between(0.01, 0.1), b.pick(0, b.decades(-2, -0.7))
    return b.finish(effort * (x - cost) - crowding * effort**2 / 2, rate=3)


def _stiff(b: _Builder) -> Draw:
    """Migration or a market price that relaxes in a day to a fortnight."""
    b.begin(horizon=b.between(5, 15))
    speed = b.decades(1.4, 2.6)
    if b.pick(True, False):
        return _linked(b, b.whole(2, 3), speed, linear=False)
    x, price = b.stock("x", b.between(0.2, 1)), b.stock("price", b.between(0.6, 1.4))
    effort = b.effort("E", b.between(0.6, 2))
    b.change("x", b.between(0.4, 1.3) * x * (1 - x) - effort * x)
    # Demand is linear. Were it convex, ever faster pulses would raise the mean price, and no policy be best.
    b.change("price", speed * (1 - b.between(0.3, 1.5) / 4 * effort * x - price))
    return b.finish(b.profit(price * effort * x, effort), rate=speed)


def _returns(b: _Builder) -> Draw:
    """A unit cost that falls with effort, so that pulses pay. Effort is yearly, or it would chatter."""
    years, discrete = b.whole(6, 16), b.pick(True, False)
    b.begin(**{"steps" if discrete else "horizon": years})
    r, x = b.between(0.3, 1.2), b.stock("x", b.between(0.2, 1))
    effort = b.effort("E", b.between(0.8, 2), hold=None if discrete else 1)
    if discrete:
        escapement = x * ca.exp(-effort)
        catch = x - escapement
        b.change("x", np.exp(r) * escapement / (1 + np.expm1(r) * escapement))
    else:
        catch = effort * x
        b.change("x", r * x * (1 - x) - catch)
    return b.finish(catch - b.between(0.15, 0.5) * effort / (1 + b.between(0.5, 3) * effort), rate=3)


def _rivals(b: _Builder) -> Draw:
    """Identical fleets on identical stocks, whose gears interfere. Equal efforts are often a saddle point."""
    b.begin(horizon=b.whole(5, 12))
    count, r, start, most = b.pick(2, 2, 3), b.between(0.6, 1.3), b.between(0.3, 0.9), b.between(0.8, 1.5)
    stock_unit, effort_unit, crowding = b.decades(0, 8), b.decades(-2, 6), b.between(0.4, 1.2)
    efforts, profit = [b.effort(f"E{i}", most, hold=1, unit=effort_unit) for i in range(count)], 0
    for i, effort in enumerate(efforts):
        x = b.stock(f"x{i}", start, stock_unit)
        b.change(f"x{i}", r * x * (1 - x) - effort * x)
        profit += effort * x - crowding * effort**2 / 2
    encounters = sum(one * other for i, one in enumerate(efforts) for other in efforts[:i])
    return b.finish(profit - b.between(0.8, 2) * crowding * encounters, rate=3)


def _events(b: _Builder) -> Draw:
    """A die-off, a peak in price or a raised floor that lasts from days to weeks."""
    horizon = b.between(5, 20)
    problem = b.begin(horizon=horizon)
    event = Event(b.between(0.3, 0.9) * horizon, b.decades(0.2, 1.2) * _DAY)
    form, bump = b.pick("mortality", "price", "floor"), event(problem.t)
    x, effort = b.stock("x", b.between(0.6, 1)), b.effort("E", b.between(1, 3))
    deaths = b.between(0.2, 1) / (event.width * np.sqrt(np.pi)) * bump if form == "mortality" else 0
    price = 1 + b.between(1, 6) * bump if form == "price" else 1
    b.change("x", b.between(0.6, 1.3) * x * (1 - x) - (effort + deaths) * x)
    if form == "floor":
        b.limit("floor", x - b.between(0.2, 0.35) * bump, lower=b.between(0.3, 0.45))
    return b.finish(b.profit(price * effort * x, effort), rate=4, events=(event,))


_BUILT: dict[str, Callable[[_Builder], Draw]] = {
    "ages": _ages,
    "patches": _patches,
    "constraints": _constraints,
    "thresholds": _thresholds,
    "stiff": _stiff,
    "returns": _returns,
    "rivals": _rivals,
    "events": _events,
}
KINDS = ("surplus", *_BUILT)


def draw(seed: int, kind: str = "surplus") -> Draw:
    return surplus(seed) if kind == "surplus" else _BUILT[kind](_Builder(kind, seed))
