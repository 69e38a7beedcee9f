"""The ready-made fisheries and their status plots, against closed forms."""

import math
import pickle
import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import ocfish as oc
from ocfish.study.status import status_ratios

matplotlib.use("Agg")
SARDINELLA = {"r": 1.42, "K": 1e6, "q": 1.8e-6, "price": 600, "cost": 195}


@pytest.mark.slow
@example(r=1.42, digits=6, shape=0, most=0.5)
@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(st.floats(0.1, 2), st.floats(0, 7), st.sampled_from([1, 3, -0.5]), st.floats(0.1, 3))
def test_status_follows_the_closed_form_of_msy_whatever_the_effort_limit(r, digits, shape, most):
    K, q = 10**digits, 0.01
    Bmsy, Fmsy = K * ((1 + shape) ** (-1 / shape) if shape else 1 / math.e), r / (1 + shape)
    options = {"horizon": 2, "max_effort": most * Fmsy / q} | ({"shape": shape} if shape else {})
    problem = (oc.pella_tomlinson if shape else oc.fox)(r, K, q, 1, 0, **options)
    run = oc.simulate(problem, {"E": 0.1 * Fmsy / q})
    biomass, mortality = (ax.lines[0].get_ydata() for ax in oc.plot_status(problem, run, pyplot=False).axes)
    assert biomass == pytest.approx(run["x"] / Bmsy, rel=1e-6)
    assert mortality == pytest.approx(0.1, rel=1e-6)


@pytest.mark.parametrize("build", [oc.schaefer, oc.pella_tomlinson])
def test_the_stock_settles_at_clarks_golden_rule(build):
    r, K, q, price, cost = SARDINELLA.values()
    break_even, ratio = cost / (price * q * K), 0.05 / r
    golden = (
        K / 4 * (break_even + 1 - ratio + math.sqrt((break_even + 1 - ratio) ** 2 + 8 * break_even * ratio))
    )
    assert oc.solve(build(**SARDINELLA)).at(10)["x"] == pytest.approx(golden, rel=1e-5)


def test_fox_without_costs_settles_where_growth_at_the_margin_is_the_discount():
    best = oc.solve(oc.fox(0.5, 100, 0.1, 2, 0, discount=0.1, horizon=30))
    assert best.at(15)["x"] == pytest.approx(100 * math.exp(-1 - 0.1 / 0.5), rel=1e-5)


def test_options_and_further_constraints_bind():
    problem = oc.schaefer(**SARDINELLA, horizon=4, initial=8e5, hold=1, floor=5e5, quota=[6e5, 4e5], per=2)
    problem = pickle.loads(pickle.dumps(problem)).with_values(price=650)
    problem.terminal("legacy", problem.symbol("x"), lower=0.88 * problem.symbol("K"))
    best = oc.solve(problem)
    assert best["x"][[0, -1]] == pytest.approx([8e5, 8.8e5])
    assert np.ptp(best.at([0.1, 0.9])["E"]) == 0
    assert (best.shadow_price("quota") > 1).all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"q": 0}, "q must be positive"),
        ({"cost": -1}, "cost must not be negative"),
        ({"K": "big"}, "K must be a number"),
        ({"flor": 1}, "Did you mean 'floor'"),
        ({"shape": 0}, "ocfish.fox"),
    ],
)
def test_bad_values(change, words):
    with pytest.raises(oc.ModelError, match=words):
        oc.pella_tomlinson(**SARDINELLA | change)


def test_kobe_plot_of_a_discrete_model_of_ones_own():
    p = oc.Problem("own", steps=5)
    n, h = p.state("n", initial=0.3, lower=0), p.control("h", lower=0, upper=0.1)
    p.dynamics(n=n + p.parameter("r", 0.8) * n * (1 - n) - p.output("landed", h * n))
    run = oc.simulate(p, {"h": 0.1})
    path = oc.plot_kobe(p, run, "landed", pyplot=False).axes[0].lines[0].get_xydata()
    assert path[:-1] == pytest.approx(np.column_stack([run["n"] / 0.5, run["h"] / 0.4])[:-1])
    with pytest.raises(oc.ModelError, match="Unknown output 'catch'"):
        oc.plot_kobe(p, run)
    with pytest.raises(oc.ModelError, match="solution is for r"):
        oc.plot_kobe(p.with_values(r=1), run, "landed")
    with pytest.raises(oc.ModelError, match="one state and one control"):
        oc.plot_status(oc.problems.get("two-zone"), run)


@pytest.mark.slow
@pytest.mark.parametrize("page", ["decisions.md", "standard-fisheries.md"])
def test_the_examples_run(page, tmp_path, monkeypatch):
    text = (Path(__file__).parents[2] / "docs" / page).read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    assert list(tmp_path.glob("*.png"))


@pytest.mark.slow
def test_status_of_a_harvested_share_that_means_nothing_above_one():
    problem = oc.Problem("share", steps=10)
    x, h = problem.state("x", initial=2 - 2**0.5, lower=0), problem.control("h", lower=0, upper=0.9)
    left = x - problem.output("catch", h * x)
    problem.dynamics(x=2 * left / (1 + left))
    _, biomass, mortality = status_ratios(problem, oc.simulate(problem, {"h": 1 - 0.5**0.5}), "catch")
    assert [*biomass, *mortality[:-1]] == pytest.approx([1] * 21, rel=1e-6)
