"""Ordinary models on which sampled evidence, or a careless reading of NumPy, certifies a wrong answer."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

import ocfish as oc
from benchmarks.cases.case import NO_OPTIMUM, Case

_RESPELT = "ocfish's answer to the same model, written without that use of NumPy"


def _depleted(name: str, x0: float) -> tuple[oc.Problem, ca.SX, ca.SX]:
    problem = oc.Problem(name, horizon=15, discount=0.1)
    return problem, problem.state("x", initial=x0, lower=0), problem.control("E", lower=0, upper=0.9)


def start_up_cost() -> oc.Problem:
    """The first boats bear most of an overhead. The fleet waits until t = 0.80021, and starts at 0.238."""
    problem, stock, effort = _depleted("start_up_cost", 0.25)
    overhead = 0.02 * effort / (effort + 0.02)
    problem.dynamics(x=stock * (1.37 * (1 - stock) - effort))
    problem.maximize((stock - 0.11 - 0.3 * effort) * effort - overhead)
    return problem


def s_shaped_catch() -> oc.Problem:
    """A small fleet searches badly. It waits until t = 2.86905, and then starts at 0.310."""
    problem, stock, effort = _depleted("s_shaped_catch", 0.08)
    efficiency = effort / (effort + 0.12)
    problem.dynamics(x=stock * (1.11 * (1 - stock) - efficiency * effort))
    problem.maximize((efficiency * stock - 0.24 - 0.3 * effort) * effort)
    return problem


def setup_cost() -> oc.Problem:
    """Opening a season costs the same however little is caught, so the profit jumps at a share of 0."""
    problem = oc.Problem("setup_cost", steps=20, discount=0.05)
    stock, share = problem.state("x", initial=0.6, lower=0), problem.control("h", lower=0, upper=0.95)
    catch = share * stock
    escapement = stock - catch
    problem.dynamics(x=2 * escapement / (escapement + 1))
    problem.maximize(catch - ca.if_else(share > 0, 0.1, 0))
    return problem


def shared_plant(count: int = 6) -> oc.Problem:
    """Any landing opens the plant. The profit is concave except in the corner where every catch is tiny."""
    problem = oc.Problem("shared_plant", steps=12, discount=0.05)
    stocks = problem.state("x", initial=np.full(count, 0.6), lower=0)
    catches = problem.control("h", size=count, lower=0, upper=0.3)
    landings, price = catches.sum(), 1 + 0.3 * ca.cos(2 * math.pi * problem.t / 4)
    is_open = 1 - ca.exp(-landings / 0.006)
    problem.dynamics(x=stocks * (1 + 1.2 * (1 - stocks)) - catches)
    problem.maximize(price * landings + 0.01 * stocks.sum() - 3 * (catches**2).sum() - 0.36 * is_open)
    return problem


def usual_effort() -> oc.Problem:
    """Departing from a customary effort has a cost, and the stock has a floor. The first arc ends at 0.48."""
    problem, capacity, mortality = oc.Problem("usual_effort", horizon=12, discount=0.068), 1e6, 0.29
    fecundity = problem.parameter("a", 0.75)
    stock = problem.state("x", initial=770_000, lower=0)
    effort = problem.control("E", lower=0, upper=0.6)
    half_saturation = capacity / (0.75 / mortality - 1)
    recruits = fecundity * stock / (1 + stock / half_saturation)
    cost = 0.14 * effort + 0.3 * effort**2 + 0.05 * ca.fabs(effort - 0.2)
    problem.dynamics(x=recruits - mortality * stock - effort * stock)
    problem.path("floor", stock, lower=400_000)
    problem.maximize(600 * (effort * stock - capacity * cost))
    return problem


def impulse_for_ever() -> oc.Problem:
    """Clark's model from a virgin stock, with unlimited effort. Reaching the golden rule takes an impulse."""
    problem, price, cost = oc.Problem("impulse_for_ever", horizon=math.inf, discount=0.05), 5, 1
    stock, effort = problem.state("x", initial=1, lower=0), problem.control("E", lower=0)
    problem.dynamics(x=stock * (1 - stock - effort))
    problem.maximize(price * effort * stock - cost * effort)
    return problem


def predation_matrix() -> oc.Problem:
    """A prey and its predator. The stocks are broadcast along the rows of a matrix, which are then summed."""
    problem = oc.Problem("predation_matrix", horizon=10, discount=0.05)
    stocks = problem.state("x", initial=[0.8, 0.3], lower=0)
    efforts = problem.control("E", size=2, lower=0, upper=1)
    growth, prices = np.array([1, 0.4]), np.array([1, 3])
    encounters = np.array([[0, -0.6], [0.3, 0]]) * stocks
    problem.dynamics(x=(growth + np.sum(encounters, axis=1) - stocks - efforts) * stocks)
    problem.maximize((prices * efforts * stocks - 0.2 * efforts**2).sum())
    return problem


def staggered_seasons() -> oc.Problem:
    """Each of two grounds opens for a quarter of the year. The argument of np.mod is negative at first."""
    problem = oc.Problem("staggered_seasons", horizon=3, discount=0.05)
    stocks = problem.state("x", initial=[0.5, 0.5], lower=0)
    efforts = problem.control("E", size=2, lower=0, upper=2)
    since_opening = np.mod(problem.t - problem.parameter("opens", [0.0, 0.4]), 1)
    catches = np.where(since_opening < 0.25, 1, 0) * efforts * stocks
    problem.dynamics(x=stocks * (1 - stocks) - catches)
    problem.maximize((catches - 0.2 * efforts**2).sum())
    return problem


CASES = {
    "start_up_cost": Case(start_up_cost, 1.14106176),
    "s_shaped_catch": Case(s_shaped_catch, 0.40589022),
    "setup_cost": Case(setup_cost, 1.782898, accuracy=1e-3, lower_bound=True, rivals=True, may_refuse="jump"),
    "shared_plant": Case(shared_plant, 2.2901814, "a feasible policy", rivals=True, may_be_local=True),
    "usual_effort": Case(usual_effort, 298_916_982.23, "ocfish's answer at tol=1e-8, re-integrated", 2e-6),
    "impulse_for_ever": Case(impulse_for_ever, "impulse", NO_OPTIMUM),
    "predation_matrix": Case(predation_matrix, 3.3295742, _RESPELT),
    "staggered_seasons": Case(staggered_seasons, 0.58130748, _RESPELT),
}
