"""The sweep against published values and closed forms."""

import math

import casadi as ca
import numpy as np
import pytest
from known import KNOWN, brock_mirman, bryson_denham, clark_with_floor, fuller
from ocfish.problems import get
from scipy.integrate import solve_ivp

import ocfish as oc


def sweep(problem, tol=1e-6, **options):
    return oc.solve(problem, "sweep", tol, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_known_answer_with_an_honest_estimate(name):
    known = KNOWN[name]
    solution = sweep(known.build())
    error = abs(solution.objective / known.objective - 1)
    assert solution.error_estimate <= 1e-6
    assert error <= 2 * solution.error_estimate + 5 * known.digits
    for control, (kinds, _) in known.arcs.items():
        assert [arc.kind for arc in solution.arcs(control)] == kinds


@pytest.mark.slow
@pytest.mark.parametrize("name", ["clark", "lotka-volterra", "catalyst", "minimum-time"])
def test_switching_times(name):
    known = KNOWN[name]
    solution = sweep(known.build(), 1e-8)
    assert solution.objective == pytest.approx(known.objective, rel=1e-8)
    for control, (_, times) in known.arcs.items():
        for arc, (time, accuracy) in zip(solution.arcs(control)[:-1], times, strict=True):
            assert arc.end == pytest.approx(time, abs=accuracy)


@pytest.mark.parametrize(
    ("x0", "quota", "costate", "price"),
    [(750e3, 355e3, 70.9464, 327.7940), (550e3, 355e3, 137.8207, 219.8734), (1e6, 400e3, 51.8306, 374.1860)],
)
def test_tac_multipliers(x0, quota, costate, price):
    solution = sweep(get("tac", x0=x0, B=quota))
    assert solution.costate("x")[0] == pytest.approx(costate, rel=1e-5)
    assert solution.shadow_price("quota") == pytest.approx(price, rel=1e-5)


@pytest.mark.slow
def test_no_chatter_at_the_golden_rule():
    solution = sweep(get("warming-free"))
    assert solution.objective == pytest.approx(-0.01245167258, rel=1e-7)
    np.testing.assert_allclose(solution.at(np.linspace(30, 125, 2001))["m1"], 2.4816325, rtol=1e-4)


@pytest.mark.slow
def test_the_returned_control_earns_the_objective():
    solution = sweep(get("lotka-volterra"))

    def rates(t, z):
        (x, y, _), w = z, solution.at(t)["w"]
        return [x - x * y - 0.4 * x * w, -y + x * y - 0.2 * y * w, (x - 1) ** 2 + (y - 1) ** 2]

    z = [0.5, 0.7, 0]
    for arc in solution.arcs("w"):
        z = solve_ivp(rates, (arc.start, arc.end), z, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    assert z[2] == pytest.approx(solution.objective, rel=1e-7)


def test_a_stock_floor_holds_the_effort_and_makes_the_costate_jump():
    solution = sweep(clark_with_floor())
    first, second = solution.arcs("E")
    assert (first.kind, second.kind) == ("upper", "boundary")
    # At full effort 1/x obeys a linear equation.
    net, crowding = 1.42 - 1.8e-6 * 8e5, 1.42 / 1e6
    entry = math.log((1 / 9e5 - crowding / net) / (1 / 6e5 - crowding / net)) / net
    assert first.end == pytest.approx(entry, rel=1e-6)
    assert solution.at(5)["E"] == pytest.approx(1.42 * 0.4 / 1.8e-6, rel=1e-6)
    # On the floor the switching function vanishes, and at the end the whole costate is lost at once.
    assert solution.duals.jumps[-1, 0] == pytest.approx(-(600 - 195 / (1.8e-6 * 6e5)), rel=1e-3)


def test_a_limit_that_is_only_touched():
    assert sweep(bryson_denham(0.2)).objective == pytest.approx(2 + 6 * (1 - 4 * 0.2) ** 2, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0.05, 1 / 9])
def test_a_limit_of_second_order_at_a_tight_tolerance(limit):
    solution = sweep(bryson_denham(limit), 1e-8, search="local")
    assert solution.objective == pytest.approx(4 / (9 * limit), rel=2e-8)


@pytest.mark.slow
def test_fuller_chattering():
    # Switching on x = -c v |v| first at t = sqrt(2 / (1 + 2c)), each arc is shorter by a fixed ratio.
    c = math.sqrt((math.sqrt(33) - 1) / 24)
    first, ratio = math.sqrt(2 / (1 + 2 * c)), math.sqrt((1 - 2 * c) / (1 + 2 * c))
    opening = np.polynomial.Polynomial([1, 0, -0.5]) ** 2
    second = np.polynomial.Polynomial([c * first**2, -first, 0.5]) ** 2
    cost = opening.integ()(first) + second.integ()(first * (1 + ratio)) / (1 - ratio**5)
    solution = sweep(fuller())
    assert solution.objective == pytest.approx(cost, rel=1e-6)
    assert solution.arcs("u")[0].end == pytest.approx(first, abs=1e-4)


def test_brock_mirman_with_a_last_step_at_the_edge_of_the_domain():
    steps, saved = 12, 0.4 * 0.96
    solution = sweep(brock_mirman(steps))
    eaten = (1 - saved) / (1 - saved ** (steps - np.arange(steps)))
    np.testing.assert_allclose((solution["c"] / solution["x"])[:-1], eaten, rtol=1e-6)


@pytest.mark.parametrize("steps", [None, 500])
def test_unstable_dynamics(steps):
    problem = oc.Problem("unstable", steps=steps) if steps else oc.Problem("unstable", horizon=60)
    x, u = problem.state("x", initial=1), problem.control("u")
    problem.dynamics(x=(2 if steps else 1) * x + u)
    problem.minimize(x**2 + u**2)
    riccati = 2 + math.sqrt(5) if steps else 1 + math.sqrt(2)
    assert sweep(problem).objective == pytest.approx(riccati, rel=1e-6)


def test_stiff_dynamics():
    problem = oc.Problem("stiff", horizon=5)
    x, u = problem.state("x", initial=1), problem.control("u")
    problem.dynamics(x=-500 * x + 500 * u)
    problem.minimize(x**2 + u**2)
    assert sweep(problem).objective == pytest.approx((math.sqrt(2) - 1) / 500, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-3, 1e9])
def test_a_stock_that_runs_out_in_any_unit(size):
    problem = oc.Problem("cake", horizon=60, discount=0.1)
    problem.state("x", initial=size, lower=0)
    c = problem.control("c", lower=0)
    problem.dynamics(x=-c)
    problem.maximize(ca.sqrt(c))
    assert sweep(problem).objective == pytest.approx(math.sqrt(size * -math.expm1(-12) / 0.2), rel=1e-6)


@pytest.mark.slow
def test_growth_over_ten_orders_of_magnitude():
    problem = oc.Problem("grow", horizon=30)
    x, u = problem.state("x", initial=1e-3, lower=0), problem.control("u", lower=0, upper=1)
    problem.dynamics(x=0.8 * u * x)
    problem.maximize((1 - u) * x)
    assert sweep(problem).objective == pytest.approx(1e-3 * math.exp(0.8 * 30 - 1) / 0.8, rel=1e-6)


def test_doing_nothing_is_worth_nothing():
    solution = sweep(get("clark", c1=5000))
    assert abs(solution.objective) < 1e-6
    assert not solution["E"].any()


def test_a_corner_is_found_between_the_edges():
    problem = oc.Problem("corner", horizon=3)
    x, u = problem.state("x", initial=0), problem.control("u", upper=math.pi / 2)
    problem.dynamics(x=u)
    problem.maximize(x - u**2 / 2)
    capped, free = sweep(problem).arcs("u")
    assert (capped.kind, free.kind) == ("upper", "interior")
    assert capped.end == pytest.approx(3 - math.pi / 2, abs=1e-6)


@pytest.mark.slow
def test_free_final_time_inside_and_at_the_ends_of_its_range():
    for horizon, best in (((0.1, 30), 2.0), ((3, 30), 3.0), ((0.1, 1), 1.0)):
        problem = oc.Problem("trip", horizon=horizon)
        x, u = problem.state("x", initial=0), problem.control("u")
        problem.dynamics(x=u)
        problem.minimize(1 + u**2)
        problem.terminal("there", x, equal=2)
        solution = sweep(problem)
        assert solution.final_time == pytest.approx(best, rel=1e-6)
        assert solution.objective == pytest.approx(best + 4 / best, rel=1e-6)
