"""The grid vouches for nothing in a model with a feature that it passes over."""

import math

import casadi as ca
import pytest

import ocfish as oc
from ocfish.bellman.basins import find_basins
from ocfish.budget import Budget
from ocfish.model import freeze

SHAPES = {
    "peak": lambda s: ca.exp(-(s**2)),
    "window": lambda s: (ca.tanh(s + 1) - ca.tanh(s - 1)) / 2,
    "step": lambda s: (1 + ca.tanh(s)) / 2,
}


def fishery(place="", shape="peak", width=1e-5, power=1, **time):
    """The features lie far from the best policy of the plain model."""
    p = oc.Problem("fishery", discount=0.05, **(time or {"steps": 5}))
    x, effort = p.state("x", initial=0.7, lower=0), p.control("E", lower=0, upper=0.9)

    def feature(name, distance):
        return 0.2 * SHAPES[shape](distance / width) if name == place else 0

    left = x * (1 - effort)
    growth = x * (1 - x - effort) if "horizon" in time else 2 * left / (1 + left)
    p.dynamics(x=growth + feature("growth", 0.1234 - x))
    bonus = feature("effort", effort - 0.8123) + feature("stock", 0.1234 - x)
    bonus += feature("both", ca.hypot(effort - 0.8123, x - 0.1234)) + feature("catch", effort * x - 0.6123)
    bonus += ca.if_else(p.t > 2.5, feature("late", 0.1234 - x), 0)
    p.maximize((effort * x) ** power - 0.6 * effort**2 + bonus, terminal=feature("end", 0.1234 - x))
    return p


def is_resolved(problem):
    return find_basins(freeze(problem), oc.solve(problem, search="local"), Budget()).resolved


@pytest.mark.parametrize("place", ["effort", "stock", "growth", "end", "both", "catch", "late"])
@pytest.mark.parametrize("power", [1, 0.7])
def test_a_narrow_peak_is_found_wherever_it_is(place, power):
    assert not is_resolved(fishery(place, power=power))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("time", [{"horizon": 12}, {"steps": 5}], ids=["continuous", "discrete"])
def test_a_feature_is_resolved_only_if_it_is_wide(shape, time):
    assert is_resolved(fishery("stock", shape, 0.3, **time))
    assert not is_resolved(fishery("stock", shape, 1e-4, **time))


def test_a_root_at_the_end_of_the_range_raises_no_alarm():
    assert oc.solve(fishery(power=0.7)).optimality == "global"


def test_a_policy_that_misses_a_narrow_premium_is_not_global():
    found = oc.solve(fishery("end", width=1e-4))
    x, total = 0.7, 0.0
    for year in range(5):  # the same policy, but for a last season that leaves the stock at the premium
        effort = found["E"][year] if year < 4 else 1 - 0.1234 / (2 - 0.1234) / x
        total += math.exp(-0.05 * year) * (effort * x - 0.6 * effort**2)
        x = 2 * x * (1 - effort) / (1 + x * (1 - effort))
    assert effort < 0.9 and x == pytest.approx(0.1234)
    assert total + 0.2 * math.exp(-0.25) > found.objective
    assert found.optimality == "local"
