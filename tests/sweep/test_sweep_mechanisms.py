"""One model for each mechanism that makes the sweep finish on a hard kind of problem."""

import casadi as ca
import numpy as np
import pytest
from known import KNOWN
from ocfish.problems import get

import ocfish as oc
from ocfish.budget import Budget
from ocfish.model import freeze
from ocfish.sweep import riccati, solve_sweep
from ocfish.sweep.guess import first_guess


def sweep(problem, budget=None):
    return solve_sweep(freeze(problem), 1e-6, None, budget or Budget())


def test_first_multipliers_keep_a_stock_from_collapsing():
    """With log(x) as the state, the same problem has no stock near 0 for a step to stray to."""

    def problem(logarithmic):
        found = oc.Problem("effort", horizon=15, discount=0.04)
        z = found.state("z", initial=np.log(5)) if logarithmic else found.state("z", initial=5, lower=0)
        x, h = ca.exp(z) if logarithmic else z, found.control("h", lower=0)
        found.dynamics(z=(ca.exp((1 - x / 10) * (x - 2) / 10) - h) * (1 if logarithmic else x))
        found.maximize(ca.sqrt(h))
        found.terminal("left", x, equal=7)
        return found

    solution = sweep(problem(False))
    assert solution.objective == pytest.approx(sweep(problem(True)).objective, rel=2e-6)
    assert solution.stats.iterations < 40


def test_a_limit_that_only_a_coarse_grid_breaks_does_not_end_the_solve():
    def problem(most):
        found = oc.Problem("outbreak", horizon=12)
        pest = found.state("pest", initial=10, lower=0, upper=most)
        enemy = found.state("enemy", initial=1, lower=0, upper=most)
        spray = found.control("spray", lower=0, upper=1)
        found.dynamics(pest=(1 - enemy - 0.1 * spray) * pest, enemy=(pest - 1 - 0.1 * spray) * enemy)
        found.integral("dose", spray, equal=3)
        found.minimize(spray**2 / 2, terminal=pest)
        return found

    assert sweep(problem(11)).objective == pytest.approx(sweep(problem(None)).objective, rel=2e-6)


def gears(eliminated):
    problem = oc.Problem("gears", horizon=10)
    x, y = problem.state("x", initial=0.6, lower=0), problem.state("y", initial=0.7, lower=0)
    net = problem.control("net", lower=0, upper=1)
    line = 1 - net if eliminated else problem.control("line", lower=0, upper=1)
    if not eliminated:
        problem.path("fleet", net + line, equal=1)
    problem.dynamics(x=x * (1 - y - 0.4 * net - 0.02 * line), y=y * (x - 1 - 0.2 * net - 0.05 * line))
    problem.minimize((x - 1) ** 2 + (y - 1) ** 2)
    return problem


@pytest.mark.slow
def test_shares_that_add_up_to_one():
    assert sweep(gears(False)).objective == pytest.approx(sweep(gears(True)).objective, rel=2e-6)


@pytest.mark.slow
def test_effort_follows_a_capacity_that_starts_at_nothing():
    def problem(tied):
        found = oc.Problem("fleet", horizon=6, discount=0.05)
        x, boats = found.state("x", initial=1, lower=0), found.state("boats", initial=0, lower=0)
        built = found.control("built", lower=0)
        effort = boats if tied else found.control("effort", lower=0)
        if not tied:
            found.path("capacity", effort - boats, upper=0)
        found.dynamics(x=x * (1 - x - effort), boats=built - 0.8 * boats)
        found.maximize(effort * x - built**2)
        return found

    solution = sweep(problem(False))
    assert solution.objective == pytest.approx(sweep(problem(True)).objective, rel=2e-6)
    np.testing.assert_allclose(solution["effort"], solution["boats"], atol=1e-5)
    assert solution.stats.grids <= 4


@pytest.mark.slow
def test_a_stiff_model_comes_close_to_its_slow_limit():
    model = freeze(get("two-zone-full"))
    guess = first_guess(model, None, Budget())
    assert guess.stiff and guess.turns < 10
    assert sweep(get("two-zone-full")).objective == pytest.approx(sweep(get("two-zone")).objective, rel=1e-5)


def test_a_state_that_only_accumulates_a_control_does_not_hide_its_size():
    problem = oc.Problem("landings", horizon=10)
    x, _ = problem.state("x", initial=1, lower=0), problem.state("landed", initial=0)
    effort = problem.control("effort", lower=0)
    problem.dynamics(x=x * (1 - x) - 1e-4 * effort * x, landed=1e-4 * effort * x)
    problem.maximize(ca.sqrt(effort))
    assert 1e3 < first_guess(freeze(problem), None, Budget()).sizes[-1] < 1e5


@pytest.mark.slow
def test_many_controls_that_jump_need_few_sweeps():
    problem, cells = oc.Problem("coast", horizon=10, discount=0.05), range(1, 9)
    x = [0, *(problem.state(f"x{i}", initial=0.3, lower=0) for i in cells), 0]
    efforts = {i: problem.control(f"E{i}", lower=0, upper=2) for i in cells}
    for i in cells:
        spread = x[i - 1] - 2 * x[i] + x[i + 1]
        problem.dynamics(**{f"x{i}": x[i] * (1 - x[i] - efforts[i]) + spread})
    problem.maximize(sum(efforts[i] * (x[i] - 0.04) for i in cells))
    solution = sweep(problem)
    assert solution.stats.iterations < 90
    np.testing.assert_allclose(solution["x1"], solution["x8"], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tac", "food-chain", "bryson-denham", "minimum-time", "delay", "catalyst"])
def test_dense_blocks_take_the_steps_of_the_sparse_factorisation(name, monkeypatch):
    sparse = sweep(KNOWN[name].build())
    monkeypatch.setattr(riccati, "_DENSE_FROM", 1)
    dense = sweep(KNOWN[name].build())
    np.testing.assert_allclose(dense.stats.history[:4], sparse.stats.history[:4], rtol=1e-4, atol=1e-8)
    assert dense.objective == pytest.approx(KNOWN[name].objective, rel=1e-6)


@pytest.mark.slow
def test_refinement_stops_early_where_the_best_policy_chatters():
    problem = oc.Problem("chatter", horizon=4)
    x, u = problem.state("x", initial=1), problem.control("u")
    problem.dynamics(x=u**3)
    problem.minimize(x**2 + u**2)
    budget = Budget()
    with pytest.raises(oc.NotConverged, match="did not converge"):
        sweep(problem, budget)
    assert budget.spent < 1e6


def test_the_first_guess_counts_seasons_that_are_shorter_than_its_steps():
    problem = oc.Problem("seasons", horizon=200)
    x, effort = problem.state("x", initial=0.5, lower=0), problem.control("effort", lower=0, upper=1)
    problem.dynamics(x=x * (1 - x - effort))
    problem.maximize((2 + ca.sin(2 * np.pi * problem.t)) * effort * x)
    assert first_guess(freeze(problem), None, Budget()).turns == pytest.approx(400, abs=2)


def test_a_control_is_not_put_on_its_bound_at_the_cost_of_the_map():
    """So faint a cost leaves the control 2.5e-8 from its bound, which is more than the map may miss by."""
    problem = oc.Problem("faint cost", steps=3)
    x, u = problem.state("x", initial=1), problem.control("u", lower=0, upper=1)
    problem.dynamics(x=x * (1 - u))
    problem.maximize(1 - 4e-4 * u)
    assert sweep(problem).objective == pytest.approx(3, rel=1e-9)
