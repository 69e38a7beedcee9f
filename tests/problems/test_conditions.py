"""The papers' hand-derived conditions hold along the solutions that ocfish finds by itself."""

from functools import cache

import numpy as np
import pytest
from ocfish.problems import food_chain, get, tac, warming

import ocfish as oc

METHODS = ["direct", "sweep"]


@cache
def solved(name, method="direct", **values):
    problem = get(name, **values)
    return problem, oc.solve(problem, method=method)


def close(found, expected, tolerance, scale=None):
    """Equal to within a share of the largest expected value, or of `scale`."""
    scale = np.abs(expected).max() if scale is None else scale
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * scale)


def integrated(t, rate):
    return np.append(0, np.cumsum(np.diff(t) * (rate[1:] + rate[:-1]) / 2))


def within(best, control, kinds, margin):
    """The points of `best.t` that lie on arcs of these kinds, away from their ends."""
    arcs = [arc for arc in best.arcs(control) if arc.kind in kinds]
    inside = np.any([(best.t > a.start + margin) & (best.t < a.end - margin) for a in arcs], axis=0)
    assert inside.any()
    return inside


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("values", [{}, {"x0": 550_000, "E_max": 450_000}], ids=["interior", "on a bound"])
def test_tac(method, values):
    # Where effort meets its bound, an error in the objective allows a far larger one in effort.
    problem = oc.problems.get("tac", **values)
    best = oc.solve(problem, method, tol=1e-9 if values else 1e-6)
    t, x, E, costate = best.t, best["x"], best["E"], best.costate("x")
    rent = best.shadow_price("quota") * np.exp(problem.discount * t)
    change = integrated(t, tac.adjoint(problem, x, E, costate, rent))
    close(costate, change - change[-1], 1e-4)
    close(best.switching("E"), tac.switching(problem, x, E, costate, rent), 1e-4, problem.values["c1"])
    close(E, tac.control_law(problem, x, costate, rent), 1e-3 if values else 1e-4)
    assert (best.arcs("E")[-1].kind == "upper") == bool(values)


def test_clark():
    problem, best = solved("clark")
    t, x, E, costate = best.t, best["x"], best["E"], best.costate("x")
    change = integrated(t, tac.adjoint(problem, x, E, costate, 0 * t))
    close(costate, change - change[-1], 2e-3)
    close(best.switching("E"), tac.switching(problem, x, E, costate, 0 * t), 1e-4)
    assert tac.golden_rule(problem) == pytest.approx((554654.2626, 351328.3039), rel=1e-9)
    assert (best.at(5)["x"], best.at(5)["E"]) == pytest.approx(tac.golden_rule(problem), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["warming", "warming-free"])
def test_warming(name):
    problem, best = solved(name)
    t, states, m1 = best.t, (best["u"], best["v"]), best["m1"]
    costates = best.costate("u"), best.costate("v")
    assert warming.growth_rate(problem) == pytest.approx(0.6998674, abs=1e-7)
    for costate, rate in zip(costates, warming.adjoint(problem, states, m1, costates), strict=True):
        close(costate, costate[0] + integrated(t, rate), 2e-2)
    close(best.switching("m1"), warming.switching(problem, states, costates), 1e-3)
    bang = within(best, "m1", ("lower", "upper"), 0.02)
    close(m1[bang], warming.control_law(problem, costates)[bang], 1e-6)
    singular = within(best, "m1", ("singular",), 1)
    close(m1[singular], warming.singular_control(problem, states)[singular], 5e-3)
    assert best.at(75)["m1"] == pytest.approx(2.4816325, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "values"),
    [("food-chain", {}), ("food-chain", {"r": 0.6, "a0": 0.99, "b1": 0.01}), ("food-chain-profit", {})],
    ids=["interior", "on a bound", "profit"],
)
def test_food_chain(name, values, method):
    problem, best = solved(name, method, **values)
    states, efforts = [best[n][:-1] for n in "vxy"], [best[n][:-1] for n in ("e1", "e2")]
    costates = np.array([best.costate(n) for n in "vxy"])
    ahead, scale = costates[:, 1:], np.abs(costates).max()
    close(costates[:, -1], 0, 1e-6, scale)
    close(costates[:, :-1], food_chain.adjoint(problem, states, efforts, ahead), 1e-6)
    switching = [best.switching(n)[:-1] for n in ("e1", "e2")]
    close(switching, food_chain.switching(problem, states, efforts, ahead), 1e-8, scale)
    close(efforts, food_chain.control_law(problem, states, ahead), 1e-3, 1)
