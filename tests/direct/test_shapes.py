"""Policies whose shape the method has to find, or to do without."""

import math

import casadi as ca
import numpy as np
import pytest
from fishery import fishery
from known import clark_with_floor, fuller
from scipy.optimize import brentq

import ocfish as oc


def kinds(solution, name="E"):
    return [arc.kind for arc in solution.arcs(name)]


@pytest.mark.slow
@pytest.mark.parametrize("as_path", [True, False])
def test_a_stock_floor_gives_a_boundary_arc(as_path):
    check = oc.crosscheck(clark_with_floor(as_path=as_path))
    assert check.passed, str(check)
    assert kinds(check.direct) == ["upper", "boundary"]
    assert check.direct.at(5)["E"] == pytest.approx(1.42 * 0.4 / 1.8e-6)
    assert check.direct["x"].min() == pytest.approx(600_000, rel=1e-8)


def test_a_start_on_the_floor_stays_there():
    assert kinds(oc.solve(clark_with_floor(x0=600_000))) == ["boundary"]


@pytest.mark.slow
def test_two_stocks_share_a_fleet():
    problem = oc.Problem("fleet", horizon=12, discount=0.05)
    x, y = problem.state("x", initial=0.9, lower=0), problem.state("y", initial=0.7, lower=0)
    a, b = problem.control("a", lower=0), problem.control("b", lower=0)
    problem.dynamics(x=x * (1 - x) - a * x, y=0.8 * y * (1 - y) - b * y)
    problem.maximize(a * x + 1.3 * b * y - 0.1 * (a + b))
    problem.path("fleet", a + b, upper=0.7)
    check = oc.crosscheck(problem)
    assert check.passed, str(check)
    assert check.direct["a"] + check.direct["b"] == pytest.approx(0.7)


@pytest.mark.slow
def test_seasonal_prices_give_a_pulse_each_year():
    problem = fishery(price=lambda p: 600 + 150 * ca.sin(2 * np.pi * p.t), x0=6e5, horizon=6).problem
    check = oc.crosscheck(problem)
    assert check.passed, str(check)
    assert kinds(check.direct).count("upper") >= 6


@pytest.mark.slow
def test_fuller_chattering_is_solved_with_an_honest_estimate():
    # The switching curve is x = -g v |v|, and each switch scales the speed by k (Fuller, 1960).
    g = math.sqrt((math.sqrt(33) - 1) / 24)
    k, speed = math.sqrt((1 - 2 * g) / (1 + 2 * g)), math.sqrt(2 / (1 + 2 * g))
    first = (np.poly1d([-0.5, 0, 1]) ** 2).integ()(speed)
    swing = (np.poly1d([0.5, -speed, g * speed**2]) ** 2).integ()((1 + k) * speed)
    for tol in (1e-5, 1e-8):
        solution = oc.solve(fuller(), tol=tol)
        assert abs(solution.objective / (first + swing / (1 - k**5)) - 1) <= solution.error_estimate <= tol


@pytest.mark.parametrize("horizon", [30, math.inf])
def test_hotelling_exhausts_the_stock_and_then_waits(horizon):
    problem = oc.Problem("mine", horizon=horizon, discount=0.1)
    problem.state("x", initial=100, lower=0)
    h = problem.control("h", lower=0)
    problem.dynamics(x=-h)
    problem.maximize(10 * h - h**2 / 2)
    end = brentq(lambda T: 10 * T - 100 * (1 - math.exp(-0.1 * T)) - 100, 1, 50)
    solution = oc.solve(problem)
    assert solution.objective == pytest.approx(500 * (1 - math.exp(-0.1 * end)) ** 2, rel=1e-6)
    assert kinds(solution, "h") == ["interior", "lower"]
    assert solution.arcs("h")[0].end == pytest.approx(end, abs=1e-2)


@pytest.mark.slow
def test_goddards_rocket_has_a_singular_arc_and_a_free_final_time():
    problem = oc.Problem("goddard", horizon=(0.01, 1))
    h, v, m = (problem.state(name, initial=start) for name, start in (("h", 1), ("v", 0), ("m", 1)))
    u = problem.control("u", lower=0, upper=3.5)
    problem.dynamics(h=v, v=(u - 310 * v**2 * ca.exp(-500 * (h - 1))) / m - 1 / h**2, m=-2 * u)
    problem.maximize(terminal=h)
    problem.terminal("fuel", m, equal=0.6)
    solution = oc.solve(problem)
    assert kinds(solution, "u") == ["upper", "singular", "lower"]
    assert solution.objective == pytest.approx(1.01283, abs=1e-5)  # COPS 3.0


@pytest.mark.slow
def test_switches_under_a_delay_do_not_stick_to_the_mesh():
    problem = fishery(lag=0.5).problem
    loose, tight = (oc.solve(problem, tol=tol) for tol in (1e-5, 1e-8))
    assert len(tight.arcs("E")) > 10
    assert abs(loose.objective / tight.objective - 1) <= loose.error_estimate + tight.error_estimate


@pytest.mark.slow
def test_limits_on_a_delayed_stock_and_on_a_written_step():
    def stock(**span):
        problem = oc.Problem("stock", discount=0.14, **span)
        x, E = problem.state("x", initial=0.8, lower=0), problem.control("E", lower=0, upper=0.55)
        problem.dynamics(x=0.9 * x * (1 - x) - E * x + (x if "steps" in span else 0))
        problem.maximize(E * x - 0.1 * E - 0.3 * E**2)
        return problem, x

    (steps, x), (free, _), (step, y) = stock(steps=5), stock(steps=5), stock(horizon=4)
    steps.path("old", steps.delayed(x, 1), lower=0.1)
    assert oc.solve(steps).objective == pytest.approx(oc.solve(free).objective, rel=1e-9)
    step.path("floor", y - ca.if_else(step.t < 2.3, 0.1, 0.85 - 0.1 * step.t), lower=0)
    assert oc.crosscheck(step).passed
