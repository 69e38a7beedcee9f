"""`evaluate` in discrete time: closed forms, shared shocks, draws, observation error and bad input."""

import math
import pickle

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from noisy import REED_ABOVE, gompertz, reed, reed_policy, symbols, tabulated
from scipy.stats import norm

import ocfish as oc

QUOTA = {"quota": {"h": 0.1}}


def one(problem, controls, *arguments, **options):
    return oc.evaluate(problem, {"rule": controls}, *arguments, **options)["rule"]


def test_the_three_risks_meet_their_closed_forms():
    rule = one(gompertz(), {"F": 0.3}, 10_000)
    risk = rule.risk("floor")
    assert risk.t.tolist() == list(range(1, 21))
    assert risk.mean == pytest.approx(0.0617849766, abs=3 * risk.mean_error)
    assert risk.ever == pytest.approx(0.511, abs=3 * risk.ever_error)
    assert risk.worst == pytest.approx(0.0711536604, abs=3 * risk.worst_error)
    assert risk.ever_error == pytest.approx(0.005, rel=0.01)

    centres, variances = [math.log(0.4)], [0.0]
    for _ in range(19):
        centres.append(0.7 * (centres[-1] - 0.3) - 0.02)
        variances.append(0.49 * variances[-1] + 0.04)
    catch = -math.expm1(-0.3) * np.exp(np.array(centres) + np.array(variances) / 2)
    assert rule.objective == pytest.approx(catch.sum(), abs=3 * rule.standard_error)
    assert rule.mean("catch") == pytest.approx(rule.objective / 20)
    bands = np.exp(centres[10] + math.sqrt(variances[10]) * norm.ppf([0.05, 0.25, 0.5, 0.75, 0.95]))
    assert rule.quantiles("B")[10] == pytest.approx(bands, rel=0.02)


def test_a_policy_earns_its_own_value_and_pairing_resolves_a_small_loss():
    problem = reed()
    near = {"h": ca.fmax(symbols(problem)["x"] - 0.41, 0)}
    result = oc.evaluate(problem, {"near": near, "best": reed_policy()}, 500)
    best, near = result["best"], result["near"]
    assert best.objective == pytest.approx(0.5 + REED_ABOVE, abs=3 * best.standard_error)
    assert (result.best, best.loss, best.cut) == (best, 0, {"h": 0})
    assert 3 * near.loss_error < near.loss < near.standard_error


def test_a_replicate_depends_on_the_seed_alone():
    problem, rule = reed(12), {"h": 0.1}
    first = one(problem, rule, 50, 3).objectives
    assert np.array_equal(oc.evaluate(problem, {"a": {"h": 0.2}, "b": rule}, 7, 3)["b"].objectives, first[:7])
    assert np.array_equal(one(problem, rule, 50, 3, observation_error=0.5).objectives, first)
    assert not np.array_equal(
        one(problem, {"h": 0.3}, 50, 4).objectives, one(problem, {"h": 0.3}, 50, 3).objectives
    )


def test_many_replicates_agree_with_few_also_through_an_interpolant():
    problem = reed(3)
    table = ca.interpolant("table", "linear", [[0, 9]], [0, 18])
    plain = oc.evaluate(problem, QUOTA, 600)["quota"]
    assert plain.objectives[:20] == pytest.approx(oc.evaluate(problem, QUOTA, 20)["quota"].objectives)
    problem.output("double", table(symbols(problem)["x"]))
    rule = oc.evaluate(problem, QUOTA, 600)["quota"]
    assert rule.mean("double") == pytest.approx(2 * plain.mean("x"))


def _guarded(t, state):
    try:
        return 0.1 if state["x"] > 0.4 else 0.0
    except Exception:
        return 0.0


def _in_place(t, state):
    catch = state["x"]
    catch *= 0.3
    return catch


@pytest.mark.parametrize(
    ("function", "expression"),
    [
        (lambda t, s: max(s["x"] - 0.4, 0), lambda x: ca.fmax(x - 0.4, 0)),
        (lambda t, s: np.clip(s["x"] - 0.4, 0, None), lambda x: ca.fmax(x - 0.4, 0)),
        (lambda t, s: np.where(s["x"] > 0.4, 0.1, 0), lambda x: 0.1 * (x > 0.4)),
        (lambda t, s: np.interp(s["x"], [0, 1], [0, 0.3]), lambda x: 0.3 * ca.fmin(x, 1)),
        (lambda t, s: 0.1 * ((s["x"] > 0.3) + (s["x"] > 0.5)), lambda x: 0.1 * ((x > 0.3) + (x > 0.5))),
        (lambda t, s: 0.3 * np.mean(s["x"]), lambda x: 0.3 * x),
        (lambda t, s: 0.1 * np.all(s["x"] > 0.4), lambda x: 0.1 * (x > 0.4)),
        (lambda t, s: 0.3 * math.tanh(s["x"]), lambda x: 0.3 * ca.tanh(x)),
        (_guarded, lambda x: 0.1 * (x > 0.4)),
        (_in_place, lambda x: 0.3 * x),
    ],
)
def test_a_function_gives_each_replicate_its_own_answer(function, expression):
    problem = reed(8)
    result = oc.evaluate(problem, {"f": {"h": function}, "e": {"h": expression(symbols(problem)["x"])}}, 30)
    assert result["f"].objectives == pytest.approx(result["e"].objectives, rel=1e-12)


def test_an_elementwise_function_is_not_called_for_each_replicate_unless_it_is_random():
    calls, generator = [], np.random.default_rng(0)
    one(reed(5), {"h": lambda t, s: calls.append(t) or np.minimum(0.3 * s["x"], 1)}, 200)
    assert len(calls) == 10
    drawn = one(reed(1), {"h": lambda t, s: s["x"] * generator.random()}, 200)
    assert len(set(drawn.objectives)) == 200


def test_a_quota_is_cut_to_the_stock():
    rule = one(reed(4), {"h": 0.6}, 20)
    assert (rule.objective, rule.standard_error, rule.cut) == (0.5, 0, {"h": 1})
    assert (rule.risk("upper bound on h").ever, rule.risk("floor").mean) == (0, 1)
    assert rule.variability("catch") == 1


def test_a_bound_reads_the_earlier_control_as_it_was_cut():
    problem = oc.Problem("two fleets", steps=1)
    x = problem.state("x", initial=1)
    a = problem.control("a", lower=0, upper=0.75 * x)
    problem.dynamics(x=x - a - problem.control("b", lower=0, upper=x - a))
    rule = one(problem, {"a": 2, "b": 2})
    assert (rule.mean("a"), rule.mean("b")) == (0.75, 0.25)


def test_a_control_with_no_lag_is_the_one_that_was_cut():
    problem = reed(1)
    problem.output("landed", problem.delayed(symbols(problem)["h"], 0))
    assert one(problem, {"h": 2}, 2).mean("landed") == 0.5


def test_observation_error_is_lognormal_with_mean_one_and_misleads_only_the_rule():
    problem = oc.Problem("still", steps=2)
    x = problem.state("x", initial=[2.0, 3.0])
    u = problem.control("u", size=3)
    problem.dynamics(x=x)
    problem.maximize(u[0])
    seen = [x[0], x[1], problem.delayed(x, 1)[0]]
    rule = one(problem, {"u": seen}, 20_000, observation_error={"x[0]": 0.3})
    assert rule.objective == pytest.approx(4, abs=3 * rule.standard_error)
    assert rule.standard_error**2 * 20_000 == pytest.approx(8 * math.expm1(0.09), rel=0.05)
    bands = rule.quantiles("u")
    assert bands[0, 0, 2] == pytest.approx(2 * math.exp(-0.045), rel=0.01)
    assert (bands[:, 1] == 3).all() and (rule.quantiles("x[0]") == 2).all()
    assert np.array_equal(bands[1, 2], bands[0, 0])  # it looks back at what it saw


def test_uniform_shocks_follow_their_draw():
    problem = oc.Problem("luck", steps=1)
    z = problem.noise("z", uniform=(1, problem.parameter("top", 2)))
    problem.dynamics(x=problem.state("x", initial=1))
    problem.path("windfall", z, upper=1.5)
    problem.maximize(z)
    result = oc.evaluate(problem, {"none": None}, 3_999, draws=[{"top": 2}, {"top": 6}])
    rule, risk = result["none"], result["none"].risk("windfall")
    assert result.replicates == 4_000
    assert rule.objectives.reshape(-1, 2).max(axis=0) == pytest.approx([2, 6], rel=0.01)
    assert risk.mean == pytest.approx(0.7, abs=3 * risk.mean_error)


def everything(steps=9):
    """With a vector, a decision, a hold, a series, delays, and each kind of constraint."""
    problem = oc.Problem("everything", steps=steps, discount=0.1)
    growth, lag = problem.parameters(growth=1.3, lag=2)
    released = problem.decision("released", lower=0, upper=1)
    N = problem.state("N", initial=[1 + released, 2], history=0.5 + 0.1 * problem.t)
    F = problem.control("F", lower=0, upper=1, size=2, hold=2)
    warmth = problem.series("warmth", [0, 20], [1, 0.6])
    born = growth * warmth * ca.sqrt(problem.delayed(N, lag)[1])
    problem.dynamics(N=[born, (1 - F[0]) * N[0] + 0.5 * (1 - problem.delayed(F, 1)[1]) * N[1]])
    catch = problem.output("catch", F[0] * N[0] + F[1] * N[1])
    problem.maximize(catch, terminal=N[1] - released)
    problem.path("floor", N, lower=[1, 1.3])
    problem.integral("quota", catch, upper=2.2, per=3)
    problem.terminal("left", N[1], lower=1.5)
    return problem


@pytest.mark.slow
@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.floats(0, 1),
    st.lists(st.tuples(st.floats(1, 2), st.integers(0, 4), st.floats(0, 0.3)), min_size=1, max_size=3),
)
def test_without_noise_each_draw_is_its_simulation(share, values):
    problem = everything()
    controls = {"released": share, "F": lambda t, s: [share * s["N"][0] / s["N"].sum(), 0.02 * t]}
    draws = [dict(zip(("growth", "lag", "discount"), row, strict=True)) for row in values]
    runs = [oc.simulate(problem.with_values(**draw), controls) for draw in draws]
    rule = one(problem, controls, draws=draws)
    assert rule.objectives == pytest.approx([run.objective for run in runs], rel=1e-12)
    assert rule.mean("N") == pytest.approx(np.mean([run["N"][:-1] for run in runs], axis=(0, 1)))
    catches = np.array([run["catch"][:-1] for run in runs])
    assert rule.variability("catch") == pytest.approx(np.mean(abs(np.diff(catches)).sum(1) / catches.sum(1)))
    for name in ("floor[0]", "floor[1]", "quota[0]", "quota[2]", "left"):
        assert rule.risk(name).ever == np.mean([name in (run.certificate or ()) for run in runs])
    low = np.array([(run["N"][1:] < np.array([1, 1.3]) * (1 - 1e-5)).any(axis=1) for run in runs])
    assert rule.risk("floor").by_time == pytest.approx(low.mean(axis=0))
    assert rule.risk("quota").mean == pytest.approx(
        np.mean([rule.risk(f"quota[{i}]").mean for i in range(3)])
    )


def test_a_rule_does_not_know_its_draw(tmp_path):
    problem = reed(1)
    (table := tmp_path / "draws.csv").write_text("growth,deviance\n3,17\n4,12\n")
    rule = one(problem, {"h": 0.1 * symbols(problem)["growth"]}, 4, draws=table, columns=["growth"])
    assert rule.objectives.tolist() == [0.2] * 4


def test_a_window_counts_only_its_own_years():
    problem = reed(10)
    problem.path("late", symbols(problem)["x"], lower=50, during=(4, 6))
    risk = one(problem, {"h": 0}, 5).risk("late")
    assert (risk.t.tolist(), risk.mean) == ([4, 5, 6], 1)


def test_the_span_shortens_all_but_the_objective():
    whole, brief = (one(reed(30), {"h": 0.15}, 40, span=span) for span in (None, 10))
    alone = one(reed(10), {"h": 0.15}, 40)
    assert brief.objective == whole.objective
    assert brief.risk("floor").ever == alone.risk("floor").ever < whole.risk("floor").ever
    assert brief.mean("catch") == alone.mean("catch")


def growing(rate):
    problem = oc.Problem("growing", steps=math.inf, discount=0.5)
    x = problem.state("x", initial=1)
    problem.dynamics(x=math.exp(rate) * x)
    problem.maximize(x)
    return problem


def test_an_infinite_horizon_runs_until_the_payoff_has_faded():
    assert one(growing(0.4), None).objective == pytest.approx(-1 / math.expm1(-0.1), rel=1e-6)
    assert one(growing(0).with_values(discount=0), None, span=7).objective == 7
    with pytest.raises(oc.NotConverged, match="has not faded"):
        one(growing(0.5), None)


def test_ruin_is_reported_and_nan_is_an_error():
    problem = oc.Problem("log", steps=3)
    x = problem.state("x", initial=1)
    h = problem.control("h", upper=x)
    problem.dynamics(x=(x - h) * ca.exp(0.5 * problem.noise("e")))
    problem.maximize(ca.log(h))
    result = oc.evaluate(problem, {"greedy": {"h": 0.4}, "share": {"h": x / 3}}, 100)
    ruined = np.isinf(result["greedy"].objectives).sum()
    assert 0 < ruined < 100
    assert (result["greedy"].objective, result["greedy"].loss, result.best.name) == (-np.inf, np.inf, "share")
    assert f"'greedy' is -inf in {ruined} of the replicates" in str(result)
    with pytest.raises(oc.ModelError, match=r"Rule 'rule': The payoff is nan after t = 1 in replicate \d+"):
        one(problem, {"h": x - 0.5})


def test_a_cost_is_best_when_least_and_the_result_pickles():
    problem = oc.Problem("cost", steps=2)
    problem.dynamics(x=problem.state("x", initial=1))
    problem.minimize(problem.control("u"))
    result = pickle.loads(pickle.dumps(oc.evaluate(problem, {"dear": {"u": 3}, "cheap": {"u": 1}})))
    assert (result.replicates, result.best.name, result["dear"].loss) == (1, "cheap", 4)


@pytest.mark.parametrize(
    ("rules", "options", "message"),
    [
        ({}, {}, "at least one rule"),
        ({"h": 0.1}, {}, "'h' is a control"),
        ({3: {"h": 0.1}}, {}, "name of a rule"),
        (QUOTA | {"slip": {"H": 0.1}}, {}, "Rule 'slip': Unknown control 'H'"),
        ({"a": {"h": -1}}, {}, "outside its bounds"),
        ({"a": {"h": lambda t, s: s["x"] - 0.45}}, {}, "outside its bounds"),
        ({"a": {"h": lambda t, s: np.sqrt(s["x"] - 0.45)}}, {}, "'h' is NaN at t = 1"),
        ({"a": {"h": lambda t, s: s["y"]}}, {}, "Unknown state 'y'"),
        ({"a": tabulated(reed(), [0.4, 0.6], lambda x: 0 * x)}, {}, "outside the range.*cover="),
        ({"a": tabulated(reed(3), [0, 9], lambda x: 0 * x)}, {}, "policy ends at 3"),
        ({"a": tabulated(gompertz(), [0, 9], lambda x: 0 * x)}, {}, "watches the state 'B'"),
        (QUOTA, {"replicates": 1}, "from 2 to"),
        (QUOTA, {"replicates": 2.5}, "whole number"),
        (QUOTA, {"replicates": 10**9}, "limit of 1,000,000"),
        (QUOTA, {"seed": -1}, "seed must be"),
        (QUOTA, {"seed": None}, "seed must be"),
        (QUOTA, {"observation_error": 20}, "0.2 for about 20%"),
        (QUOTA, {"observation_error": {"y": 0.1}}, "Unknown state"),
        (QUOTA, {"span": 6}, "beyond the horizon"),
        (QUOTA, {"span": 2.5}, "whole number of periods"),
        (QUOTA, {"period": 2}, "for continuous time"),
        (QUOTA, {"draws": []}, "no draws"),
        (QUOTA, {"draws": [{"steps": 3}]}, "set the horizon"),
        (QUOTA, {"draws": [{"sigmo": 3}]}, "Did you mean 'sigma'"),
        (QUOTA, {"sheet": "posterior"}, "Give draws="),
    ],
)
def test_bad_input_is_named(rules, options, message):
    with pytest.raises(oc.ModelError, match=message):
        oc.evaluate(reed(5), rules, **options)


def test_too_much_work_and_no_end_are_refused():
    with pytest.raises(oc.ModelError, match="Use fewer replicates, or a shorter horizon"):
        oc.evaluate(reed(100_000), QUOTA, 100_000)
    with pytest.raises(oc.ModelError, match="Use at most"):
        oc.evaluate(everything(), {"a": {"released": 0, "F": 0}}, 10**6, observation_error=0.1)
    with pytest.raises(oc.ModelError, match="Give span="):
        oc.evaluate(reed().with_values(discount=0), QUOTA)


@pytest.mark.parametrize("name", ["cap", "upper bound on h"])
def test_a_constraint_named_like_a_bound_cuts_nothing(name):
    problem = oc.Problem("names", steps=3)
    x, h = problem.state("x", initial=2), problem.control("h", lower=0)
    problem.dynamics(x=x * ca.exp(0.01 * problem.noise("e")))
    problem.path(name, 2 * h - x, upper=0)
    problem.maximize(h)
    rule = one(problem, {"h": 3}, 5)
    assert (rule.objective, rule.cut, rule.risk(name).mean) == (9, {"h": 0}, 1)
