"""Optimal control with delays, by both methods."""

import math

import casadi as ca
import numpy as np
import pytest
from fishery import fishery, slope

import ocfish as oc


def passes(problem):
    check = oc.crosscheck(problem)
    assert check.passed, str(check)
    return check.direct


def catchability(lag):
    """The catalogue's `harvest-delay`, with the catchability chosen at a quadratic cost."""
    problem = oc.Problem("catchability", horizon=10, discount=0.05)
    n, e = problem.state("n", initial=0.5, lower=0), problem.state("e", initial=0.1, lower=0)
    q = problem.control("q", lower=0.2, upper=0.8)
    problem.dynamics(
        n=2 * n * (1 - n) - q * e * (problem.delayed(n, lag) if lag else n), e=e * (2 * q * n - 0.5)
    )
    problem.maximize(2 * q * e * n - 0.5 * e - 0.3 * q**2)
    return problem


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [catchability, lambda lag: fishery(crowding=2e-4, lag=lag or None).problem],
    ids=["fleet", "logistic"],
)
def test_the_optimum_tends_to_the_undelayed_one_in_proportion_to_the_lag(build):
    undelayed = oc.solve(build(0), tol=1e-8).objective
    gaps = [passes(build(lag)).objective - undelayed for lag in (0.3, 0.03, 0.003)]
    assert abs(gaps[0]) > 5 * abs(gaps[1])
    assert gaps[1] / gaps[2] == pytest.approx(10, rel=0.1)


@pytest.mark.slow
def test_a_lag_of_zero_is_no_lag():
    assert passes(fishery(lag=0).problem).objective == pytest.approx(
        oc.solve(fishery().problem).objective, rel=1e-6
    )


@pytest.mark.slow
def test_a_linear_cost_and_a_delay_give_pulse_fishing():
    assert {arc.kind for arc in passes(fishery(lag=0.5).problem).arcs("E")} == {"lower", "upper"}


@pytest.mark.slow
def test_effort_that_acts_late_is_the_undelayed_problem_started_later():
    lag, problem = 0.43, oc.Problem("late", horizon=10, discount=0.1)
    x, E = problem.state("x", initial=2e5, lower=0), problem.control("E", lower=0, upper=8e5)
    late = problem.delayed(E, lag)
    problem.dynamics(x=1.42 * x * (1 - x / 1e6) - 1.8e-6 * late * x)
    problem.maximize(600 * 1.8e-6 * late * x - 195 * math.exp(-0.1 * lag) * E)
    rest = fishery(x0=1e6 / (1 + 4 * math.exp(-1.42 * lag)), horizon=10 - lag).problem
    assert passes(problem).objective == pytest.approx(
        math.exp(-0.1 * lag) * oc.solve(rest).objective, rel=1e-6
    )


@pytest.mark.slow
def test_incommensurate_lags_with_a_history_and_a_floor():
    problem = oc.Problem("two lags", horizon=7.3, discount=0.05)
    x = problem.state("x", initial=0.5, lower=0, history=0.5 + 0.1 * ca.sin(problem.t))
    u = problem.control("u", lower=0, upper=1, history=0.2)
    problem.dynamics(x=problem.delayed(x, np.sqrt(0.5)) * (1 - x) - (u + problem.delayed(u, 0.31)) * x / 2)
    problem.maximize(u * x - 0.2 * u**2)
    problem.path("floor", x, lower=problem.parameter("least", 0.42))
    assert passes(problem).shadow_price("floor") == pytest.approx(slope(problem, "least", tol=1e-7), rel=1e-3)


@pytest.mark.slow
def test_recruits_that_arrive_three_steps_later():
    problem = oc.Problem("recruits", steps=40, discount=0.05)
    x = problem.state("x", initial=problem.parameter("x0", 0.5), lower=0, history=0.5)
    u = problem.control("u", lower=0, upper=0.9)
    spawners = problem.delayed(x, 3) * (1 - problem.delayed(u, 3))
    problem.dynamics(x=0.8 * x * (1 - u) + spawners * ca.exp(-2 * spawners))
    problem.maximize(u * x - 0.1 * u**2)
    assert passes(problem).costate("x")[0] == pytest.approx(slope(problem, "x0"), rel=1e-5)
