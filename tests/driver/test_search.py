"""Never a saddle point, and never a lesser optimum in silence."""

import math

import casadi as ca
import numpy as np
import pytest
from fishery import fishery
from ocfish.problems import get

import ocfish as oc
from benchmarks.cases import CASES

METHODS = ["direct", "sweep"]
SKIBA = 0.8183589


def reaches(name, solution):
    return solution.objective == pytest.approx(CASES[name].reference, rel=2e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["tac", "clark"])
def test_one_stock_is_shown_to_be_global_on_a_grid(name, method):
    solution = oc.solve(get(name), method)
    assert (solution.optimality, solution.rivals) == ("global", ())
    assert "whole range of x" in solution.evidence


@pytest.mark.slow
def test_concavity_ends_the_search_at_once():
    solution = oc.solve(CASES["gompertz_log"].build())
    assert solution.optimality == "global" and "concave" in solution.evidence
    assert not {"shooting", "value function"} & {stage.name for stage in solution.stats.trace}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["shallow_lake", "allee_low", "lab_bioreactor_trap"])
def test_the_better_basin_is_found(name, method):
    solution = oc.solve(CASES[name].build(), method)
    assert reaches(name, solution) and solution.optimality == "global"


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("offset", [-0.01, 0.01])
def test_the_lake_turns_at_its_skiba_point(offset, method):
    solution = oc.solve(CASES["shallow_lake"].build(x0=SKIBA + offset), method)
    state = solution.problem.states[0].name
    assert (solution.at(100)[state] > SKIBA) == (offset > 0)


@pytest.mark.slow
def test_a_lesser_optimum_is_a_rival_and_is_never_called_global():
    problem = CASES["lab_bioreactor_trap"].build()
    control = oc.solve(problem).problem.controls[0].name
    lesser = oc.solve(problem, guess={control: 0})
    assert lesser.objective == pytest.approx(2 * math.log(1.4), rel=1e-6)
    assert lesser.optimality == "local" and "no search" in lesser.evidence
    assert oc.solve(problem).rivals == pytest.approx([lesser.objective], rel=1e-5)


@pytest.mark.slow
def test_pulses_of_the_best_period_are_found():
    solution = oc.solve(CASES["cod_linear"].build())
    assert solution.objective >= CASES["cod_linear"].reference * (1 - 1e-3)
    assert solution.optimality == "local" and len(solution.rivals) > 10
    assert [solution.objective, *solution.rivals] == sorted(
        [solution.objective, *solution.rivals], reverse=True
    )
    assert f"found {len(solution.rivals) + 1} optima" in solution.evidence


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "stationary"), [("rival_gears", 1.62517), ("crossed_payoff", 0.63213), ("conjugate_point", 3)]
)
def test_a_stationary_point_is_left_even_from_a_guess_on_it(name, stationary, method):
    problem = CASES[name].build()
    best = oc.solve(problem, method)
    assert reaches(name, best)
    guess = {control.name: 0.2 * (name == "rival_gears") for control in best.problem.controls}
    assert oc.solve(problem, method, guess=guess).objective > 1.05 * stationary


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_narrow_peak_of_the_hamiltonian_is_found(method):
    problem = oc.Problem("peak", horizon=1)
    x, y = problem.state("x", initial=1), problem.state("y", initial=1)
    u = problem.control("u", lower=0, upper=1)
    problem.dynamics(x=-x, y=-y)
    problem.maximize(x * y - (u - 0.3) ** 2 + ca.exp(-(((u - 0.8137) / 0.002) ** 2)))
    solution = oc.solve(problem, method, search="local")
    assert solution.at(0.5)["u"] == pytest.approx(0.8137, abs=1e-4)


@pytest.mark.slow
def test_a_singular_arc_under_a_short_lag_is_only_stationary():
    solution = oc.solve(fishery(lag=0.005).problem, search="local")
    assert "singular" in [arc.kind for arc in solution.arcs("E")]
    assert solution.optimality == "stationary" and "pulses" in solution.evidence


@pytest.mark.parametrize("method", METHODS)
def test_a_flat_direction_raises_no_alarm(method):
    problem = oc.Problem("two like fleets", horizon=8, discount=0.05)
    x = problem.state("x", initial=0.9, lower=0)
    effort = sum(problem.control(name, lower=0, upper=1) for name in "ab")
    problem.dynamics(x=x * (1 - x) - effort * x)
    problem.maximize(effort * x - 0.3 * effort**2)
    solution = oc.solve(problem, method, search="local")
    assert solution.optimality != "stationary"
    assert [stage.name for stage in solution.stats.trace].count("second order") == 1


@pytest.mark.slow
def test_a_scan_across_a_threshold_gives_what_separate_solves_give():
    problem = oc.Problem("allee", horizon=40, discount=0.2)
    x = problem.state("x", initial=problem.parameter("x0", 0.3), lower=0)
    E = problem.control("E", lower=0, upper=1)
    problem.dynamics(x=2 * x * (x - 0.2) * (1 - x) - E * x)
    problem.maximize(E * x - 0.02 * E - 0.05 * E**2)
    starts = np.linspace(0.19, 0.25, 9).tolist()
    rows = oc.scan(problem, [{"x0": x0} for x0 in starts], workers=1)
    alone = [oc.solve(problem.with_values(x0=x0)) for x0 in starts]
    assert [row.solution.objective for row in rows] == pytest.approx([s.objective for s in alone], rel=2e-6)
    assert [row.solution.optimality for row in rows] == [s.optimality for s in alone]
    assert {bool(s.at(30)["x"] > 0.4) for s in alone} == {True, False}


def test_an_unknown_search_is_refused():
    with pytest.raises(oc.ModelError, match="Did you mean 'local'"):
        oc.solve(get("tac"), search="locl")


@pytest.mark.slow
def test_the_other_basin_is_a_rival_even_in_a_near_tie():
    problem = CASES["shallow_lake"].build(x0=0.8183)
    solution = oc.solve(problem)
    assert solution.at(100)[solution.problem.states[0].name] < SKIBA
    assert solution.rivals == pytest.approx([solution.objective], rel=2e-5)
