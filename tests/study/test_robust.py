"""One policy for many draws, against closed forms and against its replay in each draw."""

import math
import pickle

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ocfish as oc

DRAWS = [{"r": 0.7, "K": 1.1}, {"r": 1.0, "K": 0.9}, {"r": 1.3, "K": 1.0}]


def fishery(**options):
    usual = {"horizon": 4, "initial": 0.8, "max_effort": 1, "floor": 0.5, "quadratic_cost": 0.2}
    return oc.schaefer(1, 1, 1, 1, 0.1, **usual | options)


def tracking(sense=-1, end=0, **span):
    """A constant control is best, at the mean of the targets or midway between the extreme ones."""
    p = oc.Problem("tracking", discount=0.1, **(span or {"horizon": 2}))
    target = p.parameter("target", 0)
    x, u = p.state("x", initial=1), p.control("u", lower=-5, upper=5)
    p.dynamics(x=x if "steps" in span else 0)
    (p.maximize if sense > 0 else p.minimize)(
        -sense * (x + (u - target) ** 2), -sense * end * x if end else 0
    )
    return p


@pytest.mark.slow
@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.integers(-20, 20).map(lambda n: n / 10), min_size=1, max_size=5),
    st.sampled_from([1, -1]),
    st.sampled_from([0, 3]),
    st.booleans(),
)
def test_closed_forms(targets, sense, end, discrete):
    problem = tracking(sense, end, **({"steps": 2} if discrete else {}))
    years = 1 + math.exp(-0.1) if discrete else -math.expm1(-0.2) / 0.1
    for aim, loss in (("mean", np.var(targets)), ("worst", np.ptp(targets) ** 2 / 4)):
        best = oc.solve(oc.robust(problem, [{"target": value} for value in targets], aim))
        assert -sense * best.objective == pytest.approx(years * (1 + loss) + end * math.exp(-0.2), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("aim", "summary"), [("mean", np.mean), ("worst", np.min)])
@pytest.mark.parametrize("hold", [None, 1])
def test_both_methods_agree_and_every_draw_keeps_its_constraints(aim, summary, hold):
    problem = fishery(hold=hold, quota=[0.3, 0.3, 0.25, 0.25])
    checked = oc.crosscheck(oc.robust(problem, DRAWS, aim))
    assert checked.passed
    runs = [oc.simulate(problem.with_values(**draw), checked.direct) for draw in DRAWS]
    assert all(run.certificate is None for run in runs)
    assert summary([run.objective for run in runs]) == pytest.approx(checked.direct.objective, rel=1e-5)
    assert checked.direct.at(3)["x[2]"] == pytest.approx(runs[2].at(3)["x"], rel=1e-5)
    assert checked.direct.shadow_price("floor").shape == (3,)


@pytest.mark.slow
@pytest.mark.parametrize(("aim", "summary"), [("mean", np.mean), ("worst", np.min)])
def test_draws_may_vary_lags_bounds_starts_and_the_discount(aim, summary):
    p = oc.Problem("all", horizon=2)
    lag, most, start = p.parameters(lag=0.5, most=1, start=0.8)
    x, E = p.state("x", initial=start, lower=0), p.control("E", lower=0, upper=most, hold=0.5)
    p.dynamics(x=x * (1 - p.delayed(x, lag)) - E * x)
    p.maximize(p.series("price", [0, 2], [1, 2]) * E * x - 0.2 * E**2, ca.sqrt(x))
    p.integral("budget", E, equal=1)
    draws = [{"lag": 0.25, "most": 0.55, "discount": 0.3}, {"start": 0.6, "discount": 0.1}]
    best = oc.solve(oc.robust(p, draws, aim))
    runs = [oc.simulate(p.with_values(**draw), best).objective for draw in draws]
    assert summary(runs) == pytest.approx(best.objective, rel=1e-6)
    assert best["E"].max() == pytest.approx(0.55)
    assert isinstance(best.shadow_price("budget"), float)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["direct", "sweep"])
def test_the_worst_case_does_not_depend_on_the_currency(method):
    def worst(rate):
        problem = fishery(hold=1).with_values(price=rate, cost=0.1 * rate, quadratic_cost=0.2 * rate)
        return oc.solve(oc.robust(problem, DRAWS, "worst"), method).objective / rate

    assert [worst(1e-9), worst(1e14)] == pytest.approx([worst(1)] * 2, rel=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [math.inf, (1, 3)])
def test_one_draw_is_the_problem_itself(horizon):
    problem = fishery(horizon=horizon, discount=0.3, floor=None)
    expected = oc.solve(problem.with_values(r=0.8)).objective
    whole = oc.robust(problem, [{"r": 0.8}], "mean" if horizon == math.inf else "worst")
    assert oc.solve(whole).objective == pytest.approx(expected, rel=2e-6)


@pytest.mark.slow
def test_from_a_file_with_the_other_parameters_still_free(tmp_path):
    (tmp_path / "draws.csv").write_text("r;K\n0,7;1,1\n1,0;0,9\n1,3;1,0\n", encoding="utf-8")
    whole = pickle.loads(pickle.dumps(oc.robust(fishery(hold=1), tmp_path / "draws.csv", "worst")))
    assert "r" not in whole.values
    up, down = (
        oc.solve(oc.robust(fishery(hold=1, floor=f), DRAWS, "worst"), tol=1e-9) for f in (0.501, 0.499)
    )
    slope = oc.sensitivities(whole, oc.solve(whole))["floor"]
    assert slope == pytest.approx((up.objective - down.objective) / 0.002, rel=1e-4)


def test_an_equality_is_refused_only_if_the_draws_reach_it():
    problem = fishery(floor=None)
    problem.terminal("legacy", problem.symbol("x"), equal=0.6)
    with pytest.raises(oc.ModelError, match="'legacy' is an equality"):
        oc.robust(problem, DRAWS)
    best = oc.solve(oc.robust(problem, [{"price": 0.5}, {"price": 1.5}]))
    assert best.objective == pytest.approx(oc.solve(problem).objective, rel=2e-6)


@pytest.mark.parametrize(
    ("options", "draws", "aim", "words"),
    [
        ({}, [{"horizon": 3}, {"horizon": 4}], "mean", "vary the horizon"),
        ({}, DRAWS, "wurst", "Did you mean 'worst'"),
        ({}, [], "mean", "no draws|no cases"),
        ({}, [{"rr": 1}], "mean", "Did you mean 'r'"),
        ({}, [{"r": 1}] * 2001, "mean", "fewer draws"),
        ({"horizon": math.inf}, DRAWS, "worst", "finite horizon"),
    ],
)
def test_refusals(options, draws, aim, words):
    with pytest.raises(oc.ModelError, match=words):
        oc.robust(fishery(**options), draws, aim)


@pytest.mark.slow
def test_robustness_counts_the_draws_in_which_the_floor_breaks():
    problem = fishery(hold=1)
    found = pickle.loads(pickle.dumps(oc.robustness(problem, DRAWS)))
    nominal = oc.solve(problem)
    lows = [oc.simulate(problem.with_values(**draw), nominal)["x"].min() for draw in DRAWS]
    assert found.nominal.broken == tuple(("floor",) * int(low < 0.5) for low in lows)
    assert found.nominal.risks == {"floor": 2 / 3}
    assert found.robust.risk == 0
    kept = oc.simulate(problem, found.robust.solution).objective
    assert 0 < found.cost == pytest.approx(nominal.objective - kept, rel=1e-4)
    assert "2 of 3" in str(found)


@pytest.mark.slow
def test_robustness_names_a_broken_bound_and_joins_the_periods_of_a_quota():
    draws = [{"max_effort": 0.1, "r": 0.8}, {"max_effort": 1.9, "r": 1.2}]
    found = oc.robustness(fishery(hold=1, quota=0.2, floor=None), draws)
    assert found.nominal.broken == (("bounds on E",), ("quota",))
    assert math.isnan(found.nominal.objectives[0])
    assert found.robust.risk == 0
