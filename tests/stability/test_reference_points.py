"""Reference points, against closed forms."""

import math

import casadi as ca
import pytest

import ocfish as oc

K, COST = 1e6, 1e5


def fishery(growth, catch=lambda x, E: E * x, price=2.0, **bounds):
    problem = oc.Problem("fishery", horizon=10)
    x, E = problem.state("x", initial=10, lower=0), problem.control("E", lower=0, **bounds)
    landed = problem.output("catch", catch(x, E))
    problem.dynamics(x=growth(x) - landed)
    if price:
        problem.maximize(price * landed - COST * E)
    return oc.reference_points(problem, "catch", "E")


def logistic(x):
    return x * (1 - x / K)


def exactly(*values):
    return pytest.approx(values, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("price", [2.0, 0.1001])
def test_gordon_schaefer(price):
    found, even = fishery(logistic, price=price), COST / (price * K)
    assert (found.msy.effort, found.msy.catch, found.msy.state["x"]) == exactly(0.5, K / 4, K / 2)
    assert (found.mey.effort, found.mey.profit) == exactly((1 - even) / 2, price * K * (1 - even) ** 2 / 4)
    assert (found.open_access.effort, found.open_access.state["x"]) == exactly(1 - even, even * K)


@pytest.mark.slow
def test_fox():
    found = fishery(lambda x: x * ca.log(K / x))
    assert (found.msy.effort, found.msy.catch, found.open_access.effort) == exactly(
        1, K / math.e, math.log(20)
    )


def test_a_bound_on_effort_binds():
    found = fishery(logistic, upper=0.3)
    assert (found.msy.effort, found.mey.effort, found.open_access) == (0.3, 0.3, None)


@pytest.mark.slow
def test_an_unprofitable_stock_is_left_alone():
    found = fishery(logistic, price=0.05)
    assert (found.mey.effort, found.mey.state["x"], found.open_access) == (0, pytest.approx(K), None)


@pytest.mark.slow
def test_a_yield_that_is_only_approached_has_no_maximum():
    found = fishery(lambda x: 1e5 - x)
    assert found.msy is None
    assert (found.mey.effort,) == exactly(2**0.5 - 1)


@pytest.mark.slow
def test_a_quota_peaks_at_the_fold_and_needs_no_objective():
    found = fishery(logistic, catch=lambda x, E: E, price=0)
    assert (found.msy.catch, found.msy.state["x"]) == exactly(K / 4, K / 2)
    assert (found.msy.stable, found.msy.profit, found.mey) == (False, None, None)
    assert str(found).split("\n")[1].split() == [
        "MSY",
        *["250,000"] * 2,
        "x",
        "=",
        "500,000",
        "(not",
        "stable)",
    ]


def test_a_state_that_is_no_stock_keeps_its_initial_value():
    problem = oc.Problem("habitat", steps=5)
    x, room = problem.state("x", initial=1, lower=0), problem.state("room", initial=8)
    catch = problem.output("catch", problem.control("h", lower=0, upper=1) * x)
    problem.dynamics(x=x + x * (1 - x / room) - catch, room=room + 1)
    assert oc.reference_points(problem, "catch", "h", stocks=["x"]).msy.state == pytest.approx(
        {"x": 4, "room": 8}
    )


@pytest.mark.parametrize(
    ("names", "stocks", "message"),
    [
        (("cach", "v"), None, "Did you mean 'catch'"),
        (("catch", "w"), None, "Unknown control or state 'w'"),
        (("catch", "v"), ["v"], "is the effort"),
        (("catch", "v"), ["fish"], "Unknown state 'fish'"),
        (("catch", "v"), [], "at least one"),
        (("catch", "v"), None, "Missing value for control 'm1'"),
    ],
)
def test_bad_names(names, stocks, message):
    with pytest.raises(oc.ModelError, match=message):
        oc.reference_points(oc.problems.get("warming"), *names, stocks=stocks)
