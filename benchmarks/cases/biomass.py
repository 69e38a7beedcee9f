"""Biomass models with capital, space, fleets, seasons and thresholds, in raw units.

Each follows the style of the work named. The parameter values are assumed, and are not that work's own.
"""

from __future__ import annotations

import math
from functools import partial

import casadi as ca
import numpy as np

import ocfish as oc
from benchmarks.cases.case import CLOSED_FORM, Case


def _logistic(stock: ca.SX, rate: ca.SX | float, capacity: float) -> ca.SX:
    return rate * stock * (1 - stock / capacity)


def salmon_escapement() -> oc.Problem:
    """After Reed and Clark: a Ricker stock whose best policy is a constant escapement."""
    problem = oc.Problem("salmon_escapement", steps=math.inf, discount=math.log(1.2))
    run, catch = problem.state("run", initial=400_000, lower=0), problem.control("catch", lower=0)
    escapement = run - catch
    problem.dynamics(run=escapement * ca.exp(1.8 * (1 - escapement / 8e6)))
    problem.path("catch within run", escapement, lower=0)
    problem.maximize(9 * catch)
    return problem


def whale_capital(cap: float = 20_000) -> oc.Problem:
    """After Clark, Clarke and Munro: effort needs capital, bought at up to `cap` a year and never sold."""
    problem = oc.Problem("whale_capital", horizon=100, discount=0.05)
    whales = problem.state("x", initial=400_000, lower=0, unit="BWU")
    capital = problem.state("K", initial=0, lower=0, unit="catcher days")
    effort, investment = problem.control("E", lower=0), problem.control("I", lower=0, upper=cap)
    catch = 1.3e-5 * effort * whales
    problem.dynamics(x=_logistic(whales, 0.05, 400_000) - catch, K=investment - 0.15 * capital)
    problem.path("capacity", effort - capital, upper=0)
    problem.maximize(7000 * catch - 5000 * effort - 20_000 * investment)
    return problem


def neubert_reserve(n: int = 25) -> oc.Problem:
    """After Neubert: fish diffuse along 100 km of coast and are lost at its ends. `n` linear efforts."""
    problem = oc.Problem("neubert_reserve", horizon=20, discount=0.05)
    width, diffusivity = 100 / (n + 1), 150
    density = problem.state("x", initial=[300] * n, lower=0, unit="t/km")
    effort = problem.control("E", lower=0, upper=200, size=n)
    coast = np.concatenate([[0], density, [0]])
    catch, diffusion = 0.01 * effort * density, diffusivity * np.diff(coast, 2) / width**2
    problem.dynamics(x=_logistic(density, 0.8, 1000) + diffusion - catch)
    problem.maximize(width * np.sum(3000 * catch - 1000 * effort))
    return problem


def patches() -> oc.Problem:
    """After Sanchirico and Wilen: three patches in a row, each with a singular effort, for ever."""
    problem = oc.Problem("patches", horizon=math.inf, discount=0.05)
    capacity, growth, cost = (50_000, 30_000, 80_000), (0.4, 0.6, 0.3), (900, 600, 2500)
    stocks = [problem.state(f"x{i}", initial=t, lower=0) for i, t in enumerate((10_000, 27_000, 40_000))]
    density = [stock / most for stock, most in zip(stocks, capacity, strict=True)]
    profit = 0
    for i, neighbours in enumerate([(1,), (0, 2), (1,)]):
        effort = problem.control(f"E{i}", lower=0, upper=20_000)
        catch, migration = 4e-5 * effort * stocks[i], 3000 * sum(density[j] - density[i] for j in neighbours)
        problem.dynamics(**{f"x{i}": _logistic(stocks[i], growth[i], capacity[i]) + migration - catch})
        profit += 2500 * catch - cost[i] * effort
    problem.maximize(profit)
    return problem


def choke() -> oc.Problem:
    """After the Fcube model of the North Sea: three fleets with yearly efforts, all held back by cod."""
    years = 15
    problem = oc.Problem("choke", horizon=years, discount=0.035)
    trawl, seine, nephrops = (
        problem.control(fleet, lower=0, upper=days, hold=1)
        for fleet, days in (("trawl", 5e4), ("seine", 3e4), ("nephrops", 6e4))
    )
    species = {  # initial stock, growth rate, capacity, price, and fishing mortality in millionths
        "cod": (90e3, 0.55, 900e3, 2800, 6 * trawl + 2 * seine + 0.7 * nephrops),
        "had": (400e3, 0.6, 700e3, 1500, 5 * trawl + 6 * seine + 0.5 * nephrops),
        "whg": (200e3, 0.45, 450e3, 1100, 2 * trawl + 3 * seine + 2 * nephrops),
    }
    profit = (600 - 0.015 * nephrops) * nephrops - 3500 * trawl - 2500 * seine
    for name, (start, growth, capacity, price, fishing) in species.items():
        stock = problem.state(name, initial=start, lower=0)
        catch = 1e-6 * fishing * stock
        problem.dynamics(**{name: _logistic(stock, growth, capacity) - catch})
        profit += price * catch
        if name == "cod":
            problem.integral("cod quota", catch, upper=[20e3 * 1.1**year for year in range(years)], per=1)
            problem.terminal("cod Bpa", stock, lower=400e3)
    problem.maximize(profit)
    return problem


def shallow_lake(x0: float = 0.7) -> oc.Problem:
    """After Maler, Xepapadeas and de Zeeuw, and Wagener: a clear or turbid lake. The Skiba point is 0.82."""
    problem = oc.Problem("shallow_lake", horizon=math.inf, discount=0.03)
    phosphorus, load = problem.state("P", initial=x0, lower=0), problem.control("load", lower=0)
    recycling = phosphorus**2 / (1 + phosphorus**2)
    problem.dynamics(P=load - 0.65 * phosphorus + recycling)
    problem.maximize(ca.log(load) - 0.5 * phosphorus**2)
    return problem


def allee(x0: float = 135_000) -> oc.Problem:
    """Clark's critical depensation: rebuild the stock or, from near its threshold of 100,000 t, mine it."""
    problem = oc.Problem("allee", horizon=math.inf, discount=0.07)
    stock, effort = problem.state("x", initial=x0, lower=0), problem.control("E", lower=0, upper=60_000)
    catch = 1e-5 * effort * stock
    problem.dynamics(x=_logistic(stock, 0.06 * (stock / 100_000 - 1), 1e6) - catch)
    problem.maximize(1800 * catch - 400 * effort)
    return problem


def seasonal_linear(horizon: float = math.inf) -> oc.Problem:
    """Clark's linear model with seasons in growth and price, which close the fishery once a year."""
    problem = oc.Problem("seasonal_linear", horizon=horizon, discount=0.05)
    stock, effort = problem.state("x", initial=20_000, lower=0), problem.control("E", lower=0, upper=60_000)
    phase, catch = 2 * math.pi * problem.t, 4e-5 * effort * stock
    problem.dynamics(x=_logistic(stock, 1.5 * (1 + 0.8 * ca.sin(phase)), 60_000) - catch)
    problem.maximize(5000 * (1 + 0.25 * ca.cos(phase)) * catch - 1500 * effort)
    return problem


def salmon_farm() -> oc.Problem:
    """After Arnason, and Asche and Bjorndal: the ration and the day of slaughter of one pen."""
    problem = oc.Problem("salmon_farm", horizon=(200, 1200), discount=0.08 / 365)
    weight = problem.state("w", initial=0.1, lower=0, unit="kg")
    fish, ration = problem.state("N", initial=200_000, lower=0), problem.control("ration", lower=0, upper=1)
    warmth, surface = 1 + 0.35 * ca.sin(2 * math.pi * problem.t / 365), weight ** (2 / 3)
    anabolism = 0.018 * surface * ration / (0.5 + ration)
    problem.dynamics(w=warmth * (anabolism - 0.0045 * weight), N=-4e-4 * fish)
    feed, net_price = 0.013 * warmth * ration * surface * fish, 60 * weight**2 / (1.5 + weight**2) - 4
    problem.maximize(-14 * feed - 4000, terminal=net_price * weight * fish)
    return problem


_FOX_RATE, _FOX_CAPACITY, _FOX_DISCOUNT, _FOX_START = 0.3, 5e6, 0.04, 5000.0


def gompertz_log(x0: float = _FOX_START) -> oc.Problem:
    """Fox's growth and the logarithm of the catch, from a thousandth of the capacity."""
    problem = oc.Problem("gompertz_log", horizon=math.inf, discount=_FOX_DISCOUNT)
    stock, catch = problem.state("x", initial=x0, lower=0), problem.control("h", lower=0)
    problem.dynamics(x=_FOX_RATE * stock * ca.log(_FOX_CAPACITY / stock) - catch)
    problem.maximize(ca.log(catch))
    return problem


def gompertz_log_value(x0: float = _FOX_START) -> float:
    """The value function is affine in log x, and the best catch is (growth rate + discount rate) x."""
    rate = _FOX_RATE + _FOX_DISCOUNT
    constant = (math.log(rate) - 1 + _FOX_RATE / rate * math.log(_FOX_CAPACITY)) / _FOX_DISCOUNT
    return constant + math.log(x0) / rate


def cod_capelin() -> oc.Problem:
    """After Hannesson and May: a predator and its prey, which cycle when unfished. Both are harvested."""
    problem = oc.Problem("cod_capelin", horizon=50, discount=0.05)
    capelin, cod = problem.state("capelin", initial=3e6, lower=0), problem.state("cod", initial=1e6, lower=0)
    on_capelin, on_cod = problem.control("Fx", lower=0, upper=1), problem.control("Fy", lower=0, upper=1)
    predation = 2.5 * cod * capelin / (2e6 + capelin)
    problem.dynamics(
        capelin=_logistic(capelin, 1.2, 8e6) - predation - on_capelin * capelin,
        cod=0.25 * predation - (0.25 + on_cod) * cod,
    )
    problem.maximize((1500 * capelin - 1e9) * on_capelin + (12_000 * cod - 4e9) * on_cod)
    return problem


_TWO_POLICIES = "the better of mining and rebuilding, each integrated"

CASES = {
    "salmon_escapement": Case(salmon_escapement, 227_765_365.7437, CLOSED_FORM),
    "whale_capital": Case(whale_capital, 1_194_313_556),
    "neubert_reserve": Case(neubert_reserve, 377_662_400),
    "patches": Case(patches, 427_210_474),
    "choke": Case(choke, 2_484_284_260),
    "shallow_lake": Case(shallow_lake, -75.33988994, rivals=True),
    "allee": Case(allee, 293_475_966.67, _TWO_POLICIES, rivals=True),
    "allee_low": Case(partial(allee, x0=105_000), 80_529_379.54, _TWO_POLICIES, rivals=True),
    "seasonal_linear": Case(seasonal_linear, 2_086_260_288, accuracy=1e-4),
    "salmon_farm": Case(salmon_farm, 11_803_395.3, rivals=True),
    "gompertz_log": Case(gompertz_log, gompertz_log_value(), CLOSED_FORM),
    "cod_capelin": Case(cod_capelin, 44_696_346_310),
}
