"""Bellman's principle: restarted from where an optimal path stands, a problem has the rest of that path."""

import math

import casadi as ca
import numpy as np
import pytest

import ocfish as oc
from ocfish.budget import Budget
from ocfish.driver.formulations import Solver, solve_model
from ocfish.driver.methods import method_named
from ocfish.model import freeze
from ocfish.reductions.restart import outset_along, restarted


def everything(discrete):
    """A season, a series, a lag, a decision, a floor in a window, and quotas in all and for each period."""
    problem = oc.Problem("everything", discount=0.08, **{"steps" if discrete else "horizon": 9})
    x = problem.state("x", initial=0.7, lower=0, history=0.5 + 0.02 * problem.t)
    E, gear = problem.control("E", lower=0, upper=1), problem.decision("gear", lower=0.5, upper=2)
    price = problem.series("price", [0, 4, 9], [1, 1.4, 0.9]) + 0.1 * ca.sin(problem.t)
    catch = problem.output("catch", gear * E * x)
    problem.dynamics(x=discrete * x + 0.7 * x * (1 - problem.delayed(x, 1)) - catch)
    problem.maximize(price * catch - 0.4 * E**2 - 0.03 * gear**2, terminal=0.01 * problem.t * x)
    problem.integral("quota", catch, upper=[0.5, 0.42, 0.6], per=3)
    problem.integral("effort", E, upper=1.6)
    problem.path("floor", x, lower=0.7, during=(7, 8))
    return problem


def solved(model, method="direct"):
    chosen = method_named(method)
    return solve_model(Solver(chosen, chosen, Budget(), wide=False), model, 1e-7, None)


def rest_of(problem, best, time):
    model = freeze(problem)
    return restarted(model, time, outset_along(model, best, time), best.decisions)


@pytest.mark.parametrize(
    ("discrete", "time", "method"),
    [
        (True, 1, "direct"),
        (True, 3, "sweep"),
        (True, 4, "direct"),
        pytest.param(False, 4, "direct", marks=pytest.mark.slow),
        pytest.param(False, 3, "sweep", marks=pytest.mark.slow),
    ],
)
def test_the_rest_of_an_optimal_path_is_optimal(discrete, time, method):
    problem = everything(discrete)
    best = oc.solve(problem, tol=1e-7, search="local")
    assert (best.shadow_price("quota") > 1e-3).any() and best.shadow_price("effort") > 1e-3
    rest = solved(rest_of(problem, best, time), method)
    t = np.arange(9 - time) + 0.25 * (not discrete)
    for name in ("x", "E", "catch"):
        assert rest.at(t)[name] == pytest.approx(best.at(time + t)[name], abs=2e-3)
    later = best.shadow_price("quota")[time // 3 :] * math.exp(0.08 * time)
    assert rest.shadow_price("quota") == pytest.approx(later, abs=5e-3)


def test_a_restart_can_be_restarted():
    problem = everything(True)
    best = oc.solve(problem, tol=1e-7, search="local")
    once = rest_of(problem, best, 3)
    twice = restarted(once, 2, outset_along(once, solved(once), 2), {})
    assert solved(twice).objective == pytest.approx(solved(rest_of(problem, best, 5)).objective, rel=1e-5)


def test_restarts_share_what_was_compiled():
    problem = everything(True)
    best = oc.solve(problem, search="local")
    first = rest_of(problem, best, 1)
    solved(first)
    compiled = set(first.graph._cache)
    later = rest_of(problem, best, 4)
    solved(later)
    assert later.graph is first.graph
    assert set(later.graph._cache) == compiled


def test_a_problem_without_time_or_decisions_keeps_its_own_graph():
    problem = oc.problems.get("clark")
    assert rest_of(problem, oc.solve(problem), 1.5).graph is freeze(problem).graph


def test_a_restart_within_the_period_of_a_held_control_is_refused():
    problem = oc.Problem("held", steps=6)
    x, h = problem.state("x", initial=1), problem.control("h", lower=0, upper=1, hold=2)
    problem.dynamics(x=x - h)
    problem.maximize(h * x - h**2)
    with pytest.raises(oc.ModelError, match="held over periods of 2"):
        rest_of(problem, oc.solve(problem), 3)
