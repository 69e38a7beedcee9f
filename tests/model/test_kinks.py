"""Optima that rest on a kink, against closed forms and against the model written without one."""

from dataclasses import replace

import casadi as ca
import pytest

import ocfish as oc
from benchmarks.cases import CASES
from ocfish.results.curves import Curves

METHODS = pytest.mark.parametrize("method", ["direct", "sweep"])


def adjustment(split):
    problem = oc.Problem("adjustment", steps=10, discount=0.05)
    x, E = problem.state("x", initial=0.3, lower=0), problem.control("E", lower=0, upper=1, history=0.2)
    change = E - problem.delayed(E, 1)
    if split:
        up, down = problem.control("up", lower=0, upper=1), problem.control("down", lower=0, upper=1)
        problem.path("split", up - down - change, equal=0)
    problem.dynamics(x=x + 0.8 * x * (1 - x) - E * x)
    problem.maximize(
        E * x - 0.2 * E**2 - problem.parameter("c", 0.05) * (up + down if split else ca.fabs(change))
    )
    return problem


def capped(cap=0.5):
    """Landings above the cap earn nothing, so the effort rests on it and earns cap - cap^2 / 4."""
    problem = oc.Problem("capped", horizon=2)
    x, E = problem.state("x", initial=1), problem.control("E", lower=0, upper=3)
    problem.dynamics(x=-0.1 * E * x)
    problem.maximize(ca.fmin(E, problem.parameter("cap", cap)) - E**2 / 4)
    return problem


@pytest.mark.slow
@METHODS
def test_recruitment_that_rests_on_its_knee(method):
    case = CASES["hockey_on_knee"]
    best = oc.solve(case.build(), method, search="local")
    assert best.objective == pytest.approx(case.reference, rel=1e-8)
    assert best.certificate["kinks"].passed and [q.name for q in best.problem.controls] == ["F"]


@pytest.mark.slow
@METHODS
def test_a_cost_of_change_is_that_of_two_controls(method):
    best, truth = (
        oc.solve(adjustment(False), method, search="local"),
        oc.solve(adjustment(True), search="local"),
    )
    assert best.objective == pytest.approx(truth.objective, rel=1e-6)
    assert best["E"] == pytest.approx(truth["E"], abs=1e-4)
    slopes = oc.sensitivities(adjustment(False), best)
    assert slopes == pytest.approx(oc.sensitivities(adjustment(True), truth), rel=1e-4)


@pytest.mark.slow
def test_a_saved_answer_on_a_kink_passes_and_a_wrong_one_fails(tmp_path):
    oc.solve(capped(), search="local").save(tmp_path / "best.json")
    best = oc.load(tmp_path / "best.json")
    assert best.objective == pytest.approx(2 * (0.5 - 0.25 / 4), rel=1e-6)
    assert oc.verify(capped(), best).passed
    assert oc.sensitivities(capped(), best)["cap"] == pytest.approx(2 * (1 - 0.5 / 2), rel=1e-4)
    assert "kinks" in [r.name for r in oc.verify(capped(0.4), best).failures]
    more = replace(best, curves=Curves(best.curves.edges, best.curves.values * [1, 1.02]))
    assert not oc.verify(capped(), more).passed
    assert oc.solve(capped(0.6), guess=best).objective == pytest.approx(2 * (0.6 - 0.36 / 4), rel=1e-6)


def test_a_kink_off_the_optimum_is_left_alone():
    best = oc.solve(capped(2.5), search="local")
    assert best.objective == pytest.approx(2) and best.auxiliary is None


@pytest.mark.slow
def test_a_kink_that_defeats_the_method_is_named():
    problem = oc.Problem("target", steps=2)
    x, u = problem.state("x", initial=0), problem.control("u", lower=-1, upper=1)
    problem.dynamics(x=x + u)
    problem.minimize(u**2, terminal=5 * ca.fabs(x - 0.3))
    with pytest.raises(oc.NotConverged, match=r"kink in fabs\(\(x-0.3\)\).*sqrt\(a\*\*2 \+ s\*\*2\)"):
        oc.solve(problem, "sweep", search="local")
