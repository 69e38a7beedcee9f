"""How the sweep starts, stops and reports, and the order of its scheme."""

import casadi as ca
import numpy as np
import pytest
from ocfish.problems import get

import ocfish as oc
from ocfish.budget import Budget
from ocfish.errors import LimitReached
from ocfish.limits import listener
from ocfish.model import freeze
from ocfish.sweep import solve_sweep
from ocfish.sweep.curves import multipliers_from, unknowns_from
from ocfish.sweep.grids import Grid
from ocfish.sweep.guess import first_guess
from ocfish.sweep.lagrangian import converge
from ocfish.sweep.layout import Layout
from ocfish.sweep.newton import Sweeper
from ocfish.sweep.scales import Scales


def run(problem, budget=None):
    return solve_sweep(freeze(problem), 1e-6, None, budget or Budget())


def test_the_objective_converges_at_sixth_order():
    problem = oc.Problem("regulator", horizon=2)
    x, u = problem.state("x", initial=1), problem.control("u")
    problem.dynamics(x=u)
    problem.minimize(x**2 + u**2)
    model, errors = freeze(problem), []
    for pieces in (2, 4):
        layout = Layout(model, Grid(np.linspace(0, 2, pieces + 1), 1e-2))
        unknowns = unknowns_from(layout, first_guess(model, None, Budget()).primal)
        scales = Scales(layout, unknowns, np.ones(1), np.ones(1))
        sweeper = Sweeper(layout, scales, unknowns, multipliers_from(layout, None), 1e-8)
        converge(sweeper, 1e-8, Budget(), [])
        errors.append(sweeper.point.cost - np.tanh(2))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(6, abs=0.2)


def test_every_sweep_is_recorded_and_reported_but_not_printed(capfd):
    lines = []
    token = listener.set(lines.append)
    try:
        solution = run(get("clark"))
    finally:
        listener.reset(token)
    assert len(lines) == len(solution.stats.history) == solution.stats.iterations > 0
    assert solution.stats.history[-1][0] == pytest.approx(solution.objective, rel=1e-8)
    assert capfd.readouterr() == ("", "")


def test_an_interrupt_passes_through():
    def interrupt(line):
        raise KeyboardInterrupt

    token = listener.set(interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(get("clark"))
    finally:
        listener.reset(token)


def test_an_infeasible_quota_is_given_up_with_the_best_attempt():
    with pytest.raises(oc.NotConverged, match="stayed violated") as caught:
        run(get("tac", x0=500_000, B=710_000))
    assert caught.value.solution.stats.iterations < 100
    assert not caught.value.solution.certificate.passed


def test_an_unbounded_problem_is_given_up():
    problem = oc.Problem("endless catch", horizon=3)
    problem.state("x", initial=1)
    h = problem.control("h", lower=0)
    problem.dynamics(x=-h)
    problem.maximize(h)
    with pytest.raises(oc.NotConverged, match="grew without limit"):
        run(problem)


def test_a_model_that_is_nan_everywhere_has_no_attempt():
    problem = oc.Problem("nan", horizon=1)
    x, u = problem.state("x", initial=1), problem.control("u", lower=0, upper=1)
    problem.dynamics(x=u)
    problem.maximize(ca.log(-x))
    with pytest.raises(oc.NotConverged, match="NaN") as caught:
        run(problem)
    assert caught.value.solution is None


def test_the_limits_of_time_and_size_say_which_was_hit(monkeypatch):
    with pytest.raises(LimitReached, match="time limit"):
        run(get("clark"), Budget(0.0))
    monkeypatch.setattr("ocfish.sweep.solve.MAX_UNKNOWNS", 170)
    with pytest.raises(LimitReached, match="size limit") as caught:
        run(get("clark"))
    assert caught.value.solution.objective == pytest.approx(626042126.4835, rel=1e-3)


def test_a_free_final_time_with_a_held_control_is_refused():
    problem = oc.Problem("free", horizon=(1, 3))
    x, u = problem.state("x", initial=1), problem.control("u", hold=1)
    problem.dynamics(x=u)
    problem.minimize(x**2 + u**2)
    with pytest.raises(oc.ModelError, match="free final time"):
        oc.solve(problem, "sweep")


@pytest.mark.slow
def test_a_guess_chooses_between_mining_and_conserving():
    problem = oc.Problem("allee", horizon=40, discount=0.2)
    x, E = problem.state("x", initial=0.34, lower=0), problem.control("E", lower=0, upper=1)
    problem.dynamics(x=2 * x * (1 - x) * (x - 0.3) - E * x)
    problem.maximize(E * x - 0.2 * E**2)
    mined, kept = (oc.solve(problem, "sweep", guess={"E": effort}).at(25)["x"] for effort in (0.8, 0.0))
    assert mined < 0.01 and kept > 0.5


@pytest.mark.slow
def test_an_earlier_solution_saves_sweeps():
    first = oc.solve(get("warming"), "sweep", search="local")
    near = get("warming", p=0.776)
    warm, cold = oc.solve(near, "sweep", guess=first), oc.solve(near, "sweep", search="local")
    assert warm.objective == pytest.approx(cold.objective, rel=1e-6)
    assert warm.stats.iterations < cold.stats.iterations
