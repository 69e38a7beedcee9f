"""The second variation against closed forms, and each rule of the certificate against a wrong answer."""

import math
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import KNOWN
from ocfish.problems import get

import ocfish as oc
from ocfish.conditions.assemble import Extremal, assemble
from ocfish.model import freeze
from ocfish.numerics.polynomials import lobatto
from ocfish.results.curves import Curves

NONE = np.zeros(0)


def failed(problem, solution, **options):
    return {residual.name for residual in oc.verify(problem, solution, **options).failures}


def at_zero(problem, objective):
    """Every state, control and multiplier at 0, as a solution."""
    model = freeze(problem)
    edges = np.arange(model.horizon + 2) if model.discrete else np.linspace(0, model.horizon, 5)
    x, u, paths = (
        np.zeros((len(edges) - 1, 1 if model.discrete else 3, len(b)))
        for b in (model.states, model.controls, model.paths)
    )
    prices = np.zeros(len(model.integrals)), np.zeros(len(model.terminals))
    found = Extremal(edges, x, u, x, paths, np.zeros((len(edges), len(model.paths))), *prices, objective)
    arcs = ((oc.Arc("interior", 0, model.horizon),),) * len(model.controls)
    return replace(assemble(model, found, "test", 1e-6), structure=arcs)


def oscillator(horizon, fixed_end=False, lower=-1, **control):
    problem = oc.Problem("oscillator", horizon=horizon)
    x, u = problem.state("x", initial=0), problem.control("u", lower=lower, upper=1, **control)
    problem.dynamics(x=u)
    problem.maximize(1 + x**2 - u**2)
    if fixed_end:
        problem.terminal("end", x, equal=0)
    return problem


@pytest.mark.slow
@settings(max_examples=12, deadline=None, derandomize=True)
@given(margin=st.floats(0.02, 0.5), past=st.booleans(), fixed_end=st.booleans())
def test_the_conjugate_point_is_where_jacobi_puts_it(margin, past, fixed_end):
    horizon = (math.pi if fixed_end else math.pi / 2) * (1 + margin if past else 1 - margin)
    problem = oscillator(horizon, fixed_end)
    assert failed(problem, at_zero(problem, horizon)) == ({"second variation"} if past else set())


@pytest.mark.parametrize(("horizon", "saddle"), [(1.7, False), (1.77, True)])
def test_a_control_held_throughout_turns_at_the_root_of_three(horizon, saddle):
    problem = oscillator(horizon, hold=horizon)
    assert bool(failed(problem, at_zero(problem, horizon))) == saddle


def test_a_bound_that_nothing_presses_on_restricts_the_sign_alone():
    assert failed(oscillator(2, lower=0), at_zero(oscillator(2, lower=0), 2)) == {"second variation"}
    problem = oscillator(4, fixed_end=True, lower=0)  # the only way back to 0 is to stay there
    assert failed(problem, at_zero(problem, 4)) == set()


@pytest.mark.slow
@pytest.mark.parametrize(("coupling", "saddle"), [(0.9, False), (1.1, True)])
@pytest.mark.parametrize("span", [{"steps": 40}, {"steps": 900}, {"horizon": 40}], ids=str)
def test_a_control_that_pays_to_alternate_with_its_past(span, coupling, saddle):
    problem = oc.Problem("alternate", **span)
    x, u = problem.state("x", initial=0), problem.control("u", lower=-1, upper=1, history=0)
    problem.dynamics(x=-0.5 * x)
    problem.maximize(1 - u**2 - coupling * u * problem.delayed(u, 1))
    assert failed(problem, at_zero(problem, *span.values())) == ({"second variation"} if saddle else set())


@pytest.mark.parametrize(("weight", "saddle"), [(0.2, False), (0.3, True)])
def test_a_switch_that_gains_by_moving_either_way(weight, saddle):
    """Moving the switch from t = 1 by e loses e^2 in the running payoff, and gains 4 weight e^2 at the
    end."""
    problem = oc.Problem("switch", horizon=2)
    x, u = problem.state("x", initial=0), problem.control("u", lower=-1, upper=1)
    problem.dynamics(x=u)
    problem.maximize((1 - problem.t) * u, terminal=weight * x**2)
    states, controls, zero = np.array([[0.0, 1], [1, 0]]), np.array([[1.0, 1], [-1, -1]]), np.zeros((2, 2, 1))
    found = Extremal(
        np.arange(3.0),
        states[..., None],
        controls[..., None],
        zero,
        zero[..., :0],
        np.zeros((3, 0)),
        NONE,
        NONE,
        1.0,
    )
    arcs = ((oc.Arc("upper", 0, 1), oc.Arc("lower", 1, 2)),)
    solution = replace(assemble(freeze(problem), found, "test", 1e-6), structure=arcs)
    assert failed(problem, solution) == ({"second variation"} if saddle else set())


@pytest.mark.parametrize(("weight", "saddle"), [(-1, False), (3, True)])
def test_unstable_dynamics_neither_hide_a_saddle_nor_invent_one(weight, saddle):
    problem = oc.Problem("unstable", horizon=40)
    x, u = problem.state("x", initial=0), problem.control("u", lower=-1, upper=1)
    problem.dynamics(x=x + u)
    problem.maximize(1 + weight * x**2 - u**2)
    problem.terminal("end", x, equal=0)
    assert failed(problem, at_zero(problem, 40)) == ({"second variation"} if saddle else set())


def test_a_hamiltonian_that_is_concave_in_each_control_but_not_in_both():
    problem = oc.Problem("crossed", horizon=1)
    x = problem.state("x", initial=0)
    u, v = (problem.control(name, lower=-1, upper=1) for name in "uv")
    problem.dynamics(x=-x)
    problem.maximize(1 - u**2 - v**2 - 2.1 * u * v)
    assert "maximum condition" in failed(problem, at_zero(problem, 1))


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_no_known_optimum_comes_near_the_threshold(name):
    assert oc.solve(KNOWN[name].build(), search="local").certificate["second variation"].value < 1e-6


def test_a_loose_tolerance_does_not_loosen_feasibility():
    loose = oc.solve(get("tac"), tol=0.1)
    assert "integral constraints" in failed(get("tac", B=355_000 / 20), loose)
    assert "integral constraints" in failed(get("tac", B=354_000), loose)


def test_verify_takes_a_tolerance_of_its_own():
    solution, near = oc.solve(get("tac")), get("tac", p=600.1)
    assert "objective" in failed(near, solution)
    assert failed(near, solution, tol=1e-2) == set()
    assert "objective" in failed(near, replace(solution, tol=1e-2), tol=1e-6)
    with pytest.raises(oc.ModelError, match="tol"):
        oc.verify(near, solution, tol=0)


def test_a_dip_between_the_sample_points_is_found():
    def build(floor):
        problem = oc.Problem("dip", horizon=1)
        x, u = problem.state("x", initial=0.013**2), problem.control("u")
        problem.dynamics(x=u)
        problem.minimize(1 + (u - 2 * (problem.t - 0.013)) ** 2)
        problem.path("floor", x, lower=floor)
        return problem

    t, zero = lobatto(4)[None, :, None] - 0.013, np.zeros((1, 4, 1))
    found = Extremal(np.arange(2.0), t**2, 2 * t, zero, zero, np.zeros((2, 1)), NONE, NONE, 1.0)
    solution = assemble(freeze(build(0)), found, "test", 1e-6)
    assert failed(build(0), solution) == set()
    assert failed(build(1e-4), solution) == {"path constraints"}


def stiff(speed=2000.0, growth=1.0, target=1.0):
    problem = oc.Problem("stiff", horizon=10, discount=0.05)
    x, price = problem.state("x", initial=0.5, lower=0), problem.state("price", initial=1)
    E = problem.control("E", lower=0, upper=2)
    problem.dynamics(x=growth * x * (1 - x) - E * x, price=speed * (target - 0.3 * ca.tanh(x) - price))
    problem.maximize(price * E * x - 0.3 * E**2)
    return problem


@pytest.mark.slow
def test_on_stiff_dynamics_an_error_shows_in_a_slow_and_in_a_fast_direction():
    solution = oc.solve(stiff(), search="local")
    assert "dynamics" in failed(stiff(growth=1.01), solution)
    assert "dynamics" in failed(stiff(target=1.001), solution)
    for column in (0, 1):
        values = solution.duals.curves.values.copy()
        values[:, :, column] = 1.1 * values[:, :, column] + 0.01 * column
        wrong = replace(solution, duals=replace(solution.duals, curves=Curves(solution.curves.edges, values)))
        assert "adjoint equation" in failed(stiff(), wrong)
