"""Fisheries with age or size classes, in raw units.

Each follows the style of the work named. The parameter values are assumed, and are not that work's own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

import ocfish as oc
from benchmarks.cases.case import Case

_FIVE_PERCENT = math.log(1.05)
_FOUR_PERCENT = math.log(1.04)


@dataclass(frozen=True)
class LifeTable:
    """One entry per age, the last being a plus group. Weights are in kg, and mortality is per year."""

    numbers: Any
    weight: Any
    maturity: Any
    selectivity: Any
    mortality: float


BALTIC_COD = LifeTable(
    numbers=1e6 * np.array([195, 173, 106, 63, 28, 9, 3, 1.5]),
    weight=(0.05, 0.18, 0.35, 0.79, 0.91, 1.3, 2, 3.6),
    maturity=(0, 0.13, 0.36, 0.83, 0.94, 0.96, 0.96, 0.98),
    selectivity=(0, 0.12, 0.54, 0.88, 1, 1, 1, 1),
    mortality=0.2,
)
HERRING = LifeTable(
    numbers=1e8 * np.array([116, 51, 53, 55, 19, 17, 12, 9]),
    weight=(0.012, 0.018, 0.026, 0.032, 0.033, 0.039, 0.045, 0.05),
    maturity=(0, 0.7, 0.9, 1, 1, 1, 1, 1),
    selectivity=(0.28, 0.44, 0.66, 0.82, 0.97, 0.96, 1, 1),
    mortality=0.25,
)
ARCTIC_COD = LifeTable(
    numbers=1e6 * np.array([600, 450, 330, 200, 100, 45, 18, 6, 2, 0.8, 0.4]),
    weight=(0.27, 0.69, 1.35, 2.28, 3.47, 4.92, 6.61, 8.52, 10.6, 12, 14),
    maturity=(0, 0.01, 0.08, 0.35, 0.68, 0.88, 0.97, 1, 1, 1, 1),
    selectivity=(0.03, 0.2, 0.5, 0.8, 1, 1, 1, 1, 1, 1, 1),
    mortality=0.2,
)


class Cohorts:
    """The numbers at age of one stock, as a vector state of a problem."""

    def __init__(self, problem: oc.Problem, table: LifeTable, name: str = "N") -> None:
        self.problem, self.table, self.name = problem, table, name
        self.numbers = problem.state(name, initial=table.numbers, lower=0)
        self.spawning_biomass = (self.numbers * table.weight) @ table.maturity

    def fish(self, fishing: ca.SX, recruits: ca.SX) -> Any:
        """Declare a year's dynamics, and return the catch at age in kg by Baranov's equation."""
        table, numbers = self.table, self.numbers
        at_age = ca.vertcat(*table.selectivity) * fishing
        survivors = numbers * np.exp(-at_age - table.mortality)
        self.problem.dynamics(**{self.name: [recruits, survivors[:-2], survivors[-2:].sum()]})
        return (numbers - survivors) * table.weight * at_age / (at_age + table.mortality)


def beverton_holt(spawners: ca.SX, most: float, half_saturation: float) -> ca.SX:
    return most * spawners / (half_saturation + spawners)


def _baltic_cod(problem: oc.Problem, most: float | None) -> tuple[ca.SX, Any]:
    """Fishing mortality and the catch at age, under Ricker recruitment."""
    cod = Cohorts(problem, BALTIC_COD)
    fishing, spawners = problem.control("F", lower=0, upper=most), cod.spawning_biomass
    return fishing, cod.fish(fishing, 1.7 * spawners * ca.exp(-spawners / 549e6))


def cod_linear(years: int = 60) -> oc.Problem:
    """After Tahvonen and Voss: with a fixed price for each age, it pays to fish in pulses."""
    problem = oc.Problem("cod_linear", steps=years, discount=_FIVE_PERCENT)
    fishing, catches = _baltic_cod(problem, most=2)
    prices = (0, 0.35, 0.35, 0.35, 0.48, 0.48, 0.64, 0.73)
    problem.maximize(
        sum(price * catch for price, catch in zip(prices, catches, strict=True)) - 55e6 * fishing
    )
    return problem


def cod_isoelastic() -> oc.Problem:
    """After Quaas: the surplus under isoelastic demand, for ever, with no cap on fishing mortality."""
    problem = oc.Problem("cod_isoelastic", steps=math.inf, discount=_FIVE_PERCENT)
    fishing, catches = _baltic_cod(problem, most=None)
    exponent = 0.77
    problem.maximize(45 * sum(catches) ** exponent / exponent - 55e6 * fishing)
    return problem


def nea_tac15() -> oc.Problem:
    """North-east Arctic cod, whose catch may change by 15% a year, with a floor on the spawning stock."""
    problem = oc.Problem("nea_tac15", steps=50, discount=_FIVE_PERCENT)
    cod = Cohorts(problem, ARCTIC_COD)
    previous = problem.state("last_tac", initial=600e6, lower=0)
    fishing = problem.control("F", lower=0, upper=1.5)
    catch = sum(cod.fish(fishing, beverton_holt(cod.spawning_biomass, 8e8, 2e8)))
    problem.dynamics(last_tac=catch)
    problem.path("change", catch / previous, lower=0.85, upper=1.15)
    problem.path("Bpa", cod.spawning_biomass, lower=460e6)
    problem.maximize(12 * catch - 4e9 * fishing)
    return problem


def herring_hockey(knee: float = 430e6, soft: float = 0) -> oc.Problem:
    """Hockey-stick recruitment, as ICES uses it, and linear demand. `soft` rounds the corner at `knee`."""
    problem = oc.Problem("herring_hockey", steps=50, discount=_FIVE_PERCENT)
    herring = Cohorts(problem, HERRING)
    fishing = problem.control("F", lower=0, upper=1)
    ratio = herring.spawning_biomass / knee
    capped = (ratio + 1 - ca.sqrt((ratio - 1) ** 2 + soft**2)) / 2 if soft else ca.fmin(ratio, 1)
    catch = sum(herring.fish(fishing, 15e9 * capped))
    problem.maximize((0.35 - 2e-10 * catch) * catch - 20e6 * fishing)
    return problem


def cod_mesh() -> oc.Problem:
    """After Diekert: one mesh size for all years sets the selectivity at length."""
    problem = oc.Problem("cod_mesh", steps=50, discount=_FIVE_PERCENT)
    fishing = problem.control("F", lower=0, upper=1.5)
    mesh = problem.decision("mesh", lower=80, upper=250, unit="mm")
    lengths = [100 * (weight / 8.5) ** (1 / 3) for weight in ARCTIC_COD.weight]
    retained = [1 / (1 + ca.exp(-0.2 * (length - 0.45 * mesh))) for length in lengths]
    cod = Cohorts(problem, replace(ARCTIC_COD, selectivity=retained))
    catch = sum(cod.fish(fishing, beverton_holt(cod.spawning_biomass, 8e8, 2e8)))
    problem.maximize((16 - 4e-9 * catch) * catch - 4e9 * fishing)
    return problem


def deriso() -> oc.Problem:
    """Deriso and Schnute's delay-difference model, for a stock like halibut that recruits at age 6."""
    problem = oc.Problem("deriso", steps=80, discount=_FOUR_PERCENT)
    biomass = problem.state("B", initial=120_000, lower=0, unit="t")
    rate = problem.control("u", lower=0, upper=0.6, history=0.25)
    brody, natural_survival, weight_ratio = 0.9, 0.82, 0.8

    def recruits(lag: int) -> ca.SX:
        escapement = problem.delayed(biomass, lag) * (1 - problem.delayed(rate, lag))
        return 0.6 * escapement / (1 + escapement / 70_000)

    survival = natural_survival * (1 - rate)
    last_survival = natural_survival * (1 - problem.delayed(rate, 1))
    entering = recruits(5) - brody * weight_ratio * survival * recruits(6)
    grown = (1 + brody) * survival * biomass - brody * survival * last_survival * problem.delayed(biomass, 1)
    problem.dynamics(B=grown + entering)
    catch = rate * biomass
    problem.maximize((9000 - 0.04 * catch) * catch + 2e8 * ca.log(1 - rate))
    return problem


def size_spectrum(n: int = 50) -> oc.Problem:
    """After Andersen: one species in `n` upwind classes from 1 g to 20 kg, and two mesh sizes. Stiff."""
    problem = oc.Problem("size_spectrum", horizon=30, discount=0.05)
    largest = 20
    edges = np.geomspace(1e-3, largest, n + 1)
    weight = edges[:-1]

    def ogive(half: float, steepness: float) -> Any:
        return 1 / (1 + (half / weight) ** steepness)

    maturity, mortality = ogive(4, 5), 0.5 / weight**0.25
    promotion = 1.6 * weight**0.75 * (1 - maturity * (weight / largest) ** 0.25) / np.diff(edges)
    numbers, arriving = [], 2e9
    for i in range(n):  # at first in balance with a fishing mortality of 0.5 above 500 g
        start = arriving / (promotion[i] + mortality[i] + 0.5 * (weight[i] > 0.5))
        numbers.append(problem.state(f"N{i}", initial=start, lower=0))
        arriving = promotion[i] * start
    small, large = problem.control("small", lower=0, upper=2), problem.control("large", lower=0, upper=2)
    spawners = sum(number * kg for number, kg in zip(numbers, weight * maturity, strict=True))
    inflow, catch = beverton_holt(spawners, 2.5e9, 5e6), 0
    for i, number in enumerate(numbers):
        fishing = small * ogive(0.3, 3)[i] + large * ogive(3, 3)[i]
        outflow = number * promotion[i] if i < n - 1 else 0
        problem.dynamics(**{f"N{i}": inflow - outflow - (fishing + mortality[i]) * number})
        inflow, catch = outflow, catch + fishing * number * weight[i]
    problem.maximize((2 - 1e-9 * catch) * catch - sum(1e7 * f + 2e7 * f**2 for f in (small, large)))
    return problem


def age_patches(ages: int = 25) -> oc.Problem:
    """A stock like rockfish in four areas that share their larvae: 100 states."""
    problem = oc.Problem("age_patches", steps=60, discount=_FOUR_PERCENT)
    age = np.arange(1, ages + 1)
    rockfish = LifeTable(
        numbers=1e6 * np.exp(-0.22 * (age - 1)),
        weight=3 * (1 - np.exp(-0.15 * age)) ** 3,
        maturity=1 / (1 + np.exp(7 - age)),
        selectivity=1 / (1 + np.exp(5 - age)),
        mortality=0.1,
    )
    habitats, unit_costs = (1.6e6, 1.2e6, 1e6, 0.8e6), (2e6, 3e6, 4e6, 6e6)
    stocks = [Cohorts(problem, rockfish, area) for area in "ABCD"]
    larvae = sum(stock.spawning_biomass for stock in stocks) / len(stocks)
    fishing = problem.control("F", lower=0, upper=0.8, size=len(stocks))
    catch = sum(
        stock.fish(own, beverton_holt(larvae, habitat, 1e6)).sum()
        for stock, own, habitat in zip(stocks, fishing, habitats, strict=True)
    )
    cost = fishing @ unit_costs + 5e6 * fishing @ fishing
    problem.maximize((5 - 5e-7 * catch) * catch - cost)
    return problem


CASES = {
    "cod_linear": Case(
        cod_linear,
        1_067_063_300,
        "the best of 54 pulsed starts",
        accuracy=1e-3,
        lower_bound=True,
        rivals=True,
    ),
    "cod_isoelastic": Case(cod_isoelastic, 1_592_301_320),
    "nea_tac15": Case(nea_tac15, 176_266_923_000),
    "herring_hockey": Case(herring_hockey, 860_305_882),
    # The optimal spawning stock rests on the kink.
    "hockey_on_knee": Case(partial(herring_hockey, knee=600e6), 836_431_539),
    "cod_mesh": Case(cod_mesh, 191_432_807_000),
    "deriso": Case(deriso, 2_627_287_630),
    "size_spectrum": Case(size_spectrum, 12_336_443_798),
    "age_patches": Case(age_patches, 87_060_738.5),
}
