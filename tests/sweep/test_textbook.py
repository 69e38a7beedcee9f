"""The textbook sweep: where it works, where it cycles, and what it refuses."""

import casadi as ca
import numpy as np
import pytest
from known import bryson_denham, clark_with_floor, delay, minimum_time
from ocfish.problems import get

import ocfish as oc
from ocfish.budget import Budget
from ocfish.model import freeze
from ocfish.sweep import solve_textbook


def textbook(problem, **options):
    return solve_textbook(freeze(problem), 1e-6, None, Budget(), **options)


@pytest.mark.slow
def test_tac():
    solution = textbook(get("tac"))
    assert solution.objective == pytest.approx(139082443.905, rel=1e-6)
    assert solution.costate("x")[0] == pytest.approx(70.9464, rel=1e-4)
    assert solution.shadow_price("quota") == pytest.approx(327.7940, rel=1e-4)


def test_discrete_time():
    assert textbook(get("food-chain")).objective == pytest.approx(0.0282857063387, rel=1e-6)


@pytest.mark.slow
def test_it_cycles_on_warming():
    with pytest.raises(oc.NotConverged, match="still changed") as caught:
        textbook(get("warming"))
    attempt = caught.value.solution
    assert attempt.method == "textbook" and not attempt.certificate.passed
    assert np.ptp([objective for objective, _ in attempt.stats.history[-20:]]) > 0.01


def trip(**limit):
    problem = oc.Problem("trip", horizon=1)
    x, u = problem.state("x", initial=0, upper=limit.pop("bound", None)), problem.control("u")
    problem.dynamics(x=u)
    problem.minimize((u - 1) ** 2)
    if limit:
        problem.terminal("end", x, **limit)
    return problem


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "price"), [({"upper": 3}, 0), ({"upper": 0.5}, -1), ({"lower": 3}, 4)])
def test_one_sided_constraints(limit, price):
    assert textbook(trip(**limit), grid=20).shadow_price("end") == pytest.approx(price, abs=1e-4)


def test_the_change_shrinks_by_one_minus_the_relaxation():
    problem = oc.Problem("ramp", horizon=1)
    x, u = problem.state("x", initial=0), problem.control("u")
    problem.dynamics(x=u)
    problem.maximize(x - u**2 / 2)
    changes = np.array(textbook(problem, relaxation=0.3, grid=500).stats.history)[:10, 1]
    np.testing.assert_allclose(changes[1:] / changes[:-1], 0.7)


@pytest.mark.slow
def test_held_controls_decisions_quotas_per_period_and_a_price_that_jumps():
    problem = oc.Problem("calendar", horizon=4, discount=0.1)
    x, E = problem.state("x", initial=0.8, lower=0), problem.control("E", lower=0, upper=2, hold=0.5)
    stocking = problem.decision("stocking", lower=0, upper=1)
    problem.dynamics(x=x * (1 - x) - E * x + 0.1 * stocking)
    problem.maximize(ca.if_else(problem.t < 1.3, 1, 2) * E * x - 0.6 * E**2 - 0.3 * stocking**2)
    problem.integral("quota", E * x, upper=0.25, per=1)
    best, direct = oc.solve(problem, "textbook", search="local", grid=100), oc.solve(problem, search="local")
    assert best.objective == pytest.approx(direct.objective, rel=1e-6)
    np.testing.assert_allclose(best.shadow_price("quota"), direct.shadow_price("quota"), atol=1e-3)
    assert direct.shadow_price("quota").max() > 0.1


def test_a_grid_too_coarse_is_not_passed_off_as_solved():
    with pytest.raises(oc.NotConverged, match="finer grid"):
        textbook(get("tac"), grid=2)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (delay, "delays"),
        (minimum_time, "free final time"),
        (bryson_denham, "path constraints"),
        (clark_with_floor, "path constraints"),
        (lambda: trip(bound=0.5), "bound on a state"),
    ],
)
def test_features_it_cannot_handle(build, words):
    with pytest.raises(oc.ModelError, match=words):
        oc.solve(build(), "textbook")


@pytest.mark.parametrize("options", [{"relaxation": 0}, {"relaxation": 1.5}, {"grid": 1}, {"grid": 10.5}])
def test_bad_settings(options):
    with pytest.raises(oc.ModelError, match=next(iter(options))):
        textbook(get("tac"), **options)
