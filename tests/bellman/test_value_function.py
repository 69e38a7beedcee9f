"""The grid's values against closed forms, and its order of convergence."""

import math

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ocfish as oc
from benchmarks.known import brock_mirman
from ocfish.bellman.basins import find_basins
from ocfish.bellman.grids import Controls, Sizes, States
from ocfish.bellman.programme import Programme
from ocfish.budget import Budget
from ocfish.direct import solve_direct
from ocfish.model import freeze


def local(problem):
    model = freeze(problem)
    return model, solve_direct(model, 1e-6, None, Budget())


def check(problem, exact, within):
    """The value is right within its own error, which is small, and the one optimum is supported."""
    model, solution = local(problem)
    basins = find_basins(model, solution, Budget())
    assert solution.objective == pytest.approx(exact, rel=1e-5)
    assert abs(basins.value - exact) <= basins.error <= within * abs(exact)
    assert basins.supports(solution)
    assert not basins.starts


def regulator(x0=1.0, horizon=1.0, bound=math.inf):
    """Its value is x0^2 tanh(horizon)."""
    problem = oc.Problem("regulator", horizon=horizon)
    x, u = problem.state("x", initial=x0), problem.control("u", lower=-bound, upper=bound)
    problem.dynamics(x=u)
    problem.minimize(x**2 + u**2)
    return problem, x, u


@pytest.mark.slow
@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(decades=st.floats(-3, 6), sign=st.sampled_from([-1, 1]), horizon=st.floats(0.5, 3))
def test_a_regulator_has_riccatis_value(decades, sign, horizon):
    x0 = sign * 10**decades
    check(regulator(x0, horizon, 1.5 * abs(x0))[0], x0**2 * math.tanh(horizon), 0.06)


@pytest.mark.slow
def test_the_value_converges_at_least_at_first_order_in_the_cell():
    model, solution = local(regulator(bound=1.0)[0])
    sizes = Sizes.of(model, solution)
    controls, values = Controls.of(model, sizes), []
    for refinement in (1, 4, 16, 64):
        with np.errstate(all="ignore"):
            states = States.of(model, controls, np.array([0.6, 1.0]), refinement)
            table = Programme(model, sizes, controls, states, Budget()).solve().table
        values.append(-np.interp(1.0, states.nodes, table[0]))
    errors = np.abs(np.array(values[:-1]) - values[-1])
    assert (errors[1:] < errors[:-1] / 4).all()
    assert values[-1] == pytest.approx(math.tanh(1), rel=4e-3)


def test_ripples_from_the_grid_of_controls_raise_no_false_alarm():
    model, solution = local(brock_mirman(20))
    basins = find_basins(model, solution, Budget())
    assert basins.supports(solution) and not basins.starts


@pytest.mark.slow
def test_brock_mirman_in_discrete_time():
    saved = 0.96 * 0.4
    model, solution = local(brock_mirman(250))
    basins = find_basins(model, solution, Budget())
    exact = (math.log(1 - saved) + saved / (1 - saved) * math.log(saved)) / (1 - 0.96)
    assert basins.value == pytest.approx(exact, rel=1e-3)
    assert basins.supports(solution) and not basins.starts


def test_a_terminal_constraint():
    problem, x, _ = regulator(bound=2.0)
    problem.terminal("end", x, equal=0)
    check(problem, 1 / math.tanh(1), 0.05)


@pytest.mark.parametrize("hold", [None, 1])
@pytest.mark.parametrize("per", [None, 1])
def test_a_quota_enters_at_its_multiplier(per, hold):
    problem = oc.Problem("quota", horizon=3)
    problem.state("x", initial=10, lower=0)
    catch = problem.control("h", lower=0, upper=2, hold=hold)
    problem.dynamics(x=-catch)
    problem.integral("quota", catch, upper=[0.5, 1, 1.5] if per else 3, per=per)
    problem.maximize(4 * catch - catch**2)
    model, solution = local(problem)
    basins = find_basins(model, solution, Budget())
    assert basins.value == pytest.approx(8.5 if per else 9, rel=1e-3)
    assert basins.supports(solution)


def test_a_limit_on_the_state():
    """The state falls as a catenary that touches the floor 1 / cosh(1) at time 1, and stays there."""
    problem, x, _ = regulator(horizon=2, bound=1.0)
    problem.path("floor", x, lower=1 / math.cosh(1))
    check(problem, math.tanh(1) + 1 / math.cosh(1) ** 2, 0.06)


def test_a_free_final_time_is_a_stopping_option():
    """A stand is felled when its relative growth 1 / x has fallen to the discount rate."""
    problem = oc.Problem("stand", horizon=(1, 30), discount=0.1)
    x, care = problem.state("x", initial=1, lower=0), problem.control("u", lower=0, upper=1)
    problem.dynamics(x=care)
    problem.maximize(terminal=x)
    check(problem, 10 * math.exp(-0.9), 0.02)


def test_a_short_window_between_breaks_is_seen():
    problem = oc.Problem("window", horizon=10)
    x, effort = problem.state("x", initial=1, lower=0), problem.control("E", lower=0, upper=10)
    price = ca.if_else(ca.logic_and(problem.t > 4.32, problem.t < 4.37), 1, -1)
    problem.dynamics(x=-effort * x)
    problem.maximize(price * effort * x)
    check(problem, 1 - math.exp(-0.5), 0.1)
