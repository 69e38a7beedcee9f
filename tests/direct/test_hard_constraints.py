"""Multipliers that are not unique, constraints of high order, on held or delayed controls, and stiffness."""

from itertools import pairwise

import numpy as np
import pytest
from ocfish.problems import get
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import ocfish as oc
from benchmarks.cases import CASES


def stock(**effort):
    problem = oc.Problem("stock", horizon=6, discount=0.05)
    return problem, problem.state("x", initial=0.9, lower=0), problem.control("E", lower=0, upper=2, **effort)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "three_modes",
        "robbins",
        "speed_limit",
        "bioreactor_1day",
        "restocked_lake",
        "predator_prey_long",
        "not_unbounded",
    ],
)
def test_published_optima(name):
    solution = oc.solve(CASES[name].build(), search="local")
    assert solution.objective == pytest.approx(CASES[name].reference, rel=2e-6)


@pytest.mark.slow
def test_effort_follows_a_fleet_that_grows_from_nothing():
    solution = oc.solve(CASES["whale_capital"].build(cap=50_000), search="local")
    assert solution.at(0.2)["E"] == pytest.approx(50_000 / 0.15 * (1 - np.exp(-0.15 * 0.2)), rel=1e-5)


@pytest.mark.slow
def test_a_constraint_that_is_stated_twice_changes_nothing():
    found = []
    for twice in (False, True):
        problem, x, E = stock()
        problem.dynamics(x=x * (1 - x) - E * x)
        problem.maximize(E * x - 0.1 * E)
        problem.path("floor", x, lower=0.6)
        if twice:
            problem.path("squared", x**2, lower=0.36)
        found.append(oc.solve(problem))
    once, twice = found
    assert twice.objective == pytest.approx(once.objective, rel=1e-6)
    both = twice.shadow_price("floor") + 1.2 * twice.shadow_price("squared")
    assert both == pytest.approx(once.shadow_price("floor"), rel=1e-3)


@pytest.mark.slow
def test_a_cap_on_the_catch_of_a_held_effort_against_scipy():
    problem, x, E = stock(hold=1)
    problem.dynamics(x=x * (1 - x) - E * x)
    problem.maximize(E * x - 0.1 * E - 0.05 * E**2)
    problem.path("cap", E * x, upper=0.3)

    def years(efforts):
        """The profit, and the catch at both ends of each year, between which the stock is monotone."""
        y, catches = [0.9, 0], []
        for year, e in enumerate(efforts):

            def rates(t, y, e=e):
                return [y[0] * (1 - y[0] - e), (e * y[0] - 0.1 * e - 0.05 * e**2) * np.exp(-0.05 * t)]

            path = solve_ivp(rates, (year, year + 1), y, "DOP853", rtol=1e-11, atol=1e-12).y
            y, catches = path[:, -1], [*catches, *(e * path[0, [0, -1]])]
        return y[1], 0.3 - np.array(catches)

    limits = {"type": "ineq", "fun": lambda e: years(e)[1]}
    best = minimize(lambda e: -years(e)[0], np.full(6, 0.3), method="SLSQP", constraints=limits, tol=1e-11)
    assert oc.solve(problem).objective == pytest.approx(-best.fun, rel=1e-6)


@pytest.mark.parametrize("crowding", [0, 0.05])
def test_a_cap_on_the_catch_of_a_delayed_effort_is_that_of_a_shifted_problem(crowding):
    """Without effort before time 0, the stock grows freely for one lag, and the rest has no delay."""
    lag, found = 0.7, []
    for delayed in (True, False):
        x0 = 0.9 if delayed else 1 / (1 + np.exp(-lag) / 9)
        problem = oc.Problem("shifted", horizon=6 - lag * (not delayed), discount=0.05)
        x, E = problem.state("x", initial=x0, lower=0), problem.control("E", lower=0, upper=2, history=0)
        catch = x * (problem.delayed(E, lag) if delayed else E)
        problem.dynamics(x=x * (1 - x) - catch)
        problem.maximize(catch * (1 if delayed else np.exp(-0.05 * lag)) - 0.1 * E - crowding * E**2)
        problem.path("cap", catch, upper=0.3)
        found.append(oc.solve(problem, search="local").objective)
    assert found[0] == pytest.approx(found[1], rel=2e-6)


def test_a_limit_on_the_change_of_effort_holds_at_every_instant():
    problem, x, E = stock(history=0.2)
    problem.dynamics(x=x * (1 - x) - E * x)
    problem.maximize(E * x - 0.1 * E - 0.05 * E**2)
    problem.path("change", E - problem.delayed(E, 0.73), lower=-0.15, upper=0.15)
    solution, t = oc.solve(problem, search="local"), np.random.default_rng(0).uniform(0.73, 6, 5000)
    assert np.abs(solution.at(t)["E"] - solution.at(t - 0.73)["E"]).max() == pytest.approx(0.15, abs=1e-4)


@pytest.mark.slow
def test_the_stiff_fishery_approaches_its_aggregate():
    limit = oc.solve(get("two-zone"), search="local").objective
    full = [oc.solve(get("two-zone-full", epsilon=e), search="local").objective for e in (0.1, 0.03, 0.01)]
    gaps = np.array(full) / limit - 1
    assert all(0 < later < earlier / 2 for earlier, later in pairwise(gaps))
    assert gaps[-1] < 2e-6


@pytest.mark.slow
def test_a_boundary_arc_on_a_fixed_mesh_has_a_density_and_no_row_of_point_masses(monkeypatch):
    problem, x, E = stock()
    problem.dynamics(x=x * (1 - x) - E * x)
    problem.maximize(E * x - 0.05 * E)
    problem.path("floor", x, lower=0.6)
    on_arcs = oc.solve(problem, search="local")
    monkeypatch.setattr("ocfish.direct.solve.optimise_switching_times", lambda runner, attempt: attempt)
    fixed = oc.solve(problem, search="local")
    assert fixed.objective == pytest.approx(on_arcs.objective, rel=1e-6)
    edges = fixed.duals.curves.edges
    assert not fixed.duals.jumps[(edges > 2) & (edges < 4)].any()
    assert fixed.shadow_price("floor") == pytest.approx(on_arcs.shadow_price("floor"), rel=1e-2)
