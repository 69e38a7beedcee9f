"""What the figures hold."""

import io
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from results.handmade import PASSED, approach, described, named, pulses, simulation, wreck

import ocfish as oc
from ocfish.results.crosscheck import Crosscheck
from ocfish.results.curves import Curves
from ocfish.results.records import Quantity


@pytest.fixture(autouse=True)
def pyplot():
    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    yield plt
    plt.close("all")


def panels(figure):
    return {" ".join(ax.get_ylabel().split()): ax for ax in figure.axes}


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_every_series_has_a_labelled_panel(pyplot):
    best = approach()
    figure = best.plot()
    expected = {
        "x [t]": best["x"],
        "costate of x [objective/t]": best.costate("x"),
        "E [trips]": best["E"],
        "∂H/∂E [objective/trips]": best.switching("E"),
        "catch [t/yr]": best["catch"],
    }
    assert list(panels(figure)) == list(expected)
    for label, ax in panels(figure).items():
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), expected[label])
        assert ax.get_ylim()[0] < expected[label].min() < expected[label].max() < ax.get_ylim()[1]
    assert [line.get_ydata()[0] for line in panels(figure)["E [trips]"].lines[1:]] == [0, 800]
    assert "singular arc" in legend(figure)
    assert pyplot.gcf() is figure


def test_a_distant_bound_is_stated_and_does_not_flatten_the_curve():
    ax = described(approach(), controls=(Quantity("E", "", 0, 1e6),)).plot("E").axes[0]
    assert ax.get_ylim()[1] < 1000
    assert ax.get_title("right") == "off scale: upper bound 1,000,000"


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "flat"), [("interior", True), ("lower", False)])
def test_a_tiny_switching_function_is_noise_only_off_the_bounds(kind, flat):
    best = replace(approach(), structure=((oc.Arc(kind, 0, 10),),))
    noise = Curves(best.curves.edges, 1e-9 * best.duals.curves.values)
    ax = replace(best, duals=replace(best.duals, curves=noise)).plot("E").axes[1]
    assert (np.ptp(ax.lines[0].get_ydata()) < 1e-3 * np.ptp(ax.get_ylim())) == flat


def test_discrete_controls_are_steps():
    ax = panels(pulses().plot())["E"]
    assert (ax.lines[0].get_drawstyle(), ax.get_xlabel()) == ("steps-post", "step")


def test_both_methods_are_overlaid_and_a_failed_one_is_marked():
    sweep = replace(wreck(), method="sweep")
    figure = Crosscheck(approach(), sweep, PASSED, sweep.certificate, ()).plot(["catch"])
    assert legend(figure) == ["direct", "sweep (not verified)"]
    assert [np.isnan(line.get_ydata()).any() for line in figure.axes[0].lines[:2]] == [False, True]


@pytest.mark.parametrize(("formula", "drawn"), [("(E*x)", True), ("(900 operations)", False)])
def test_a_floor_is_drawn_on_the_output_that_it_is_known_to_limit(formula, drawn):
    catch, floor = Quantity("catch", formula=formula), Quantity("least", "", 0.0, formula=formula)
    figure = described(approach(), outputs=(catch,), paths=(floor,)).plot(["catch"])
    assert len(figure.axes[0].lines) == 1 + drawn


def test_fifty_states_share_a_panel():
    found = panels(pulses(states=50).plot())
    assert list(found) == ["states [fish]", "costates [objective/fish]", "E", "∂H/∂E"]
    assert len(found["states [fish]"].lines) == 50


def test_a_simulation_has_no_multipliers():
    assert list(panels(simulation().plot())) == ["x [t]", "E [trips]", "catch [t/yr]"]


def test_dollars_stay_text():
    figure, svg = named(r"$\no$", unit="$").plot([r"$\no$"]), io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg, format="svg")
    assert r">$\no$ [$]<" in svg.getvalue()


def test_a_bad_choice_leaves_no_figure_open(pyplot):
    with pytest.raises(oc.ModelError, match="Did you mean 'catch'"):
        approach().plot(["cach"])
    assert pyplot.get_fignums() == []
