"""One to three competing stocks with surplus production, and Clark's closed form where it holds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import ocfish as oc
from benchmarks.fisheries.records import Draw

GROWTH = ("logistic", "fox", "pella-tomlinson", "depensation")


@dataclass(frozen=True)
class Stock:
    """Stocks are shares of the capacity, effort is a share of r/q, and money is a share of price * K."""

    growth: str
    r: float
    shape: float
    start: float
    cost: float
    crowding: float
    most: float
    capacity: float
    effort_unit: float
    worth: float

    def surplus(self, x: Any) -> Any:
        if self.growth == "fox":
            return -self.r * x * (ca.log(x) if isinstance(x, ca.SX) else np.log(x))
        if self.growth == "pella-tomlinson":
            return self.r / (3 * self.shape) * x * (1 - x ** (3 * self.shape))
        if self.growth == "depensation":
            return 2 * self.r * x * (x - 0.25 * self.shape) * (1 - x)
        return self.r * x * (1 - x)


@dataclass(frozen=True)
class Fishery:
    seed: int
    stocks: tuple[Stock, ...]
    horizon: float
    discount: float
    competition: float
    season: float
    money: float
    limit: str
    level: float

    @classmethod
    def draw(cls, seed: int) -> Fishery:
        rng = np.random.default_rng(seed)
        quadratic = rng.random() < 0.45
        stocks = tuple(
            Stock(
                growth=str(rng.choice(GROWTH)),
                r=rng.uniform(0.2, 1.6),
                shape=rng.uniform(0.1, 1),
                start=rng.uniform(0.15, 1.05),
                cost=rng.uniform(0.03, 0.45),
                crowding=quadratic * 10 ** rng.uniform(-1.7, 0),
                most=rng.uniform(0.6, 3),
                capacity=10 ** rng.uniform(0, 8),
                effort_unit=10 ** rng.uniform(-2, 6),
                worth=rng.uniform(0.5, 2),
            )
            for _ in range(rng.choice([1, 1, 1, 2, 3]))
        )
        return cls(
            seed,
            stocks,
            horizon=rng.uniform(3, 25),
            discount=rng.choice([0, 0.03, 0.08, 0.15]),
            competition=rng.uniform(0, 0.2),
            season=(rng.random() < 0.3) * rng.uniform(0.02, 0.3),
            money=10 ** rng.uniform(0, 8),
            limit=str(rng.choice(["none", "none", "quota", "exact quota", "floor"])),
            level=rng.uniform(0.3, 0.95),
        )

    @property
    def floor(self) -> float:
        return self.level * min(self.stocks[0].start, 0.8) if self.limit == "floor" else 0.0

    def problem(self) -> oc.Problem:
        problem = oc.Problem(f"fishery-{self.seed}", horizon=self.horizon, discount=self.discount)
        shares = [
            problem.state(f"x{i}", initial=s.start * s.capacity, lower=0) / s.capacity
            for i, s in enumerate(self.stocks)
        ]
        price, profit, catches = 1 + self.season * ca.sin(2 * np.pi * problem.t), 0, []
        for i, (s, x) in enumerate(zip(self.stocks, shares, strict=True)):
            effort = problem.control(f"E{i}", lower=0, upper=s.most * s.effort_unit) / s.effort_unit
            catches.append(s.r * effort * x)
            rivals = self.competition * s.r * x * (sum(shares) - x)
            problem.dynamics(**{f"x{i}": s.capacity * (s.surplus(x) - rivals - catches[i])})
            profit += s.worth * (price * catches[i] - s.r * (s.cost * effort + s.crowding * effort**2 / 2))
        problem.maximize(self.money * profit)
        first = self.stocks[0]
        quota = self.level * first.capacity * first.r / 4 * self.horizon
        if self.limit.endswith("quota"):
            side = "upper" if self.limit == "quota" else "equal"
            problem.integral("quota", first.capacity * catches[0], **{side: quota})
        if self.floor:
            problem.path("floor", first.capacity * shares[0], lower=self.floor * first.capacity)
        return problem

    def closed_form(self) -> float | None:
        """Clark's most rapid approach to the golden rule, then a last dive, by SciPy's quadrature."""
        s, delta, end = self.stocks[0], self.discount, self.horizon
        if (
            len(self.stocks) > 1
            or s.crowding
            or self.season
            or "quota" in self.limit
            or s.growth == "depensation"
        ):
            return None

        def golden(x: float) -> float:
            slope = (s.surplus(x + 1e-6) - s.surplus(x - 1e-6)) / 2e-6
            return (slope - delta) * (1 - s.cost / x) + s.cost / x**2 * s.surplus(x)

        def go(t: float, x: float, until: float, effort: float, stop: float) -> tuple[float, float, float]:
            """Fish at one effort until a time or a stock, and return the time, the stock and the profit."""

            def rates(t: float, y: Any) -> list[float]:
                profit = s.r * effort * (y[0] - s.cost) * np.exp(-delta * t)
                return [s.surplus(y[0]) - s.r * effort * y[0], profit]

            def event(t: float, y: Any) -> float:
                return y[0] - stop

            event.terminal = True  # type: ignore[attr-defined]
            if until <= t or abs(x - stop) < 1e-12:
                return t, x, 0.0
            run = solve_ivp(rates, (t, until), [x, 0], "DOP853", events=event, rtol=1e-12, atol=1e-14)
            return run.t[-1], run.y[0, -1], run.y[1, -1]

        def stay(t: float, x: float, until: float) -> float:
            years = until - t if delta == 0 else (np.exp(-delta * t) - np.exp(-delta * until)) / delta
            return s.surplus(x) * (1 - s.cost / x) * years

        target = max(brentq(golden, s.cost, 1), self.floor)
        if s.surplus(target) > s.most * s.r * target:
            return None  # the fleet cannot hold the stock there

        def loss(dive: float) -> float:
            t, x, early = go(0, s.start, dive, s.most * (s.start > target), target)
            t2, x2, late = go(dive, x, end, s.most, self.floor)
            return -(early + stay(t, x, dive) + late + stay(t2, x2, end))

        grid = np.linspace(0, end, 13)
        k = int(np.argmin([loss(dive) for dive in grid]))
        near = (grid[max(k - 1, 0)], grid[min(k + 1, 12)])
        best = minimize_scalar(loss, bounds=near, method="bounded", options={"xatol": 1e-7})
        return -min(best.fun, loss(grid[k])) * s.worth * self.money


def surplus(seed: int) -> Draw:
    fishery = Fishery.draw(seed)
    fastest = max(s.r * (1 + s.most) for s in fishery.stocks)
    return Draw(fishery.problem(), fishery.money, fastest, exact=fishery.closed_form())
