"""The automatic relaxation: its answers, what it is made of, and how it stops."""

import ast
from functools import cache
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from known import KNOWN, bryson_denham, delay, minimum_time
from ocfish.problems import get

import ocfish as oc
from benchmarks.cases import CASES
from ocfish.budget import Budget
from ocfish.errors import LimitReached
from ocfish.model import freeze
from ocfish.starts.guess import Start
from ocfish.sweep import solve_textbook, textbook
from ocfish.sweep.textbook.grid import Grid
from ocfish.sweep.textbook.passes import Passes
from ocfish.sweep.textbook.quasi_newton import Proximal

TOL = 1e-4
# No catch until the stock has grown from 8 to 18, then its surplus of 4.95, and none while it grows to 20.
TWO_ZONE = 4.95 / 0.05 * ((72 / 22) ** -0.1 - np.exp(-2) * (22 / 18) ** 0.1)
SMOOTH = ["tac", "food-chain", "food-chain-profit"]
SINGULAR = ["warming", "warming-free", "two-zone", "clark", "lotka-volterra", "catalyst"]


def auto(problem, tol=TOL, **options):
    return oc.solve(problem, "textbook", tol, relaxation="auto", search="local", **options)


@cache
def solved(name):
    problem = KNOWN[name].build() if name in KNOWN else get(name)
    return problem, auto(problem)


@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTH + SINGULAR)
def test_known_answers(name):
    problem, best = solved(name)
    assert best.objective == pytest.approx(KNOWN[name].objective if name in KNOWN else TWO_ZONE, rel=TOL)
    assert (best.method, best.tol) == ("textbook", TOL)
    assert oc.verify(problem, best).passed
    assert best.stats.iterations < 1500
    for control, (kinds, _) in KNOWN[name].arcs.items() if name in KNOWN else ():
        assert [arc.kind for arc in best.arcs(control)] == kinds


@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTH + SINGULAR)
def test_costates_against_the_direct_method(name):
    problem, best = solved(name)
    direct, nx = oc.solve(problem, tol=1e-8, search="local"), len(best.problem.states)
    found, expected = (s.duals.curves(direct.t)[:, :nx] for s in (best, direct))
    sizes = np.abs(expected).max(axis=0)
    if name == "two-zone":  # the fleet is never fully used, so its costate is 0 and has no size of its own
        sizes[1] = sizes[0]
    assert (np.abs(found - expected) <= (1e-4 if name in SMOOTH else 1e-2) * sizes).all()


@pytest.mark.slow
def test_it_refines_its_grid_to_a_tighter_tolerance():
    problem, rough = solved("clark")
    fine = auto(problem, 1e-7)
    assert fine.objective == pytest.approx(KNOWN["clark"].objective, rel=1e-7)
    assert fine.stats.nodes > rough.stats.nodes


def test_every_sweep_is_in_the_history_and_the_trace():
    stats = solved("clark")[1].stats
    sweeps = [stage.iterations for stage in stats.trace if stage.name == "textbook sweep"]
    assert sum(sweeps) == stats.iterations == len(stats.history)
    assert len(sweeps) == stats.grids > 1
    assert {stage.name for stage in stats.trace} == {
        "first guess",
        "textbook sweep",
        "certificate",
        "second order",
    }


def test_it_uses_no_other_solver(monkeypatch):
    sources = [ast.parse(path.read_text()) for path in Path(textbook.__file__).parent.glob("*.py")]
    imported = {n.module for tree in sources for n in ast.walk(tree) if isinstance(n, ast.ImportFrom)}
    assert {
        m
        for m in imported
        if m.startswith(("scipy", "ocfish.direct", "ocfish.sweep")) and "textbook" not in m
    } == {
        "scipy.linalg.lapack",
        *(f"ocfish.sweep.{name}" for name in ("arcs", "guess", "outcome")),
    }
    monkeypatch.setattr(ca, "nlpsol", pytest.fail)
    monkeypatch.setattr("ocfish.sweep.newton.Sweeper.__init__", pytest.fail)
    assert auto(get("tac")).shadow_price("quota") == pytest.approx(327.7940, rel=1e-4)


@pytest.mark.parametrize("name", ["tac", "two-zone", "food-chain-profit"])
def test_the_backward_pass_gives_the_exact_slope_of_the_forward_pass(name):
    model, random = freeze(get(name)), np.random.default_rng(0)
    edges = np.arange(31.0) if model.discrete else model.horizon * np.linspace(0, 1, 31) ** 1.3
    passes = Passes(model, Grid(edges, np.ones(30, int) if model.discrete else random.integers(1, 4, 30)))
    values, step = random.uniform(0.1, 0.4, (2, len(passes.owner))) * model.controls.upper[passes.owner]
    prices = np.full(len(model.integrals) + len(model.terminals), 3.0)
    less, more = (passes.forward(values + sign * 1e-6 * step) for sign in (-1, 1))
    rise = more.objective - less.objective - prices @ (more.constraints - less.constraints)
    assert passes.backward(passes.forward(values), prices).H_u @ step == pytest.approx(rise / 2e-6, rel=1e-6)


def test_the_proximal_term_is_inverted_on_any_subset():
    proximal = Proximal(np.arange(1.0, 7), np.array([0.1, 0.5, 0.01, np.inf, 2, 0.3]))
    matrix, free = np.array([proximal.times(e) for e in np.eye(6)]), np.array([1, 0, 1, 1, 1, 1], bool)
    found = proximal.solve(matrix[free][:, free], free, proximal.diagonal)
    np.testing.assert_allclose(found, np.eye(5), atol=1e-12)


def trip(bound=None, **limit):
    problem = oc.Problem("trip", horizon=1)
    x, u = problem.state("x", initial=0, upper=bound), problem.control("u")
    problem.dynamics(x=u)
    problem.minimize((u - 1) ** 2)
    if limit:
        problem.terminal("end", x, **limit)
    return problem


@pytest.mark.parametrize(("limit", "price"), [({"upper": 3}, 0), ({"upper": 0.5}, -1), ({"lower": 3}, 4)])
def test_one_sided_constraints(limit, price):
    assert auto(trip(**limit)).shadow_price("end") == pytest.approx(price, abs=1e-3)


def test_held_controls_quotas_per_period_and_a_price_that_jumps():
    problem = oc.Problem("calendar", horizon=4, discount=0.1)
    x, E = problem.state("x", initial=0.8, lower=0), problem.control("E", lower=0, upper=2, hold=0.5)
    problem.dynamics(x=x * (1 - x) - E * x)
    problem.maximize(ca.if_else(problem.t < 1.3, 1, 2) * E * x - 0.2 * E**2)
    problem.integral("quota", E * x, upper=0.3, per=1)
    best, direct = auto(problem), oc.solve(problem, search="local")
    assert best.objective == pytest.approx(direct.objective, rel=TOL)
    np.testing.assert_allclose(best.shadow_price("quota"), direct.shadow_price("quota"), atol=1e-3)
    assert direct.shadow_price("quota").max() > 0.1


def test_a_control_that_is_all_but_zero_is_not_taken_for_the_maximum_of_the_hamiltonian():
    """Small changes of u = 0 only cost, but a large one gains."""
    problem = CASES["cubic_thrust"].build()
    model, budget = freeze(problem), Budget()
    with budget.at_most(2000), pytest.raises(oc.NotConverged) as caught:
        solve_textbook(model, TOL, Start.of(model, {"u": 1e-5}), budget, "auto")
    assert caught.value.solution.objective == pytest.approx(8)
    assert not oc.verify(problem, caught.value.solution)["maximum condition"].passed


@pytest.mark.slow
def test_an_impossible_quota():
    with pytest.raises(oc.Infeasible, match="quota"):
        auto(get("tac", x0=500_000, B=710_000))


def test_it_stops_at_the_work_limit_with_its_attempt():
    budget = Budget()
    with budget.at_most(3000), pytest.raises(LimitReached) as caught:
        solve_textbook(freeze(get("warming")), TOL, None, budget, "auto")
    assert 0 < budget.spent <= 3000
    assert len(caught.value.solution.stats.history) == budget.trace[-1].iterations > 0


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (delay, "delays"),
        (minimum_time, "free final time"),
        (bryson_denham, "path constraints"),
        (lambda: trip(bound=0.5), "bound on a state"),
        (lambda: get("two-zone-full"), "stiff dynamics"),
    ],
)
def test_features_it_cannot_handle(build, words):
    with pytest.raises(oc.ModelError, match=words):
        auto(build())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "textbook", "relaxation": "auto", "grid": 50}, "own grid"),
        ({"method": "textbook", "relaxation": "automatic"}, "'auto'"),
        ({"method": "sweep", "relaxation": "auto"}, "textbook"),
    ],
)
def test_bad_settings(options, words):
    with pytest.raises(oc.ModelError, match=words):
        oc.solve(get("tac"), **options)
