"""Infinite, very long and free horizons."""

import math

import casadi as ca
import numpy as np
import pytest
from fishery import fishery
from known import brock_mirman
from ocfish.problems import get

import ocfish as oc

METHODS = ["direct", "sweep"]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_brock_mirman(method):
    solution = oc.solve(brock_mirman(), method)
    assert solution.objective == pytest.approx(-27.028750375, rel=1e-6)
    assert solution["c"] == pytest.approx(0.616 * solution["x"], rel=1e-4)
    assert oc.verify(brock_mirman(), solution).passed


@pytest.mark.parametrize("method", METHODS)
def test_clark_settles_on_the_golden_rule(method):
    solution = oc.solve(get("clark", horizon=math.inf), method)
    stock, effort, switch = 554654.2626, 351328.3039, 0.9282439
    assert [arc.kind for arc in solution.arcs("E")] == ["lower", "singular"]
    assert solution.at([10, 1e6])["x"] == pytest.approx(stock, rel=1e-4)
    profit = (600 * 1.8e-6 * stock - 195) * effort
    assert solution.objective == pytest.approx(profit * math.exp(-0.15 * switch) / 0.15, rel=1e-6)


@pytest.mark.slow
def test_the_food_chain_for_ever():
    assert oc.solve(get("food-chain-profit", steps=math.inf)).objective == pytest.approx(61.251, abs=3e-3)


@pytest.mark.slow
def test_a_season_never_settles_so_the_discount_must_end_it():
    def build(horizon):
        return fishery(
            price=lambda p: 600 + 30 * ca.sin(3 * p.t), crowding=2e-4, discount=0.5, horizon=horizon
        )

    endless, long = (oc.solve(build(horizon).problem) for horizon in (math.inf, 45))
    assert not endless.settled
    assert endless.objective == pytest.approx(long.objective, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_end_of_a_very_long_horizon_is_right_too(method):
    solution = oc.solve(get("clark", horizon=200), method)
    assert [arc.kind for arc in solution.arcs("E")] == ["lower", "singular", "upper"]
    assert solution.arcs("E")[-1].start == pytest.approx(199.1888534, abs=0.02)
    assert not solution.certificate.notes


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("span", [(1, 200), (1, 30), (70, 200)])
def test_a_stand_is_felled_when_its_growth_falls_to_the_discount_rate(method, span):
    problem = oc.Problem("stand", horizon=span, discount=0.04)
    x, u = problem.state("x", initial=5, lower=0), problem.control("u", lower=0, upper=1)
    problem.dynamics(x=0.1 * x * (1 - x / 500))
    problem.maximize(-(u**2), terminal=x)
    best = np.clip(10 * math.log(99 * 300 / 200), *span)
    solution = oc.solve(problem, method)
    assert solution.t[-1] == pytest.approx(best, rel=1e-3)
    assert solution.certificate["final time"].passed


def test_an_infinite_horizon_refuses_what_has_no_meaning_there():
    with pytest.raises(oc.ModelError, match="positive discount"):
        oc.solve(get("clark", horizon=math.inf, discount=0))
    with pytest.raises(oc.ModelError, match="quota"):
        oc.solve(get("tac", horizon=math.inf))
    with pytest.raises(oc.ModelError, match="terminal"):
        oc.solve(get("warming", horizon=math.inf))


def test_a_target_that_first_recedes_is_reached_in_the_least_time():
    """Every quick policy moves away from the target, so the shortest horizon is a trap."""
    problem = oc.Problem("particle", horizon=(1, 50))
    x, y = problem.state("x", initial=1), problem.state("y", initial=0)
    u = problem.control("u", lower=-1, upper=1)
    problem.dynamics(x=y * u - 0.75 * u**2, y=u - y)
    problem.terminal("target", x, equal=2)
    problem.minimize(terminal=problem.t)
    # At full thrust, x = t / 4 + exp(-t), which reaches 2 just before t = 8.
    assert 7 < oc.solve(problem, search="local").final_time < 7.99
