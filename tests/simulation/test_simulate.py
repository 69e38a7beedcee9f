"""Simulation against closed forms."""

import math

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ocfish.problems import get

import ocfish as oc
from ocfish import simulate

quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)


def scalar(rate, initial=1.0, payoff=None, history=None, hold=None, **time):
    """One state, with x' = rate(problem, x, u)."""
    problem = oc.Problem("test", **(time or {"horizon": 3}))
    x = problem.state("x", initial=initial, history=history and history(problem.t))
    u = problem.control("u", lower=-10, upper=10, hold=hold)
    problem.dynamics(x=rate(problem, x, u))
    if payoff:
        problem.maximize(*payoff(x, u))
    return problem


@pytest.mark.slow
@quick
@given(st.floats(0.2, 3), st.integers(-12, 12), st.floats(0.01, 2), st.floats(0, 0.9))
def test_a_fished_logistic_stock_in_any_units(r, power, start, share):
    K, F = 10.0**power, share * r
    problem = scalar(lambda p, x, u: r * x * (1 - x / K) - u * x, start * K, lambda x, u: (x,), horizon=10)
    run, t = simulate(problem, {"u": F}), np.linspace(0, 10, 137)
    growth = 1 + start * r / (r - F) * np.expm1((r - F) * t)
    assert run.at(t)["x"] == pytest.approx(start * K * np.exp((r - F) * t) / growth, rel=1e-7, abs=0)
    assert abs(run.objective / (K / r * math.log(growth[-1])) - 1) <= run.error_estimate <= 1e-6
    assert (run.method, run.duals, run.certificate) == ("simulation", None, None)


def test_both_parts_of_the_objective_are_discounted():
    problem = scalar(lambda p, x, u: -u * x, payoff=lambda x, u: (u * x, 5 * x), horizon=3, discount=0.1)
    expected = 0.4 / 0.5 * (1 - math.exp(-1.5)) + 5 * math.exp(-1.5)
    assert simulate(problem, {"u": 0.4}).objective == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_a_stock_returns_from_almost_nothing():
    run = simulate(scalar(lambda p, x, u: u * x, horizon=12), {"u": lambda t: -10 if t < 6 else 10})
    assert run.at(6)["x"] == pytest.approx(math.exp(-60), rel=1e-6, abs=0)
    assert run["x"][-1] == pytest.approx(1, rel=1e-6)


def test_a_stiff_model_takes_few_steps():
    problem = scalar(lambda p, x, u: -1e9 * (x - ca.cos(p.t)) - ca.sin(p.t), initial=2)
    run, t = simulate(problem, {"u": 0}), np.linspace(0.01, 3, 50)
    assert run.at(t)["x"] == pytest.approx(np.cos(t), abs=1e-8)
    assert run.stats.nodes < 2000


@pytest.mark.slow
def test_each_way_to_give_a_rule():
    problem = oc.Problem("ways", horizon=2)
    k, x = problem.parameter("k", 2), problem.state("x", initial=1)
    problem.dynamics(x=problem.control("u"))
    for rule in (lambda t: -2 * math.exp(-2 * t), lambda t, s: -2 * s["x"], -k * x):
        at = simulate(problem, {"u": rule}).at(1.234)
        assert (at["x"], at["u"]) == pytest.approx((math.exp(-2.468), -2 * math.exp(-2.468)), rel=1e-7)
    for rule in (np.cos, math.cos, lambda t, k=1: math.cos(k * t), ca.cos(problem.t)):
        assert simulate(problem, {"u": rule})["x"][-1] == pytest.approx(1 + math.sin(2), rel=1e-8)


def test_a_short_season_is_not_stepped_over():
    run = simulate(scalar(lambda p, x, u: u, horizon=100), {"u": lambda t: 61.3 <= t < 61.35})
    assert run["x"][-1] == pytest.approx(1.05, rel=1e-9)
    assert set(run["u"]) == {0, 1}


@pytest.mark.slow
def test_a_narrow_band_of_states_is_not_stepped_over():
    problem = scalar(lambda p, x, u: 1, 0, lambda x, u: (u,))
    run = simulate(problem, {"u": lambda t, s: 1.234 < s["x"] < 1.236})
    assert run.objective == pytest.approx(0.002, rel=1e-6)


def test_a_threshold_that_is_crossed_once():
    run = simulate(scalar(lambda p, x, u: u), {"u": lambda t, s: 1 if s["x"] < 2.1 else 3})
    assert run["x"][-1] == pytest.approx(2.1 + 3 * 1.9, rel=1e-7)
    assert (run["u"].min(), run["u"].max()) == (1, 3)


@pytest.mark.slow
def test_chatter_is_refused_and_both_remedies_work():
    clark, level = get("clark"), 554654.2626
    with pytest.raises(oc.NotConverged, match=r"t = 0\.928.*'E' may chatter"):
        simulate(clark, {"E": lambda t, s: 8e5 * (s["x"] > level)})
    ramp = simulate(clark, {"E": lambda t, s: np.clip(1e3 * (s["x"] - level), 0, 8e5)})
    assert ramp.at(5)["E"] == pytest.approx(351328.3, rel=2e-3)
    held = simulate(scalar(lambda p, x, u: u, 0.25, hold=0.5), {"u": lambda t, s: -np.sign(s["x"])})
    assert held.at([0.5, 1, 2.5, 3])["x"] == pytest.approx([-0.25, 0.25, -0.25, 0.25])


def test_a_held_control_is_sampled_at_the_start_of_each_period():
    run = simulate(scalar(lambda p, x, u: u, hold=0.1, horizon=1), {"u": lambda t, s: -s["x"]})
    assert run["x"][-1] == pytest.approx(0.9**10, rel=1e-9)
    assert run.at(0.37)["u"] == pytest.approx(-(0.9**3), rel=1e-9)


def test_series_and_written_jumps():
    def rate(p, x, u):
        steps = p.series("s", [0, 1, 1.001, 3], [0, 1000, 0, 0], kind="step")
        return steps + p.series("l", [0, 2, 3], [0, 2, 0]) + ca.if_else(p.t > 2.5, 4, 0)

    assert simulate(scalar(rate), {"u": 0})["x"][-1] == pytest.approx(1 + 1 + 3 + 2, rel=1e-8)


@pytest.mark.slow
@quick
@given(st.floats(-1.2, 0.5), st.floats(0.15, 2))
def test_a_linear_delay_against_the_method_of_steps(a, lag):
    run = simulate(scalar(lambda p, x, u: a * p.delayed(x, lag)), {"u": 0})
    for t in (0.77, 1.9, 3):
        terms = [(a * (t - (k - 1) * lag)) ** k / math.factorial(k) for k in range(int(t / lag) + 2)]
        assert abs(run.at(t)["x"] - sum(terms)) <= run.error_estimate * np.abs(run["x"]).max()


@pytest.mark.parametrize("lag", [0, 1e-12, 1e-7, 1e-3, 0.02, 0.7])
def test_several_lags_of_any_length_with_a_history(lag):
    def rate(p, x, u):
        return -3 * math.exp(-lag) * p.delayed(x, lag) + 2 * math.exp(-0.3) * p.delayed(x, 0.3)

    run = simulate(scalar(rate, history=lambda t: ca.exp(-t)), {"u": 0})
    assert run["x"] == pytest.approx(np.exp(-run.t), abs=1e-8)
    assert run.stats.nodes < 1500


@pytest.mark.slow
def test_a_delayed_control_and_a_delayed_output():
    problem = oc.Problem("late", horizon=3)
    x, u = problem.state("x", initial=1, history=0), problem.control("u", history=2)
    problem.dynamics(x=problem.output("arrival", problem.delayed(u, 1)))
    before = problem.output("before", problem.delayed(x, 0.5))
    run = simulate(problem, {"u": lambda t, s: s["x"]})
    assert run.at([1, 2, 3])["x"] == pytest.approx([3, 5, 5 + 3 + 1 / 2 + 1 / 3], rel=1e-8)
    assert run.at([0.99, 1.25])["arrival"] == pytest.approx([2, 1.5])
    assert run.at([0.49, 0.75])["before"] == pytest.approx([0, 1.5])
    assert simulate(problem, {"u": before}).at(2)["x"] == pytest.approx(3.75, rel=1e-8)


def test_discrete_time_with_a_lag_and_a_hold():
    problem = scalar(
        lambda p, x, u: x + p.delayed(x, 1) + 0 * u, 1, lambda x, u: (u, x), hold=2, steps=5, discount=0.1
    )
    run = simulate(problem, {"u": lambda t, s: s["x"]})
    assert simulate(problem, {"u": lambda k: [4, 5, 6, 7, 8][k]})["u"].tolist() == [4, 4, 6, 6, 8, 8]
    assert run["x"].tolist() == [1, 2, 3, 5, 8, 13]
    assert run["u"].tolist() == [1, 1, 3, 3, 8, 8]
    assert run.objective == pytest.approx(np.exp(-0.1 * np.arange(6)) @ [1, 1, 3, 3, 8, 13], rel=1e-14)


def test_a_chaotic_map_admits_its_error():
    run = simulate(scalar(lambda p, x, u: u * x * (1 - x), 0.3, steps=200), {"u": 3.9})
    assert run.error_estimate > 0.1


@pytest.mark.parametrize("growth", [-0.3, 0, 0.08])
def test_an_infinite_horizon(growth):
    problem = scalar(lambda p, x, u: u * x, payoff=lambda x, u: (x,), horizon=math.inf, discount=0.1)
    run = simulate(problem, {"u": growth})
    assert abs(run.objective * (0.1 - growth) - 1) <= run.error_estimate <= 1e-6
    assert "infinite" in str(run)


def test_infinite_horizons_without_a_value():
    problem = scalar(lambda p, x, u: u * x, payoff=lambda x, u: (x,), steps=math.inf, discount=0.1)
    assert simulate(problem, {"u": 0.5}).objective == pytest.approx(1 / (1 - 0.5 * math.exp(-0.1)))
    with pytest.raises(oc.NotConverged, match="may be infinite"):
        simulate(problem, {"u": 1.11})
    with pytest.raises(oc.ModelError, match=r"with_values\(steps="):
        simulate(problem.with_values(discount=0), {"u": 0.5})


def test_a_free_horizon_runs_to_its_longest_or_to_the_end_of_a_replay():
    problem = scalar(lambda p, x, u: 1, 0, lambda x, u: (2 - x - u**2,), horizon=(1, 5))
    assert simulate(problem, {"u": 0}).final_time == 5
    assert simulate(problem, oc.solve(problem)).final_time == pytest.approx(2, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tac", "clark", "food-chain-profit"])
def test_a_replay_earns_the_optimum_and_breaks_nothing(name):
    best = oc.solve(get(name))
    run = simulate(get(name), best)
    assert run.objective == pytest.approx(best.objective, rel=1e-6)
    assert run.certificate is None


def test_broken_constraints_are_reported_and_saved(tmp_path):
    problem = oc.Problem("broken", horizon=2)
    x, u = problem.state("x", initial=1, lower=0), problem.control("u")
    problem.dynamics(x=-u)
    problem.integral("quota", u, upper=[1, 0.5], per=1)
    problem.terminal("left", x, lower=0.1)
    assert simulate(problem, {"u": 0.4}).certificate is None
    simulate(problem, {"u": 0.75}).save(tmp_path / "run.json")
    run = oc.load(tmp_path / "run.json")
    assert [r.name for r in run.certificate.failures] == ["quota[1]", "left", "bounds on x"]
    assert "it is -0.5 at t = 2, and should be at least 0" in str(run)


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        (None, "Missing a value for control 'u'"),
        ({"U": 1}, "Did you mean 'u'"),
        ({"u": 11}, r"'u' is 11, outside its bounds \[-10, 10\]"),
        ({"u": lambda t: 5 * t}, "at t = 2, outside its bounds"),
        ({"u": math.nan}, "NaN"),
        ({"u": lambda t: math.nan if t > 1 else 0}, "'u' is NaN at t = 1"),
        ({"u": lambda t: None}, "must be a number, not None"),
        ({"u": "1"}, "must be a number"),
        ({"u": lambda: 1}, r"must take \(t\) or \(t, state\)"),
        ({"u": lambda t, s: s["X"]}, "Unknown state 'X'"),
        ({"u": ca.SX.sym("z")}, "this problem's time, states"),
        ([1], "dict by control name"),
    ],
)
def test_bad_controls(controls, message):
    with pytest.raises(oc.ModelError, match=message):
        simulate(scalar(lambda p, x, u: u), controls)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "time", "message"),
    [
        (lambda p, x, u: x**2, {}, "'x' blows up near t = 1,"),
        (lambda p, x, u: x**5, {}, r"'x'.* t = 0\.25"),
        (lambda p, x, u: 300 * x, {}, r"'x' blows up near t = 1\.15"),
        (lambda p, x, u: 2 * x**2, {"steps": 50}, "'x' blows up near t = 9,"),
        (lambda p, x, u: -1 + 1e-9 * ca.sqrt(x), {}, "state 'x' is NaN at t = 1,"),
    ],
)
def test_a_path_that_cannot_go_on(rate, time, message):
    with pytest.raises(oc.OcfishError, match=message):
        simulate(scalar(rate, **time), {"u": 0})
