"""What the plots of the analysis draw."""

import io

import numpy as np
import pytest
from ocfish.problems import get

import ocfish as oc

TABLE = {"m1": 3.7625}


def drawn(ax, label):
    points = np.vstack([line.get_xydata() for line in ax.lines if line.get_label() == label])
    return points[~np.isnan(points[:, 0])]


@pytest.mark.slow
def test_phase_portrait():
    problem = get("warming", p=0.55, horizon=20)
    path = oc.simulate(problem, TABLE)
    (ax,) = oc.plot_phase(problem, TABLE, states=["v", "u"], trajectories=[path], pyplot=False).axes
    assert drawn(ax, "stable")[0] == pytest.approx([0.0647008, 0.2805377], abs=1e-7)
    assert len(drawn(ax, "not stable")) == 2
    assert drawn(ax, "trajectory")[:, 1] == pytest.approx(path["u"])
    fleet_at_rest = ax.collections[-2].get_paths()[0].vertices
    assert fleet_at_rest[:, 1] == pytest.approx(0.2805377, abs=1e-4)


@pytest.mark.slow
def test_bifurcation_diagram_is_solid_only_where_stable():
    (ax,) = oc.plot_bifurcations(get("two-zone"), "u", (0, 1), states=["n"], pyplot=False).axes
    assert drawn(ax, "fold")[0] == pytest.approx([0.625, 10])
    u, n = drawn(ax, "stable").T
    assert ((n > 9.99) | ((n == 0) & (u > 0.555))).all() and n.max() == pytest.approx(40, rel=1e-4)


@pytest.mark.slow
def test_yield_curve_with_names_that_look_like_mathematics():
    problem = oc.Problem("dollars", horizon=1)
    x, E = problem.state("$\\x$", initial=1, lower=0), problem.control("$\\E$", lower=0)
    catch = problem.output("$\\c$", E * x, unit="$")
    problem.dynamics(**{"$\\x$": x * (1 - x) - catch})
    figure = oc.plot_yield(problem, "$\\c$", "$\\E$", pyplot=False)
    effort, landed = drawn(figure.axes[0], "stable").T
    assert landed == pytest.approx(np.maximum(effort * (1 - effort), 0), abs=1e-9)
    assert drawn(figure.axes[0], "MSY")[0] == pytest.approx([0.5, 0.25])
    for each in (figure, oc.plot_phase(problem, {"$\\E$": 0.2}, pyplot=False)):
        each.savefig(io.BytesIO(), dpi=30)  # read as mathematics, the names would raise


@pytest.mark.parametrize(
    ("states", "message"), [(["u", "w"], "Unknown state"), (["u", "u"], "two different")]
)
def test_bad_axes(states, message):
    with pytest.raises(oc.ModelError, match=message):
        oc.plot_phase(get("warming"), TABLE, states=states, pyplot=False)
