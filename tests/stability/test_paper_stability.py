"""The papers' equilibria and critical values, to the digits of references computed apart from ocfish."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from ocfish.problems import get
from stability.small_models import states

import ocfish as oc
from ocfish.model.expressions import Number

TABLE = {"m1": 3.7625}


def digits(expected, places=7):
    return pytest.approx(expected, abs=0.5 * 10**-places)


def interior(found):
    return [each for each in found if all(each.state.values())]


@pytest.mark.parametrize(
    ("name", "values", "controls", "state", "stable"),
    [
        ("warming", {"p": 0.55}, TABLE, [0.2805377, 0.0647008], True),
        ("warming", {"p": 0.775}, TABLE, [0.1565813, 0.0659281], False),
        ("cost-delay", {"tau": 0.67}, None, [0.1666667, 0.9259259], True),
        ("harvest-delay", {"tau": 0.63}, None, [0.3125, 1.71875], False),
    ],
)
def test_interior_equilibria(name, values, controls, state, stable):
    found = interior(oc.equilibria(get(name, **values), controls))
    assert states(found) == [digits(state)] and found[0].stable == stable


@pytest.mark.slow
def test_food_chain_fixed_point():
    problem = get("food-chain", r=2)
    v, (found,) = problem.values, interior(oc.equilibria(problem, {"e1": 0.5, "e2": 0.5}))
    x = (v["m2"] + v["q2"] / 2) / v["beta"]
    plants = v["K"] * (1 - (v["gamma"] * x + v["m"]) / v["r"])
    y = (v["delta"] * plants - v["m1"] - v["q1"] / 2) / v["alpha"]
    assert found.state == pytest.approx({"v": plants, "x": x, "y": y}, rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "u", "stocks", "stable"),
    [
        ((1, 9, 0.5, 40, 0.5, 20), 1, [0], [True]),
        ((1, 9, 0.5, 40, 0.5, 20), 0.3, [0, 31.633308], [False, True]),
        ((2, 3, 0.5, 5, 1.9, 5), 1, [0], [True]),
        ((1, 20, 2, 40, 1, 30), 1, [0, 33.722813], [False, True]),
        ((1.9, 1, 0.6, 5, 1, 3), 1, [0, 0.591752, 1.408248], [True, False, True]),
    ],
)
def test_two_zone_figures(values, u, stocks, stable):
    found = oc.equilibria(get("two-zone", **dict(zip("QAcKrD", values, strict=True))), {"u": u})
    assert [each.state["n"] for each in found] == digits(stocks, 6)
    assert [each.stable for each in found] == stable


@pytest.mark.slow
def test_two_zone_thresholds():
    found = oc.bifurcations(get("two-zone"), "u", (0, 1))
    assert [(b.kind, b.value) for b in found] == [
        ("transcritical", digits(0.5555556)),
        ("fold", digits(0.625)),
    ]


@pytest.mark.slow
def test_warming_reference_points():
    found = oc.reference_points(get("warming", p=0.55), "catch", "v", TABLE, stocks=["u"])
    assert [found.msy.catch, *found.msy.state.values()] == digits([0.1224536, 0.3499337, 0.0604475])
    assert [found.mey.profit, *found.mey.state.values()] == digits([0.0312352, 0.4902026, 0.0440339])
    assert list(found.open_access.state.values()) == digits([0.2805377, 0.0647008])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("cost-delay", (0.6739803, 0.8831119), (11.606906, 0.4385609)),
        ("harvest-delay", (0.6266725, 1.5859399), (12.201519, 0.4334969)),
    ],
)
def test_every_critical_delay(name, first, second):
    found = interior(oc.bifurcations(get(name), "tau", (0, 13)))
    rising, (falling,) = ([b for b in found if b.direction == way] for way in (1, -1))
    assert (rising[0].value, rising[0].frequency) == digits(first)
    assert [b.value for b in rising] == pytest.approx(np.arange(first[0], 13, 2 * np.pi / first[1]), abs=1e-6)
    assert (falling.value, falling.frequency) == (digits(second[0], 6), digits(second[1]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "varied", "controls", "critical"),
    [
        ("warming", "p", TABLE, 0.6645840),
        ("cost-delay", "tau", None, 0.6739803),
        ("harvest-delay", "tau", None, 0.6266725),
    ],
)
def test_simulation_decays_below_the_hopf_point_and_grows_above(name, varied, controls, critical):
    (hopf,) = oc.bifurcations(get(name), varied, (0.5, 0.8), controls)
    assert (hopf.kind, hopf.value, hopf.direction) == ("hopf", digits(critical), 1)
    period, stock = 2 * np.pi / hopf.frequency, next(iter(hopf.state))
    for factor in (0.98, 1.02):
        problem = get(name, horizon=12 * period, **{varied: factor * hopf.value})
        (rest,) = interior(oc.equilibria(problem, controls))
        path = oc.simulate(started_near(problem, rest.state), controls)
        early, late = (np.ptp(path.at(period * np.linspace(k, k + 1, 200))[stock]) for k in (3, 11))
        assert (late > early) == (factor > 1) == (not rest.stable)
        assert np.log(late / early) / (8 * period) == pytest.approx(rest.eigenvalues[0].real, rel=0.05)


def started_near(problem, state):
    """A copy whose initial state and history lie a thousandth above `state`."""
    spec, other = problem._spec, problem.with_values()
    near = {name: 1.001 * value for name, value in state.items()}
    moved = [
        replace(s, initial=Number("start", near[s.name]), history=ca.SX(near[s.name])) for s in spec.states
    ]
    other._change(states=tuple(moved))
    return other
