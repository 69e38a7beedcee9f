"""Named runs on shared axes."""

import io
import math
from dataclasses import replace

import numpy as np
import pytest
from results.handmade import approach, wreck

import ocfish as oc


def stock(horizon=5, unit="t", extra=False, **options):
    problem = oc.Problem("stock", **(options if "steps" in options else options | {"horizon": horizon}))
    x, E = problem.state("x", initial=0.5, lower=0, unit=unit), problem.control("E", lower=0, upper=1)
    problem.dynamics(x=x * (1 - x) - E * x + (x if "steps" in options else 0))
    if extra:
        N = problem.state("N", initial=[1, 2])
        problem.dynamics(N=-N)
    problem.maximize(E * x - E**2)
    return problem


def run(effort=0.2, **options):
    return oc.simulate(stock(**options), {"E": effort})


def plot(*arguments, **options):
    return oc.plot(*arguments, pyplot=False, **options)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_each_run_is_a_line_in_each_panel_in_the_order_asked():
    runs = {"light": run(0.1), "heavy": run(0.6, horizon=8)}
    figure = plot(runs, ["E", "x"], labels={"x": "prey $x(t)$", "t": "$t$", "heavy": "$E = 0.6$"})
    assert [ax.get_ylabel() for ax in figure.axes] == ["E", "prey $x(t)$"]
    assert legend(figure) == ["light", "$E = 0.6$"] and figure.axes[0].get_xlabel() == "$t$"
    for ax, name in zip(figure.axes, "Ex", strict=True):
        assert 8 < ax.get_xlim()[1] < 8.2
        for line, each in zip(ax.lines, runs.values(), strict=True):
            assert np.array_equal(line.get_xydata().T, [each.t, each[name]])
            assert ax.get_ylim()[0] < each[name].min() <= each[name].max() < ax.get_ylim()[1]


def test_models_may_differ_and_a_vector_has_a_panel_for_each_entry():
    figure = plot({"one": run(), "two": run(extra=True)}, ["x", "N"], labels={"N": "age", "N[1]": "old"})
    assert [(ax.get_ylabel(), len(ax.lines)) for ax in figure.axes] == [
        ("x [t]", 2),
        ("age [0]", 1),
        ("old", 1),
    ]
    assert figure.axes[1].lines[0].get_color() == figure.axes[0].lines[1].get_color()


def test_steps_and_calendar_years():
    figure = plot({"early": run(steps=4, origin=2000), "late": run(steps=4, origin=2010)})
    assert figure.axes[1].lines[1].get_drawstyle() == "steps-post"
    assert figure.axes[0].get_xlim() == pytest.approx((2000, 2014), abs=0.3)


@pytest.mark.slow
def test_an_infinite_horizon_does_not_dwarf_a_finite_one():
    figure = plot({"for ever": oc.solve(stock(math.inf, discount=0.05)), "short": run()}, "x")
    assert figure.axes[0].get_xlim()[1] < 5.1


def test_a_failed_solve_is_marked():
    assert legend(plot({"try": replace(approach(), certificate=None)}, "x")) == ["try (not verified)"]


@pytest.mark.slow
def test_odd_names_and_bad_mathematics_stay_text():
    runs = dict.fromkeys(["_hidden", "$5 or $6", r"$\nope$", 0.5, "", "<b>100%</b>"], run())
    figure = plot(runs, labels={"x": r"$\frac{1}$", "E": "cost in $", "t": "$x^^2$"})
    figure.savefig(io.BytesIO(), format="png")
    assert legend(figure) == ["_hidden", r"\$5 or \$6", r"\$\nope\$", "0.5", "", "<b>100%</b>"]
    assert figure.axes[0].get_ylabel() == r"\$\frac{1}\$"
    plot({"wreck": wreck()}).savefig(io.BytesIO(), format="png")


def test_bad_input_is_named():
    one = {"a": run()}
    for arguments, options, words in [
        ([[run()]], {}, "by name"),
        ([{}], {}, "nothing to plot"),
        ([dict.fromkeys(range(31), one["a"])], {}, "at most 30 runs"),
        ([one, ["X"]], {}, "Did you mean 'x'"),
        ([one, []], {}, "from 1 to 24 panels"),
        ([one], {"labels": {"e": "effort"}}, "Did you mean 'E'"),
        ([one], {"labels": ["effort"]}, "dict of text"),
        ([one | {"b": run(unit="kg")}], {}, "different units: kg, t"),
        ([one | {"b": run(origin=2000)}], {}, "calendar years"),
    ]:
        with pytest.raises(oc.ModelError, match=words):
            plot(*arguments, **options)


@pytest.mark.slow
def test_a_phase_portrait_names_its_trajectories():
    problem = oc.problems.get("warming", horizon=10)
    runs = {"stable": oc.simulate(problem, {"m1": 2.5}), "$a$": oc.simulate(problem, {"m1": 4})}
    figure = oc.plot_phase(problem, {"m1": 2.5}, trajectories=runs, labels={"u": "fish $u$"}, pyplot=False)
    assert legend(figure)[:2] == ["stable", r"\$a\$"] and legend(figure).count("stable") == 2
    lines = [line for line in figure.axes[0].lines if np.array_equal(line.get_xdata(), runs["$a$"]["u"])]
    assert [line.get_color() for line in lines] == [figure.legends[0].get_lines()[1].get_color()]
    assert figure.axes[0].get_xlabel() == "fish $u$"
