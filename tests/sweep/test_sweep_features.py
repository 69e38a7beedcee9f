"""Delays, held controls, periods and series in the sweep, and every multiplier against a difference."""

import math

import casadi as ca
import numpy as np
import pytest

import ocfish as oc


def sweep(problem, tol=1e-6):
    return oc.solve(problem, "sweep", tol, search="local")


def fishery(steps=None, lag=None, hold=None, sense=1, **limits):
    """Logistic growth in raw units. Each keyword adds the constraint of that name, with this limit."""
    problem = oc.Problem("fishery", horizon=None if steps else 6, steps=steps, discount=0.1)
    x = problem.state("x", initial=problem.parameter("x0", 8e5), lower=0)
    E = problem.control("E", lower=0, upper=1.2, hold=hold)
    crowd = x if lag is None else problem.delayed(x, lag)
    problem.dynamics(x=(x if steps else 0) + x * (1 - crowd / 1e6) - E * x)
    (problem.maximize if sense > 0 else problem.minimize)(sense * (600 * E * x - 1.5e8 * E**2))
    for name, value in limits.items():
        limit = problem.parameter(name, value)
        if name == "quota":
            problem.integral(name, E * x, upper=limit)
        elif name == "yearly":
            problem.integral(name, E * x, upper=limit, per=2)
        elif name == "left":
            problem.terminal(name, x, lower=limit)
        elif name == "floor":
            problem.path(name, x, lower=limit)
        else:
            problem.path(name, E * x, upper=limit)
    return problem


def slope(problem, name):
    value = problem.values[name]
    high, low = (sweep(problem.with_values(**{name: value * (1 + s)}), 1e-8).objective for s in (1e-3, -1e-3))
    return (high - low) / (2e-3 * value)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [None, 6])
@pytest.mark.parametrize(
    ("name", "limit", "sense"),
    [("quota", 1.2e6, 1), ("yearly", 5e5, -1), ("left", 7e5, -1), ("floor", 6.5e5, 1), ("cap", 2.6e5, 1)],
)
def test_shadow_prices_match_differences(steps, name, limit, sense):
    problem = fishery(steps, sense=sense, **{name: limit})
    price = np.sum(sweep(problem, 1e-8).shadow_price(name))
    assert abs(price) > 1
    assert price == pytest.approx(slope(problem, name), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"steps": 6, "sense": -1}, {"hold": 1.7}, {"floor": 6.5e5}])
def test_the_costate_matches_a_difference(options):
    problem = fishery(**options)
    assert sweep(problem, 1e-8).costate("x")[0] == pytest.approx(slope(problem, "x0"), rel=1e-4)


@pytest.mark.parametrize("lag", [0.0, 1e-7, 0.013, 0.7, 1.9, 5.0])
def test_lags_that_do_not_divide_the_horizon(lag):
    """With a linear payoff the adjoint is known: costate = T - t + max(T - t - lag, 0) = best control."""
    problem = oc.Problem("lag", horizon=3)
    x, u = problem.state("x", initial=0), problem.control("u")
    problem.dynamics(x=u)
    problem.maximize(x + problem.delayed(x, lag) - u**2 / 2)
    solution, late = sweep(problem), max(3 - lag, 0)
    assert solution.objective == pytest.approx((9 + late**3 + late**2 * (3 - late)) / 2, rel=1e-6)
    exact = 3 - solution.t + np.maximum(late - solution.t, 0)
    np.testing.assert_allclose(solution.costate("x"), exact, atol=1e-4)


def test_lags_in_discrete_time():
    problem = oc.Problem("lags", steps=9)
    x, u = problem.state("x", initial=0), problem.control("u")
    problem.dynamics(x=0.5 * problem.delayed(x, 2) + problem.delayed(u, 1))
    problem.maximize(x - u**2 / 2)
    # A unit of control at step k reaches x at step k + 2, and half as much at every third step after.
    gains = [sum(0.5**i for i, _ in enumerate(range(k + 2, 9, 3))) for k in range(9)]
    np.testing.assert_allclose(sweep(problem)["u"][:-1], gains, atol=1e-8)


def test_a_vanishing_lag_gives_the_undelayed_optimum():
    plain = sweep(fishery(), 1e-8).objective
    gaps = [sweep(fishery(lag=lag), 1e-8).objective - plain for lag in (2e-2, 1e-2)]
    assert gaps[0] / gaps[1] == pytest.approx(2, abs=0.05)


def test_a_held_control_loses_at_second_order_in_its_period():
    free = sweep(fishery(left=5e5), 1e-8).objective
    losses = [free - sweep(fishery(hold=hold, left=5e5), 1e-8).objective for hold in (0.2, 0.1)]
    assert losses[1] > 0
    assert losses[0] / losses[1] == pytest.approx(4, abs=0.2)


def test_a_series_that_jumps():
    problem = oc.Problem("prices", horizon=3)
    problem.state("x", initial=0)
    u = problem.control("u", lower=0, upper=2)
    problem.dynamics(x=u)
    problem.maximize(problem.series("price", [0, 0.7, 2.1], [1, 3, -1], "step") * u - u**2 / 2)
    solution = sweep(problem)
    assert solution.objective == pytest.approx(0.7 * 0.5 + 1.4 * 4, rel=1e-9)
    assert [(arc.kind, round(arc.end, 9)) for arc in solution.arcs("u")] == [
        ("interior", 0.7),
        ("upper", 2.1),
        ("lower", 3),
    ]


@pytest.mark.slow
def test_the_worst_of_many_draws():
    """Draw i earns the integral of 1 - (x - target_i)^2, so the best policy aims between the extremes."""
    problem = oc.Problem("worst", horizon=2)
    u, worst = problem.control("u", hold=0.5), problem.control("worst", hold=2)
    for i, target in enumerate(np.linspace(1, 2, 30) ** 2):
        x = problem.state(f"x{i}", initial=2.5)
        problem.dynamics(**{f"x{i}": u - x})
        problem.integral(f"draw{i}", 1 - (x - target) ** 2 - worst, lower=0)
    problem.maximize(worst)
    solution = sweep(problem)
    assert solution.objective == pytest.approx(2 * (1 - 1.5**2), rel=1e-6)
    assert solution.shadow_price("draw0") == pytest.approx(-0.5, abs=1e-4)


def test_a_control_with_equal_bounds_stays_there():
    problem = oc.Problem("fixed", horizon=1)
    x, u = problem.state("x", initial=1), problem.control("u", lower=2, upper=2)
    problem.dynamics(x=-u * x)
    problem.maximize(terminal=x)
    assert sweep(problem).objective == pytest.approx(math.exp(-2), rel=1e-6)


@pytest.mark.slow
def test_bang_bang_switches_under_a_delay():
    """The switching function is -sin(pi (t + lag)) / pi - cost, up to a lag before the end."""
    lag, cost = 0.37, 0.1
    problem = oc.Problem("pulses", horizon=4)
    x, u = problem.state("x", initial=0), problem.control("u", lower=0, upper=1)
    problem.dynamics(x=u)
    problem.maximize(problem.delayed(x, lag) * ca.cos(math.pi * problem.t) - cost * u)
    solution, phase = sweep(problem), math.asin(math.pi * cost) / math.pi
    pulse = 2 * math.cos(math.pi * phase) / math.pi**2 - cost * (1 - 2 * phase)
    assert solution.objective == pytest.approx(2 * pulse, rel=1e-6)
    times = np.array([1 + phase, 2 - phase, 3 + phase, 4 - phase]) - lag
    np.testing.assert_allclose([arc.end for arc in solution.arcs("u")[:-1]], times, atol=1e-4)


@pytest.mark.slow
def test_switches_that_pay_only_together_do_not_stop_short():
    problem = oc.Problem("pulse fishing", horizon=10, discount=0.15)
    x, E = problem.state("x", initial=0.9, lower=0), problem.control("E", lower=0, upper=1.44)
    problem.dynamics(x=1.42 * x * (1 - x) - problem.delayed(E, 0.33) * x)
    problem.maximize(E * x - 0.18 * E)
    loose, tight = sweep(problem), sweep(problem, 1e-8)
    assert tight.objective / loose.objective - 1 <= loose.error_estimate + 1e-8
