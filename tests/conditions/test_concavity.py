"""Concavity is claimed where the expressions prove it, and nowhere else."""

import math

import casadi as ca
import numpy as np
import pytest

import ocfish as oc
from ocfish.conditions.concavity import is_concave
from ocfish.conditions.sample import Sample
from ocfish.model import freeze

METHODS = ["direct", "sweep"]


def by_concavity(solution):
    return solution.optimality == "global" and "prove" in solution.evidence


def is_proved(problem):
    """At the first local optimum, so that a model that is not concave costs no search."""
    found = oc.solve(problem, search="local")
    with np.errstate(all="ignore"):
        return is_concave(Sample.of(freeze(problem), found, found.duals))


def fishery(growth=lambda x: x * (1 - x), **time):
    p = oc.Problem("fishery", discount=0.05, **(time or {"horizon": 6}))
    x, h = p.state("x", initial=0.6, lower=0), p.control("h", lower=0, upper=0.5)
    p.dynamics(x=growth(x) - h + x * ("steps" in time))
    return p, x, h


def logistic():
    """The stock is left over, so its costate ends at 0."""
    p, x, h = fishery()
    p.maximize(h - 2 * h**2 - 0.2 * h**2 / x)
    return p


def gompertz_in_seasons():
    p, x, h = fishery(lambda x: 0.7 * x * ca.log(1.2 / x))
    price = ca.if_else(p.t < 2.5, 1, 1.4) * (1 + 0.3 * ca.sin(p.t))
    p.maximize(price * ca.sqrt(x * (h + 0.01)) - h**2)
    return p


def least_cost_under_a_quota():
    p, x, h = fishery()
    p.integral("effort", h**2, upper=0.1)
    p.minimize(h**2 - h - 0.1 * ca.log(x))
    return p


def escapement():
    """Beverton-Holt recruitment has a pole at x - h = -1, which only the limit on the catch keeps out."""
    p = oc.Problem("escapement", steps=10, discount=0.05)
    x = p.state("x", initial=0.6, lower=0)
    h = p.control("h", lower=0, upper=x)
    p.dynamics(x=2 * (x - h) / (1 + (x - h)))
    p.maximize(ca.log(h + 0.01), terminal=ca.sqrt(x))
    return p


def for_ever():
    p, _, h = fishery(horizon=math.inf)
    p.maximize(ca.log(h))
    return p


def idle_limit_that_is_not_convex():
    p, x, h = fishery()
    p.path("product", x * h, upper=5)
    p.maximize(h - 2 * h**2 + 0.1 * x)
    return p


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "build",
    [
        logistic,
        gompertz_in_seasons,
        least_cost_under_a_quota,
        escapement,
        for_ever,
        idle_limit_that_is_not_convex,
    ],
)
def test_plainly_concave_models_are_global(build, method):
    assert by_concavity(oc.solve(build(), method))


def shared_overhead():
    """Five stocks, and a cost that is paid in any year in which any of them is fished."""
    p = oc.Problem("shared overhead", steps=8, discount=0.04)
    x, h = p.state("x", initial=[0.6] * 5, lower=0), p.control("h", lower=0, upper=0.3, size=5)
    p.dynamics(x=x + 1.1 * x * (1 - x) - h)
    overhead = 0.3 * (1 - ca.exp(-h.sum() / 0.003))
    p.maximize((1 + 0.3 * ca.cos(math.pi * p.t / 2)) * h.sum() - 3 * (h @ h) - overhead + 0.01 * x.sum())
    return p


def test_a_cost_that_is_convex_only_where_every_catch_is_near_zero_is_not_missed():
    """Fishing every year is a local optimum, at which the Hessian is negative definite almost everywhere."""
    every_year = oc.solve(shared_overhead(), guess={"h": 0.15})
    assert every_year["h"][:8].min() > 0.1
    x, total = 0.6, 0.0
    for year in range(8):
        price = 1 + 0.3 * math.cos(math.pi * year / 2)
        h = price / 6 * (year % 4 != 2)
        total += math.exp(-0.04 * year) * (5 * (price * h - 3 * h**2 + 0.01 * x) - 0.3 * (h > 0))
        x += 1.1 * x * (1 - x) - h
    assert total > every_year.objective + 0.1
    assert not is_concave(Sample.of(freeze(shared_overhead()), every_year, every_year.duals))
    assert oc.solve(shared_overhead()).optimality == "local"


def spike(z, at):
    return ca.exp(-(((z - at) / 1e-4) ** 2))


@pytest.mark.parametrize("place", ["payoff", "terminal", "dynamics", "quota", "path", "target", "units"])
@pytest.mark.parametrize("time", [{"horizon": 4}, {"steps": 4}], ids=["continuous", "discrete"])
def test_a_spike_far_from_the_solution_is_seen_wherever_it_is(place, time):
    def build(height):
        p, x, h = fishery(lambda x: x * (1 - x) + height * spike(x, 0.05) * (place == "dynamics"), **time)
        there = {name: height * spike(x, 0.05) * (place == name) for name in ("payoff", "terminal", "quota")}
        if place == "quota":
            p.integral("quota", h - there["quota"], upper=0.7)
        if place in ("path", "target"):
            limit = p.path if place == "path" else p.terminal
            limit("floor", x + height * spike(x, 0.05), lower=0.55)
        if place == "units":
            there["payoff"] = 1e-9 * p.state("y", initial=0)
            p.dynamics(y=1e9 * height * spike(x, 0.05))
        p.maximize(h - h**2 + there["payoff"] + 0.05 * x, terminal=there["terminal"])
        return p

    assert is_proved(build(0))
    assert not is_proved(build(1))


def test_logistic_growth_is_convex_where_the_stock_is_a_pest():
    p, x, h = fishery()
    p.minimize(0.1 * x + h**2)
    assert not is_proved(p)


def test_a_history_outside_the_bounds_counts():
    def build(history):
        p = oc.Problem("late price", steps=4)
        x, h = p.state("x", initial=0.5, lower=0, history=history), p.control("h", lower=0, upper=0.1)
        p.dynamics(x=x - h)
        p.maximize(h - h**2 - p.delayed(x, 1) ** 3 * 0.01)
        return p

    assert is_proved(build(0.5))
    assert not is_proved(build(-0.5))
