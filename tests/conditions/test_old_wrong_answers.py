"""Wrong answers that 0.2.0 certified now fail `verify`, and the models get the right answer or an error."""

import math
from pathlib import Path

import pytest
from unsound import opening_date, rebuilding

import ocfish as oc
from benchmarks.cases.pitfalls import start_up_cost, usual_effort


@pytest.mark.parametrize(
    ("build", "check"),
    [(start_up_cost, "maximum condition"), (usual_effort, "maximum condition"), (opening_date, "jumps")],
)
def test_an_answer_saved_by_the_last_release_fails(build, check):
    wrong = oc.load(Path(__file__).with_name("wrong-0.2.0") / f"{build.__name__}.json")
    assert wrong.certificate.passed
    assert check in {residual.name for residual in oc.verify(build(), wrong).failures}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["direct", "sweep"])
def test_a_control_leaves_a_kink_where_it_should(method):
    best = oc.solve(usual_effort(), method)
    assert best.objective == pytest.approx(298_916_982.23, rel=1e-6)


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_a_loose_tolerance_does_not_excuse_a_broken_floor(tol):
    below = oc.solve(rebuilding(floor=499.9))
    assert below["x"].min() == pytest.approx(499.9)
    assert oc.verify(rebuilding(floor=499.9), below, tol).passed
    assert not oc.verify(rebuilding(floor=500), below, tol)["path constraints"].passed


@pytest.mark.parametrize("method", ["direct", "sweep"])
def test_a_loose_tolerance_still_gives_a_plan_on_its_floor(method):
    assert oc.solve(rebuilding(floor=500), method, tol=1e-2)["x"].min() >= 500 * (1 - 1e-6)


def test_a_floor_on_a_delayed_stock_is_checked_at_the_start():
    problem = oc.Problem("low", steps=10)
    x, h = problem.state("x", initial=1.0), problem.control("h", lower=0, upper=1)
    problem.dynamics(x=1.5 * x - h)
    problem.maximize(h)
    problem.path("floor", x + problem.delayed(x, 1), lower=2.02)
    with pytest.raises(oc.Infeasible, match="'floor' fails at time 0"):
        oc.solve(problem, tol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x0", "price", "unit", "horizon"),
    [(0.7, 5, 1e6, math.inf), (1, 3, 1, 40)],
)
def test_an_impulse_is_not_hidden_in_a_singular_arc(x0, price, unit, horizon):
    problem = oc.Problem("no cap", horizon=horizon, discount=0.05)
    x, E = problem.state("x", initial=x0 * unit, lower=0), problem.control("E", lower=0)
    problem.dynamics(x=x * (1 - x / unit - E))
    problem.maximize((price * x / unit - 1) * E)
    with pytest.raises(oc.NotConverged, match="impulse"):
        oc.solve(problem)
