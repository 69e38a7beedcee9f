"""The optimal steady state against golden rules in closed form."""

import math

import pytest
from fishery import fishery
from known import brock_mirman, clark_with_floor
from ocfish.problems import get

import ocfish as oc


def golden(discount, r=1.42, K=1e6, bionomic=195 / (600 * 1.8e-6)):
    a = bionomic / K + 1 - discount / r
    return K / 4 * (a + math.sqrt(a**2 + 8 * bionomic * discount / (K * r)))


@pytest.mark.slow
@pytest.mark.parametrize("discount", [0, 0.01, 0.15, 2])
def test_clarks_golden_rule(discount):
    found, x = oc.turnpike(get("clark", discount=discount)), golden(discount)
    assert found.reached
    assert found.state["x"] == pytest.approx(x, rel=1e-10)
    assert found.control["E"] == pytest.approx(1.42 * (1 - x / 1e6) / 1.8e-6, rel=1e-10)
    assert found.costate["x"] == pytest.approx(600 - 195 / (1.8e-6 * x), rel=1e-9)


@pytest.mark.parametrize("name", ["warming", "warming-free"])
def test_warming(name):
    found = oc.turnpike(get(name))
    assert [*found.state.values(), found.control["m1"]] == pytest.approx(
        [0.3249337, 0.0944172, 2.4816325], abs=1e-7
    )


@pytest.mark.slow
def test_limits_that_bind_at_rest():
    assert oc.turnpike(clark_with_floor()).state["x"] == pytest.approx(600_000, rel=1e-10)
    assert oc.turnpike(get("clark", E_max=2e5)).state["x"] == pytest.approx(
        1e6 * (1 - 0.36 / 1.42), rel=1e-10
    )


def test_discrete_time():
    found = oc.turnpike(brock_mirman())
    x = 0.384 ** (0.4 / 0.6)
    assert (found.state["x"], found.control["c"]) == pytest.approx((x, 0.616 * x), rel=1e-10)
    assert found.costate["x"] == pytest.approx(1 / (0.616 * x), rel=1e-9)


@pytest.mark.slow
def test_a_delay_discounts_the_cost_of_crowding():
    endless = fishery(crowding=2e-4, lag=0.3, horizon=math.inf).problem
    assert oc.turnpike(endless).state["x"] == pytest.approx(oc.solve(endless).at(30)["x"], rel=1e-5)


def test_a_season_has_no_steady_state():
    with pytest.raises(oc.ModelError, match="depends on time"):
        oc.turnpike(fishery(price=lambda problem: 600 + problem.t).problem)
