"""`evaluate` in continuous time."""

import math

import casadi as ca
import numpy as np
import pytest
from noisy import logistic, tabulated
from scipy.stats import norm

import ocfish as oc
from ocfish.simulation import fixed_step


def one(problem, controls, *arguments, **options):
    return oc.evaluate(problem, {"rule": controls}, *arguments, **options)["rule"]


@pytest.mark.slow
def test_a_policy_earns_its_own_value():
    """The value is -a / x - a / (2 discount). A high discount rate keeps the run short."""
    discount = 0.5
    k = discount + 0.5 - 0.3**2
    a = (2 + 2 * math.sqrt(1 + 0.2 * k**2)) / k**2
    problem = logistic().with_values(discount=discount)
    rule = one(problem, tabulated(problem, [0, 50], lambda x: x / math.sqrt(a + 0.2)))
    assert rule.objective == pytest.approx(-a / 0.5 - a / (2 * discount), abs=3 * rule.standard_error)
    assert 0 < rule.step_error < 0.1 * rule.standard_error


def test_risks_count_what_happens_between_the_steps():
    """Geometric Brownian motion. Looking only at the steps would give a risk of ever under 0.53."""
    problem = oc.Problem("drifting", horizon=4)
    x = problem.state("x", initial=1, lower=0)
    problem.dynamics(x=0.4 * x)
    problem.diffusion(x=x)
    problem.path("floor", x, lower=0.25)
    rule = one(problem, None, 3_000)
    risk, gap, drift, t = rule.risk("floor"), math.log(0.25), 0.4 - 0.5, np.linspace(1e-6, 4, 2_001)
    below = norm.cdf((gap - drift * t) / np.sqrt(t))
    ever = below[-1] + math.exp(2 * drift * gap) * norm.cdf((gap + 4 * drift) / 2)
    assert risk.ever == pytest.approx(ever, abs=3 * risk.ever_error)
    assert risk.mean == pytest.approx(below.mean(), abs=3 * risk.mean_error)
    assert risk.worst == pytest.approx(below[-1], abs=3 * risk.worst_error)
    assert rule.risk("bounds on x").ever == 0


def test_each_state_has_its_own_wiener_process_in_itos_sense():
    problem = oc.Problem("two", horizon=1)
    x, y = problem.state("x", initial=1), problem.state("y", initial=4)
    problem.dynamics(x=-x, y=0)
    problem.diffusion(x=0.5, y=0.6 * ca.sqrt(y))
    problem.maximize(terminal=(x + y - 4) ** 2)
    rule = one(problem, None, 2_000)
    exact = math.exp(-2) - 0.125 * math.expm1(-2) + 0.36 * 4
    assert rule.objective == pytest.approx(exact, abs=3 * rule.standard_error)


@pytest.mark.slow
@pytest.mark.parametrize("lag", [0.03, 0.7])
def test_without_noise_it_is_the_simulation(lag):
    problem = oc.Problem("seasons", horizon=3.5, discount=0.1)
    x = problem.state("x", initial=0.5, history=0.4 - 0.1 * problem.t)
    E, quota = problem.control("E", lower=0), problem.control("quota", lower=0, hold=0.8)
    warmth = problem.series("warmth", [0, 1.3, 4], [1, 1.5, 0.7], kind="step")
    catch = problem.output("catch", E * x + quota)
    problem.dynamics(x=warmth * x * (1 - problem.delayed(x, lag)) - catch + 0.1 * problem.delayed(E, 0.5))
    problem.maximize(catch, terminal=x)
    problem.path("floor", x, lower=0.48)
    controls = {"E": lambda t: 0.7 * (t % 1 < 0.37), "quota": 0.1 * x}
    run = oc.simulate(problem, controls)
    along = run.at(np.linspace(0.0005, 3.4995, 3_500))
    for rule in (one(problem, controls), one(problem, controls, draws=[{}, {}])):  # by LSODA, and as arrays
        assert rule.objective == pytest.approx(run.objective, rel=2e-6)
        assert rule.mean("catch") == pytest.approx(along["catch"].mean(), rel=1e-5)
        assert rule.risk("floor").mean == pytest.approx((along["x"] < 0.48).mean(), abs=0.02)
        assert (rule.risk("floor").ever, rule.standard_error) == (1, 0)


def test_a_quota_is_cut_without_noise_too():
    problem = oc.Problem("mine", horizon=3)
    x = problem.state("x", initial=2)
    problem.dynamics(x=-(h := problem.control("h", lower=0, upper=x)))
    problem.maximize(h)
    rule = one(problem, {"h": 1})
    assert rule.objective == pytest.approx(2 - math.exp(-2), rel=2e-6)
    assert rule.cut["h"] == pytest.approx(2 / 3, abs=0.03)


@pytest.mark.slow
def test_a_solution_keeps_its_objective_its_constraints_and_its_final_time():
    problem = oc.Problem("pond", horizon=(0.5, 5), discount=0.5)
    x, feed = problem.state("x", initial=0.1), problem.control("feed", lower=0, upper=2)
    problem.dynamics(x=feed)
    problem.integral("store", feed, equal=1.5)
    problem.maximize(-0.1 * feed**2, terminal=x)
    best = oc.solve(problem, search="local")
    result = oc.evaluate(problem, {"best": best, "slow": {"feed": 0.2}})
    assert result["best"].objective == pytest.approx(best.objective, rel=2e-6)
    assert [rule.t[-1] for rule in result.values()] == [best.final_time, 5]
    assert [rule.risk("store").ever for rule in result.values()] == [0, 1]


def test_an_observation_lasts_for_its_period():
    problem = oc.Problem("still", horizon=4)
    x = problem.state("x", initial=1)
    problem.dynamics(x=0)
    problem.maximize(u := problem.control("u"))
    problem.output("ramp", problem.t + 0 * u)
    rule = one(problem, {"u": x}, 1_000, observation_error=0.2, period=2)
    assert rule.objectives.var() == pytest.approx(2 * 4 * math.expm1(0.04), rel=0.15)
    assert (rule.mean("ramp"), rule.variability("ramp")) == pytest.approx((2, (3 - 1) / (3 + 1)))


def test_a_collapse_is_an_error_that_names_the_replicate():
    with pytest.raises(oc.NotConverged, match=r"Rule 'rule': State 'x' blows up .* in replicate \d+"):
        one(logistic(20), {"q": 0.3}, 10)


def test_a_step_that_cannot_be_made_short_enough_is_refused(monkeypatch):
    problem = oc.Problem("fast", horizon=1)
    x, y = problem.state("x", initial=1), problem.state("y", initial=0)
    problem.dynamics(x=50 * y, y=-problem.parameter("spring", 50) * x - problem.parameter("drag", 0) * y)
    with pytest.raises(oc.ModelError, match="it is stiff"):
        one(problem, None, draws=[{"drag": 1e7}])
    assert one(problem.with_values(drag=1e7), None).mean("x") == pytest.approx(1 - 1.25e-4, rel=1e-6)
    monkeypatch.setattr(fixed_step, "MAX_TIME_STEPS", 64)
    with pytest.raises(oc.NotConverged, match="the mean of 'x' still changes"):
        one(problem, None, draws=[{"spring": 60}])
