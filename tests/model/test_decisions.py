"""Numbers that are chosen once, against closed forms and against scans over them."""

import math
from dataclasses import replace

import numpy as np
import pytest

import ocfish as oc
from ocfish.results.curves import Curves

METHODS = pytest.mark.parametrize("method", ["direct", "sweep"])


def periodic(discrete):
    """The profit h - h^2 / K rises up to the greatest sustainable catch K / 4, taken at K / 2."""
    problem = oc.Problem("periodic", **{"steps" if discrete else "horizon": 3})
    K, start = problem.parameter("K", 1e6), problem.decision("start", lower=1e4, upper=2e6)
    x, h = problem.state("x", initial=start, lower=0), problem.control("h", lower=0, upper=1e6)
    problem.dynamics(x=x * (1 - x / K) - h + discrete * x)
    problem.maximize(h - h**2 / K)
    problem.terminal("cycle", x, equal=start)
    return problem


def fleet(horizon=3, size=None):
    problem = oc.Problem("fleet", horizon=horizon, discount=0.3)
    boats = problem.decision("boats", lower=0) if size is None else problem.parameter("boats", size)
    x, E = problem.state("x", initial=0.5, lower=0), problem.control("E", lower=0, upper=1)
    problem.dynamics(x=x * (1 - x) - boats * E * x)
    scrap = 0 if horizon == math.inf else -0.1 * boats**2
    problem.maximize(boats * E * x - 0.3 * E**2 - 0.2 * boats**2, terminal=scrap)
    return problem


@pytest.mark.slow
@METHODS
@pytest.mark.parametrize("discrete", [False, True])
def test_the_best_cycle_of_a_concave_fishery_is_its_best_steady_state(method, discrete):
    best = oc.solve(periodic(discrete), method)
    assert best.objective == pytest.approx(3 * 3e6 / 16, rel=1e-6)
    assert best.decisions == pytest.approx({"start": 5e5}, rel=1e-4)
    assert best["x"] == pytest.approx(5e5, rel=1e-4)
    assert best.names == ("x", "start", "h") and best.problem.states[0].lower == 0
    assert oc.sensitivities(periodic(discrete), best) == pytest.approx({"K": 9 / 16}, rel=1e-4)
    assert oc.simulate(periodic(discrete), best).objective == pytest.approx(best.objective)


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "method"), [(3, "direct"), ((1, 4), "sweep"), (math.inf, "direct")])
def test_a_decision_is_the_peak_of_a_scan_over_it(horizon, method):
    best = oc.solve(fleet(horizon), method, search="local")
    sizes = best.decisions["boats"] + np.array([-0.01, 0, 0.01])
    rows = oc.scan(fleet(horizon, 1), {"boats": sizes}, workers=1, search="local")
    values = [row.solution.objective for row in rows]
    curve = np.polyfit(sizes, values, 2)
    assert best.objective == pytest.approx(values[1], rel=2e-6)
    assert sizes[1] == pytest.approx(-curve[1] / (2 * curve[0]), abs=1e-3)


def test_the_certificate_refuses_a_decision_that_is_not_stationary(tmp_path):
    def stocking(fixed):
        problem = oc.Problem("stocking", steps=2)
        fry = problem.decision("fry", lower=fixed or 0, upper=fixed or 9)
        problem.dynamics(x=2 * (x := problem.state("x", initial=fry)))
        problem.maximize(terminal=x - fry**2)
        return problem

    oc.solve(stocking(None)).save(tmp_path / "best.json")
    best = oc.load(tmp_path / "best.json")
    assert best.decisions["fry"] == pytest.approx(2) and best.costate("x") == pytest.approx([4, 2, 1])
    assert oc.verify(stocking(None), best).passed
    assert "switching sign" in [r.name for r in oc.verify(stocking(None), oc.solve(stocking(1.5))).failures]
    bent = replace(best, curves=Curves(best.curves.edges, best.curves.values * [1.01, 1]))
    assert not oc.verify(stocking(None), bent).passed


@METHODS
def test_a_bound_on_a_chosen_start_holds_at_the_last_step(method):
    problem = oc.Problem("decay", steps=2)
    start = problem.decision("start", lower=0, upper=10)
    problem.dynamics(x=problem.state("x", initial=start, lower=1) / 2)
    problem.minimize(start)
    best = oc.solve(problem, method)
    assert best["x"] == pytest.approx([4, 2, 1], rel=1e-5)
    assert best.shadow_price("bounds on x") == pytest.approx(8, rel=1e-4)


def test_draws_share_a_decision_and_both_methods_agree():
    problem = oc.Problem("stocking", steps=2)
    growth, fry = problem.parameter("growth", 2), problem.decision("fry", lower=0, upper=9)
    problem.dynamics(x=growth * (x := problem.state("x", initial=fry)))
    problem.maximize(terminal=x - fry**2)
    check = oc.crosscheck(oc.robust(problem, [{"growth": 1}, {"growth": 3}]))
    assert check.passed and check.direct.decisions["fry"] == pytest.approx(2.5)
    assert "Decisions      fry = 2.5" in str(check.direct) and "to be chosen" in str(problem)
