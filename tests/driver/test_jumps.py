"""A policy is never certified on a jump in a state, a control or a decision."""

import math

import casadi as ca
import pytest
from unsound import logistic, opening_date

import ocfish as oc

METHODS = ["direct", pytest.param("sweep", marks=pytest.mark.slow)]


@pytest.fixture(scope="module")
def plain():
    return oc.solve(logistic())


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_chosen_date_is_refused_by_name(method):
    with pytest.raises(oc.ModelError, match=r"jump in \(start<=t\)"):
        oc.solve(opening_date(), method)


@pytest.mark.parametrize(
    ("term", "named"),
    [
        (lambda x, E: ca.sign(x - 0.6), "sign"),
        (lambda x, E: -ca.floor(4 * E), "floor"),
        (lambda x, E: ca.ceil(5 * x), "ceil"),
        (lambda x, E: ca.fmod(x, 0.55), "fmod"),
        (lambda x, E: x > 0.6, "0.6<x"),
        (lambda x, E: ca.logic_and(x > 0.6, E > 0.1), "0.6<x"),
        (lambda x, E: ca.fabs(x - 0.6) / (x - 0.6), "fabs"),
        (lambda x, E: ca.copysign(1, x - 0.6), "copysign"),
    ],
)
def test_each_kind_of_jump_is_found(term, named, plain):
    problem = logistic(lambda _, x, E: 1e-5 * term(x, E))
    assert not oc.verify(problem, plain, tol=1e-2)["jumps"].passed
    with pytest.raises(oc.ModelError, match=f"jump in .*{named}"):
        oc.solve(problem)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "terms",
    [
        {"extra": lambda _, x, E: ca.if_else(x < 0.1, -0.3, 0)},
        {"growth": lambda x: ca.if_else(x < 0.1, -0.1 * x, 0)},
        {"ending": lambda x: ca.if_else(x > 0.8, 0.01, 0)},
    ],
    ids=["fine", "depensation", "small bonus"],
)
def test_a_jump_that_is_not_worth_meeting_is_named_in_the_evidence(terms, method, plain):
    best = oc.solve(logistic(**terms), method)
    assert best.objective == pytest.approx(plain.objective, rel=2e-6)
    assert best.optimality == "local"
    assert "jump" in best.evidence and "other side found nothing better" in best.evidence
    assert best.certificate["jumps"].passed


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("discrete", [False, True])
def test_a_bonus_beyond_the_path_is_not_overlooked(method, discrete):
    def ending(x):
        return ca.if_else(x > 0.8, 0.5, 0)

    reaching = logistic(lambda problem, x, E: problem.terminal("bonus", x, lower=0.8) or 0, discrete=discrete)
    assert (
        oc.solve(reaching).objective + 0.5 * math.exp(-0.5) > oc.solve(logistic(discrete=discrete)).objective
    )
    with pytest.raises(oc.ModelError, match=r"jump .* one that reaches it earns"):
        oc.solve(logistic(ending=ending, discrete=discrete), method)


def test_a_local_search_says_that_it_did_not_look_across():
    best = oc.solve(logistic(ending=lambda x: ca.if_else(x > 0.8, 0.5, 0)), search="local")
    assert "other side was not searched" in best.evidence


@pytest.mark.parametrize("method", METHODS)
def test_a_fixed_cost_is_refused(method):
    with pytest.raises(oc.ModelError, match=r"jump in \(0<E\)"):
        oc.solve(logistic(lambda _, x, E: -ca.if_else(E > 0, 0.09, 0), discrete=True), method)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_branches_that_meet_are_solved(method):
    branched = oc.solve(logistic(lambda _, x, E: ca.if_else(x < 0.6, -((x - 0.6) ** 2), 0)), method)
    bent = oc.solve(logistic(lambda _, x, E: -(ca.fmin(x - 0.6, 0) ** 2)), method)
    assert branched["x"].min() < 0.6 < branched["x"].max()
    assert branched.objective == pytest.approx(bent.objective, rel=2e-6)
    assert "jump" not in branched.evidence


def test_a_threshold_outside_the_bounds_is_no_jump(plain):
    best = oc.solve(logistic(lambda _, x, E: ca.if_else(E > 2, 5, 0)))
    assert best.objective == pytest.approx(plain.objective, rel=2e-6)
    assert "jump" not in best.evidence


def test_a_free_final_time_does_not_rest_on_a_jump_in_time():
    problem = oc.Problem("deadline", horizon=(1, 10), discount=0.05)
    x, E = problem.state("x", initial=0.5), problem.control("E", lower=0, upper=1)
    problem.dynamics(x=x * (1 - x - E))
    problem.maximize(E * x - 0.3 * E**2, terminal=ca.if_else(problem.t <= 8, 1, 0))
    with pytest.raises(oc.ModelError, match=r"jump in \(t<=8\)"):
        oc.solve(problem)
