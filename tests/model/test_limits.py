"""Bounds that move, constraints for part of the horizon, and limits on change."""

import math

import numpy as np
import pytest

import ocfish as oc

METHODS = pytest.mark.parametrize("method", ["direct", "sweep"])


@METHODS
def test_a_catch_within_the_stock(method):
    """Fish that do not grow are all taken at once."""
    problem = oc.Problem("pond", steps=3, discount=0.1)
    x = problem.state("x", initial=2)
    h = problem.control("h", lower=0, upper=x)
    problem.dynamics(x=x - h + 1)
    problem.maximize(h)
    best = oc.solve(problem, method)
    assert best["h"][:3] == pytest.approx([2, 1, 1], abs=1e-5)
    assert "at its upper bound" in str(best)
    assert oc.simulate(problem, best).certificate is None
    assert "upper bound on h" in oc.simulate(problem, {"h": 1.9}).certificate


@pytest.mark.slow
@METHODS
def test_a_floor_for_part_of_the_horizon(method):
    """The least effort that reaches 1 at t = 1.3 is constant until then, and none is needed later."""
    problem = oc.Problem("rebuild", horizon=3)
    x, u = problem.state("x", initial=0), problem.control("u")
    problem.dynamics(x=u)
    problem.minimize(u**2, terminal=x**2)
    problem.path("floor", x, lower=1, during=(1.3, 2))
    best = oc.solve(problem, method)
    assert best.objective == pytest.approx(1 / 1.3 + 1 / 2, rel=2e-6)
    assert best.at([0.5, 1.7, 2.5])["u"] == pytest.approx([1 / 1.3, 0, -0.5], abs=1e-3)
    assert best.shadow_price("floor") == pytest.approx(2 / 1.3 + 1, rel=1e-3)


def test_a_window_of_steps_includes_both_ends():
    problem = oc.Problem("closure", steps=6)
    x, E = problem.state("x", initial=0), problem.control("E", lower=0, upper=1)
    problem.dynamics(x=x + E)
    problem.maximize(E)
    problem.path("closed", E, upper=0.25, during=(2, 3))
    best = oc.solve(problem)
    assert best["E"][:6] == pytest.approx([1, 1, 0.25, 0.25, 1, 1], abs=1e-6)
    assert best.shadow_price("closed") == pytest.approx(2, rel=1e-5)
    with pytest.raises(oc.ModelError, match="outside the horizon"):
        problem.path("dates", E, upper=0, during=(2027, 2028))


def quota_rule(effort_history, catch_history):
    problem = oc.Problem("rule", steps=5)
    x, E = problem.state("x", initial=100), problem.control("E", lower=0, upper=1, history=effort_history)
    catch = problem.output("catch", E * x, history=catch_history)
    problem.dynamics(x=x - catch + 10)
    problem.maximize(catch)
    problem.path("change", catch, upper=1.15 * problem.delayed(catch, 1))
    return problem


@METHODS
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("histories", [(0.02, None), (None, 2)])
def test_a_catch_that_grows_as_fast_as_it_may(method, histories):
    best = oc.solve(quota_rule(*histories), method, search="local")
    assert best["catch"][:5] == pytest.approx(2 * 1.15 ** np.arange(1, 6), rel=1e-5)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: quota_rule(None, None), "'E', which has no history"),
        (lambda: oc.Problem("p", horizon=(2025, 2035)), "horizon=10 and origin=2025"),
        (lambda: oc.Problem("p", steps=math.inf, discount=0.95), "discount factor"),
    ],
)
def test_a_likely_slip_is_pointed_out(build, words):
    with pytest.warns(UserWarning, match=words) as caught:
        build()
    assert caught[0].filename == __file__


def test_an_arc_that_a_floor_shares_with_a_moving_bound_is_not_said_to_be_on_the_bound():
    problem = oc.Problem("bay", horizon=9, discount=0.05)
    x = problem.state("x", initial=0.6, lower=0)
    E = problem.control("E", lower=0, upper=0.3 + x / 2)
    problem.dynamics(x=x * (1 - x) - E * x)
    problem.path("floor", x, lower=0.6, during=(0, 4))
    problem.maximize(E * x * np.exp(-0.5 * problem.t))
    best = oc.solve(problem, search="local")
    assert best.at(2)["E"] == pytest.approx(0.4, rel=1e-4)
    assert "at its upper bound" not in str(best)
