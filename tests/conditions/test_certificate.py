"""Every check of the certificate can fail, and does on the fault that it is for."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from fishery import fishery
from known import KNOWN, clark_with_floor
from ocfish.problems import get

import ocfish as oc
from ocfish.conditions.assemble import Extremal, assemble
from ocfish.conditions.measure import measure
from ocfish.model import freeze
from ocfish.results.curves import Curves


@cache
def solved(name):
    return oc.solve(get(name))


def failed(problem, solution):
    return {residual.name for residual in oc.verify(problem, solution).failures}


def scaled(curves, column, factor):
    values = curves.values.copy()
    values[:, :, column] *= factor
    return Curves(curves.edges, values)


NAMES = ["tac", "clark", "warming", "lotka-volterra", "food-chain"]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_saved_solution_verifies_against_a_fresh_model(name, tmp_path):
    solved(name).save(tmp_path / "best.json")
    assert oc.verify(get(name), oc.load(tmp_path / "best.json")).passed


@pytest.mark.parametrize("name", NAMES)
def test_a_perturbed_control_fails(name):
    solution = solved(name)
    wrong = replace(solution, curves=scaled(solution.curves, len(solution.problem.states), 0.99))
    assert "dynamics" in failed(get(name), wrong)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_flipped_costate_fails(name):
    solution = solved(name)
    wrong = replace(solution, duals=replace(solution.duals, curves=scaled(solution.duals.curves, 0, -1)))
    assert "adjoint equation" in failed(get(name), wrong)


@pytest.mark.parametrize(
    ("name", "values", "check"),
    [
        ("tac", {"B": 355_100}, "integral constraints"),
        ("tac", {"p": 600.1}, "objective"),
        ("tac", {"x0": 750_100}, "initial state"),
        ("tac", {"horizon": 1.01}, "horizon"),
        ("tac", {"E_max": 3e5}, "control bounds"),
        ("clark", {"E_max": 9e5}, "switching sign"),
        ("clark", {"E_max": 9e5}, "maximum condition"),
        ("clark", {"c1": 230}, "singular switching"),
        ("clark", {"discount": 0.151}, "objective"),
        ("clark", {"horizon": math.inf}, "truncation"),
        ("clark", {"horizon": (5, 20)}, "final time"),
        ("food-chain", {"r": 0.201}, "dynamics"),
    ],
)
def test_the_solution_of_a_neighbouring_problem_fails(name, values, check):
    assert check in failed(get(name, **values), solved(name))


@pytest.mark.slow
def test_constraints_that_one_problem_has_and_the_other_lacks():
    assert "terminal constraints" in failed(get("warming"), solved("warming-free"))
    assert "transversality" in failed(get("warming-free"), solved("warming"))
    on_floor = oc.solve(clark_with_floor())
    assert "path constraints" in failed(clark_with_floor(610_000), on_floor)
    assert "complementary slackness" in failed(clark_with_floor(590_000), on_floor)


def test_a_limit_that_helps_has_a_multiplier_of_the_wrong_sign():
    def build(side):
        f = fishery(crowding=2e-4)
        f.problem.integral("quota", f.catch, **{side: 2e6})
        return f.problem

    assert failed(build("lower"), oc.solve(build("equal"))) == {"multiplier signs"}


def test_a_control_that_should_be_held_and_a_misreported_output_fail():
    free = oc.solve(fishery(crowding=2e-4).problem)
    assert "held controls" in failed(fishery(crowding=2e-4, effort={"hold": 1}).problem, free)
    wrong = replace(solved("tac"), curves=scaled(solved("tac").curves, 2, 1.1))
    assert failed(get("tac"), wrong) == {"reported series"}


def at_rest(payoff, kind):
    """Staying at 0, which is stationary for these payoffs, as a solution."""
    problem = oc.Problem("rest", horizon=1)
    x, u = problem.state("x", initial=0), problem.control("u", lower=-1, upper=1)
    problem.dynamics(x=u)
    problem.maximize(1 + payoff(x, u))
    zero, none = np.zeros((2, 3, 1)), np.zeros(0)
    found = Extremal(
        np.linspace(0, 1, 3), zero, zero, zero, zero[:, :, :0], np.zeros((3, 0)), none, none, 1.0
    )
    return problem, replace(
        assemble(freeze(problem), found, "test", 1e-6), structure=((oc.Arc(kind, 0, 1),),)
    )


def test_a_singular_arc_that_minimises_fails_only_the_checks_of_second_order():
    assert failed(*at_rest(lambda x, u: -(x**2), "singular")) == set()
    assert failed(*at_rest(lambda x, u: x**2, "singular")) == {"Legendre-Clebsch", "second variation"}


def test_a_local_peak_of_the_hamiltonian_is_not_its_maximum():
    assert failed(*at_rest(lambda x, u: -(u**2) + 2 * u**4, "interior")) == {"maximum condition"}


def test_a_solution_of_another_model_is_refused():
    with pytest.raises(oc.ModelError, match="states"):
        oc.verify(KNOWN["catalyst"].build(), solved("tac"))


@pytest.mark.slow
def test_a_pulsed_policy_points_to_multistart_and_a_steady_one_does_not():
    pulsed = oc.solve(fishery(lag=1.0).problem, tol=1e-4)
    assert any("multistart" in note for note in pulsed.certificate.notes)
    assert not solved("clark").certificate.notes


def test_a_final_time_just_short_of_its_bound_counts_in_the_error():
    def problem(horizon):
        found = oc.Problem("steady", horizon=horizon)
        x, u = found.state("x", initial=1), found.control("u")
        found.dynamics(x=u - x)
        found.maximize(1 - (u - 1) ** 2)
        return found

    early = oc.solve(problem(4 - 4e-5), search="local")
    assert measure(freeze(problem((1, 4))), early).error == pytest.approx(1e-5, rel=0.01)
