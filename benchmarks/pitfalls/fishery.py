"""A model stated once in plain Python, which ocfish reads with symbols and the judges with numbers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import casadi as ca
import numpy as np

import ocfish as oc
from ocfish.arrays import Array

Timing = Literal["continuous", "held", "discrete"]


@dataclass(frozen=True)
class Operations:
    """What a statement may use besides arithmetic. `total` adds over the stocks."""

    exp: Callable[..., Any]
    cos: Callable[..., Any]
    where: Callable[..., Any]
    total: Callable[..., Any]


NUMBERS = Operations(np.exp, np.cos, np.where, partial(np.sum, axis=-1))
_SYMBOLS = Operations(ca.exp, ca.cos, ca.if_else, lambda vector: vector.sum())

Equations = Callable[[Operations, Any, Any, Any], tuple[Any, Any]]
"""From (operations, t, x, u) to the stocks' rates of change, or next values, and the running profit."""


@dataclass(frozen=True)
class Units:
    """What ocfish sees for one carrying capacity, one unit of the control and one unit of profit."""

    stock: float = 1.0
    control: float = 1.0
    money: float = 1.0


@dataclass(frozen=True)
class Plant:
    """Logistic stocks in discrete time, whose catches h are landed at one plant.

    A season earns price * sum(h) - crowding * sum(h^2) + amenity * sum(x), less the fixed cost if the plant
    is open. That cost is smoothed over a total catch of about `width`.
    """

    growth: Array
    crowding: float
    amenity: float
    fixed_cost: float
    width: float
    swing: float
    period: float

    def price(self, ops: Operations, t: Any) -> Any:
        return 1 + self.swing * ops.cos(2 * np.pi * t / self.period)

    def __call__(self, ops: Operations, t: Any, x: Any, h: Any) -> tuple[Any, Any]:
        landed = ops.total(h)
        margin = self.price(ops, t) * landed - self.crowding * ops.total(h * h) + self.amenity * ops.total(x)
        return x + self.growth * x * (1 - x) - h, margin - self.fixed_cost * (
            1 - ops.exp(-landed / self.width)
        )


@dataclass(frozen=True)
class Fishery:
    """Stocks are shares of their capacities. Each has one control, which lies between 0 and `most`."""

    form: str
    equations: Equations
    timing: Timing
    """Held controls are constant over each unit of continuous time."""
    horizon: int
    discount: float
    start: float | Array
    most: float
    units: Units = Units()
    dated: bool = False
    """Whether a date is chosen too. The equations then get the time since that date in place of t."""
    smooth: bool = False
    """Whether the equations are analytic, so that the costate obeys the classical adjoint equation."""

    def flows(self, t: Any, x: Any, u: Any, date: float = 0.0) -> tuple[Any, Any]:
        """The equations at numbers or arrays."""
        return self.equations(NUMBERS, t - date, x, u)

    def problem(self) -> oc.Problem:
        """The model as ocfish gets it, in raw units."""
        length = {"steps" if self.timing == "discrete" else "horizon": self.horizon}
        problem, units = oc.Problem(self.form, discount=self.discount, **length), self.units
        shape = {"size": np.size(self.start)} if np.ndim(self.start) else {}
        hold = 1 if self.timing == "held" else None
        x = problem.state("x", initial=self.start * units.stock, lower=0)
        u = problem.control("u", lower=0, upper=self.most * units.control, hold=hold, **shape)
        date = problem.decision("date", lower=0, upper=self.horizon) if self.dated else 0
        change, profit = self.equations(_SYMBOLS, problem.t - date, x / units.stock, u / units.control)
        problem.dynamics(x=units.stock * change)
        problem.maximize(units.money * profit)
        return problem
