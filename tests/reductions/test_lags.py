"""A lag in discrete time works in the methods that lack delays."""

import math

import casadi as ca
import numpy as np
import pytest

import ocfish as oc


def late_recruits(steps=8, by_hand=False, sigma=0.0):
    """Recruits come from last year's stock. `by_hand` keeps that in a state."""
    problem = oc.Problem("late recruits", steps=steps, discount=0.2)
    x, F = problem.state("x", initial=0.6, lower=0, history=0.4), problem.control("F", lower=0, upper=0.9)
    before = problem.state("before", initial=0.4, lower=0) if by_hand else problem.delayed(x, 1)
    if by_hand:
        problem.dynamics(before=x)
    luck = problem.noise("z", uniform=(1 - sigma, 1 + sigma)) if sigma else 1
    problem.dynamics(x=0.6 * (1 - F) * x + luck * before / (1 + before))
    problem.maximize(F * x - 0.5 * F**2)
    return problem


def two_lags():
    problem = oc.Problem("two lags", steps=15, discount=0.05)
    lag, start = problem.parameter("lag", 3), problem.decision("start", lower=0.1, upper=1)
    x, F = problem.state("x", initial=start), problem.control("F", lower=0, upper=0.8, history=0.9)
    effort = (F + problem.delayed(F, 2)) / 2
    problem.dynamics(x=0.7 * x * ca.exp(-effort) + 0.4 * ca.tanh(2 * problem.delayed(x, lag)))
    problem.maximize(effort * x - 0.6 * F**2 - 0.1 * start**2)
    return problem


@pytest.mark.slow
@pytest.mark.parametrize("relaxation", ["auto", 0.5])
def test_the_textbook_sweep_agrees_with_the_direct_method(relaxation):
    direct, textbook = oc.solve(late_recruits()), oc.solve(late_recruits(), "textbook", relaxation=relaxation)
    assert textbook.names == direct.names
    assert textbook.objective == pytest.approx(direct.objective, rel=2e-6)
    assert textbook.costate("x") == pytest.approx(direct.costate("x"), abs=3e-3)
    assert oc.verify(late_recruits(), textbook).passed


@pytest.mark.slow
@pytest.mark.parametrize("lag", [0, 3])
def test_lags_compose_with_a_decision_and_a_guess(lag):
    problem = two_lags().with_values(lag=lag)
    check = oc.crosscheck(problem, textbook=True)
    assert check.passed and check.textbook is not None
    again = oc.solve(problem, "textbook", guess=check.direct, relaxation="auto")
    assert again.objective == pytest.approx(check.direct.objective, rel=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [2, math.inf])
def test_a_feedback_policy_earns_the_open_loop_optimum(steps):
    problem = late_recruits(steps)
    best, policy = oc.solve(problem), oc.feedback(problem, tol=1e-4)
    assert policy.objective == pytest.approx(best.objective, rel=1e-4)
    assert policy.at(x=0.6, **{"x(t-1)": 0.4})["F"] == pytest.approx(best["F"][0], abs=5e-3)
    run = oc.simulate(problem, policy)
    assert run.names == best.names
    assert run.objective == pytest.approx(best.objective, rel=1e-4)


@pytest.mark.slow
def test_under_noise_the_policy_is_that_of_a_state_written_by_hand(tmp_path):
    problem = late_recruits(2, sigma=0.3)
    policy, twin = (oc.feedback(p, tol=1e-3) for p in (problem, late_recruits(2, True, 0.3)))
    assert policy.objective == pytest.approx(twin.objective, rel=2e-3)
    policy.save(tmp_path / "policy.json")
    earned = oc.evaluate(problem, {"best": oc.load(tmp_path / "policy.json")}, replicates=2000)["best"]
    assert np.mean(earned.objectives) == pytest.approx(policy.objective, rel=1e-2)


@pytest.mark.slow
def test_a_policy_reads_a_control_that_acts_two_steps_later():
    problem = oc.Problem("ordered ahead", steps=3, discount=0.1)
    x, F = problem.state("x", initial=0.6), problem.control("F", lower=0, upper=1, history=0.3)
    problem.dynamics(x=0.5 + 0.5 * x - 0.4 * problem.delayed(F, 2))
    problem.maximize(F * x - F**2, terminal=0.3 * x)
    best, run = oc.solve(problem), oc.simulate(problem, oc.feedback(problem, tol=1e-2))
    assert run["F"] == pytest.approx(best["F"], abs=1e-2)


def test_too_long_a_lag_for_feedback_is_named():
    problem = oc.Problem("slow", steps=10)
    x, h = problem.state("x", initial=1), problem.control("h", lower=0, upper=1)
    problem.dynamics(x=problem.delayed(x, 5) - h)
    problem.maximize(h)
    with pytest.raises(oc.ModelError, match=r"at most 3 states .* has 6, of which 5 remember"):
        oc.feedback(problem)
