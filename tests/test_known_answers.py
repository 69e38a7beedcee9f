"""Both methods against the registry of known answers, with no hint from the user."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from known import KNOWN
from ocfish.problems import get
from scipy.integrate import solve_ivp

import ocfish as oc
from ocfish.model import freeze

SHAPED = [name for name, known in KNOWN.items() if known.arcs]


@cache
def precise(name):
    return oc.solve(KNOWN[name].build(), tol=1e-8)


@pytest.mark.parametrize("name", KNOWN)
def test_direct_meets_a_tight_tolerance_and_its_estimate_is_honest(name):
    known, solution = KNOWN[name], precise(name)
    error = abs(solution.objective / known.objective - 1)
    assert solution.error_estimate <= 1e-8
    assert error <= min(1e-8, solution.error_estimate + known.digits)


@pytest.mark.parametrize("name", SHAPED)
def test_direct_finds_the_arcs_and_their_times(name):
    for control, (kinds, times) in KNOWN[name].arcs.items():
        arcs = precise(name).arcs(control)
        assert [arc.kind for arc in arcs] == kinds
        for arc, (time, accuracy) in zip(arcs, times, strict=False):
            assert arc.end == pytest.approx(time, abs=accuracy)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tac", "warming", "warming-free", "clark", "lotka-volterra", "catalyst"])
def test_scipy_earns_the_same_with_the_returned_control(name):
    model, solution = freeze(KNOWN[name].build()), precise(name)
    control = model.controls.names[0]

    def rates(t, y, start, end):
        u = solution.at(np.clip(t, start + 1e-12, end - 1e-12))[control]
        at = model.graph.values(np.array([t]), y[:-1], np.array([u]), np.empty(0), np.empty(0), model.p)
        return np.append(at["dynamics"][0], at["running"][0] * np.exp(-model.discount * t))

    y = np.append(model.x0, 0)
    for span in pairwise(solution.curves.edges):
        y = solve_ivp(rates, span, y, "DOP853", args=span, rtol=1e-12, atol=1e-14).y[:, -1]
    earned = y[-1] + (y[0] + y[1] - 1 if name == "catalyst" else 0)
    assert earned == pytest.approx(KNOWN[name].objective, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_the_crosscheck_passes_with_its_defaults(name):
    check = oc.crosscheck(KNOWN[name].build())
    assert check.passed, str(check)
    for solution in (check.direct, check.sweep):
        assert solution.objective == pytest.approx(KNOWN[name].objective, rel=1e-6)


@pytest.mark.parametrize("method", ["direct", "sweep"])
@pytest.mark.parametrize(
    ("x0", "quota", "first", "last", "stock", "costate", "price"),
    [
        (750_000, 355_000, 310528.1, 305733.6, 685747.1, 70.9464, 327.7940),
        (550_000, 355_000, 181711.9, 570399.8, 541600.2, 137.8207, 219.8734),
        (1_000_000, 400_000, 478421.1, 161397.6, 789558.0, 51.8306, 374.1860),
        (500_000, 250_000, 71247.9, 407521.3, 594845.9, 85.0215, 278.7582),
    ],
)
def test_tac_policies_and_prices(method, x0, quota, first, last, stock, costate, price):
    solution = oc.solve(get("tac", x0=x0, B=quota), method)
    assert solution.costate("x")[0] == pytest.approx(costate, rel=1e-4)
    assert solution.shadow_price("quota") == pytest.approx(price, rel=1e-4)
    assert solution["x"][-1] == pytest.approx(stock, rel=1e-4)
    assert solution["E"][[0, -1]] == pytest.approx([first, last], abs=1e-3 * 800_000)


@pytest.mark.slow
@pytest.mark.parametrize("x0", [3e5, 5e5, 7.5e5, 1e6])
@pytest.mark.parametrize("quota", [2e4, 2e5, 3.55e5, 5.3e5, 7.1e5])
def test_tac_agrees_wherever_the_quota_is_feasible_and_raises_elsewhere(x0, quota):
    def rates(_, y):
        return [1.42 * y[0] * (1 - y[0] / 1e6) - 1.44 * y[0], 1.44 * y[0]]

    most = solve_ivp(rates, (0, 1), [x0, 0], rtol=1e-10).y[1, -1]
    problem = get("tac", x0=x0, B=quota)
    if quota < most:
        check = oc.crosscheck(problem)
        assert check.passed, str(check)
    else:
        for method in ("direct", "sweep"):
            with pytest.raises(oc.Infeasible, match="quota"):
                oc.solve(problem, method)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["warming", "warming-free"])
@pytest.mark.parametrize(("method", "tol"), [("direct", 1e-4), ("sweep", 1e-3)])
def test_warming_rests_at_the_golden_rule_without_chatter_at_loose_tolerances(name, method, tol):
    solution = oc.solve(get(name), method, tol)
    assert solution.objective == pytest.approx(KNOWN[name].objective, rel=tol)
    middle = solution.at(np.linspace(20, 120, 400))
    assert middle["m1"] == pytest.approx(2.4816325, abs=0.02)
    assert middle["u"] == pytest.approx(0.3249337, abs=1e-3)
