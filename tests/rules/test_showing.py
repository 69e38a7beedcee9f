"""Tables, plots and pages of policies and of evaluations."""

import casadi as ca
import numpy as np
import pytest
from noisy import ESCAPEMENT, reed, reed_policy, tabulated

import ocfish as oc
from ocfish.present.evaluation_plot import evaluation_figure
from ocfish.present.policy_plot import policy_figure

ODD = r"<b>$\nonsense$ & co"


@pytest.fixture(scope="module")
def result():
    return oc.evaluate(reed(10), {"escapement": reed_policy(), ODD: {"h": 0.25}}, 50)


def test_the_table_has_the_loss_the_risks_and_the_cuts(result):
    text, quota = " ".join(str(result).split()), result[ODD]
    risk = quota.risk("floor")
    assert f"{quota.loss:.4g} {quota.loss_error:.2g}" in text
    assert f"{ODD} {risk.mean:.1%} {risk.ever:.1%} {risk.worst:.1%}" in text
    assert f"cut to it: h {quota.cut['h']:.1%} of the time" in text
    assert "bounds on x" not in text
    with pytest.raises(oc.ModelError, match="Did you mean 'floor'"):
        quota.risk("flor")


def test_the_figure_has_fans_of_stock_and_catch_and_the_trade_off(result):
    *fans, trade_off = evaluation_figure(result, pyplot=False).axes
    assert [ax.get_ylabel() for ax in fans] == ["x", "x", "catch", "catch"]
    median, floor = fans[1].lines
    assert np.array_equal(median.get_ydata(), result[ODD].quantiles("x")[:, 2])
    assert floor.get_ydata()[0] == 0.3
    point = trade_off.containers[1][0].get_xydata()[0]
    assert point.tolist() == [100 * result[ODD].risk("floor").worst, result[ODD].objective]


@pytest.mark.slow
def test_names_stay_text_on_the_page(result, tmp_path):
    result.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert page.count("<img") == 2
    for text in (page, result._repr_html_()):
        assert "&lt;b&gt;" in text and "<b>" not in text


@pytest.mark.slow
def test_a_policy_is_drawn_where_the_stock_goes_with_its_threshold():
    policy = oc.feedback(reed(floor=None), tol=1e-4)
    controls, value = policy_figure(policy, pyplot=False).axes
    curve, threshold = controls.lines
    x, h = curve.get_data()
    assert h == pytest.approx(np.maximum(x - ESCAPEMENT, 0), abs=5e-3)
    assert threshold.get_xdata()[0] == policy.thresholds[0]
    assert policy.usual[0][1] < value.get_xlim()[1] < policy.upper[0] / 2


def test_a_finite_horizon_shows_several_times_unless_one_is_chosen():
    policy = tabulated(reed(20), [0, 2], lambda x: x / 2)
    assert len(policy_figure(policy, pyplot=False).axes[0].lines) == 5
    chosen = policy_figure(policy, 3, {"x": (0.5, 2)}, pyplot=False).axes[0]
    assert (len(chosen.lines), chosen.get_xlim()) == (1, (0.5, 2))
    for options, message in [({"t": 25}, "t must be"), ({"ranges": {"x": (1, 3)}}, "outside the range")]:
        with pytest.raises(oc.ModelError, match=message):
            policy.plot(**options)


@pytest.mark.slow
@pytest.mark.parametrize(("states", "panels"), [(2, 2), (3, 6)])
def test_more_states_are_maps(states, panels):
    problem = oc.Problem("several", steps=np.inf, discount=0.1)
    x = problem.state("x", initial=[0.5] * states)
    problem.dynamics(x=x - ca.sin(problem.control("h")))
    drawn = policy_figure(tabulated(problem, [0, 2], lambda *x: 0 * x[0]), pyplot=False)
    assert sum(ax.get_label() != "<colorbar>" for ax in drawn.axes) == panels
