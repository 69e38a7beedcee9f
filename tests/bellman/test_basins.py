"""Rival basins are found, lesser optima are refused, and what the grid cannot treat is declined."""

import math

import casadi as ca
import numpy as np
import pytest

import ocfish as oc
from benchmarks.cases import CASES
from benchmarks.cases.biomass import seasonal_linear, shallow_lake
from benchmarks.known import get
from ocfish.bellman.basins import find_basins
from ocfish.budget import Budget
from ocfish.direct import solve_direct
from ocfish.errors import LimitReached
from ocfish.model import freeze
from ocfish.starts.guess import Start


def finite(problem):
    model = freeze(problem)
    if model.horizon < math.inf:
        return model
    return model.changed(horizon=10 / model.discount)


def local(model, level=None):
    start = None if level is None else Start.of(model, dict.fromkeys(model.controls.names, level))
    return solve_direct(model, 1e-6, start, Budget())


def search(model, incumbent):
    basins = find_basins(model, incumbent, Budget())
    polished = [solve_direct(model, 1e-6, start, Budget()) for start in basins.starts]
    return basins, polished, max([incumbent, *polished], key=lambda s: model.sense * s.objective)


def two_wells(tilt, stock=1.0, money=1.0, sense=1):
    """The state can settle near -1 or near 1, and `tilt` favours the latter."""
    problem = oc.Problem("two wells", horizon=6)
    x = problem.state("x", initial=0) / stock
    u = problem.control("u", lower=-stock, upper=stock) / stock
    problem.dynamics(x=stock * u)
    payoff = money * (2 + tilt * x - (x**2 - 1) ** 2 - u**2)
    (problem.maximize if sense > 0 else problem.minimize)(sense * payoff)
    return freeze(problem)


@pytest.mark.parametrize("name", ["tac", "clark"])
def test_a_lone_optimum_is_supported_without_further_starts(name):
    model, budget = freeze(get(name)), Budget()
    solution = local(model)
    basins = find_basins(model, solution, budget)
    assert basins.supports(solution) and not basins.starts
    assert basins.grid.nodes[0] <= solution["x"].min() and solution["x"].max() <= basins.grid.nodes[-1]
    assert [stage.name for stage in budget.trace] == ["value function"]
    assert 0 < budget.spent < 5000


@pytest.mark.slow
@pytest.mark.parametrize(("x0", "clear"), [(0.7, True), (0.815, True), (0.822, False), (1.0, False)])
@pytest.mark.parametrize("load", [0.05, 0.4])
def test_the_lake_is_kept_clear_below_its_skiba_point(x0, clear, load):
    model = finite(shallow_lake(x0))
    incumbent = local(model, load)
    basins, polished, best = search(model, incumbent)
    assert (best.at(100)["P"] < 0.8) == clear
    for solution in (incumbent, *polished):
        assert basins.supports(solution, polished) == ((solution.at(100)["P"] < 0.8) == clear)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["allee_low", "lab_bioreactor_trap", "conjugate_point"])
def test_a_lesser_optimum_is_refused_and_the_reference_is_reached(name):
    model = finite(CASES[name].build())
    lesser = local(model, None if name == "allee_low" else 0.0)
    basins, polished, best = search(model, lesser)
    assert not CASES[name].accepts(lesser.objective) and not basins.supports(lesser)
    assert CASES[name].accepts(best.objective) and basins.supports(best, polished)


def test_two_controls_are_searched_together():
    """The best payoff lies in a corner that neither control reaches alone."""
    case = CASES["crossed_payoff"]
    model = freeze(case.build())
    solution = solve_direct(model, 1e-6, Start.of(model, {"u": 0.5, "v": -0.5}), Budget())
    basins = find_basins(model, solution, Budget())
    assert basins.value == pytest.approx(case.reference, rel=1e-6)
    assert basins.supports(solution)


@pytest.mark.parametrize("tilt", [1e-4, 1e-3, 1e-2, 1e-1])
def test_an_untried_basin_that_may_be_better_withholds_support(tilt):
    model = two_wells(tilt)
    lesser = local(model, -0.2)
    basins, polished, best = search(model, lesser)
    assert lesser["x"][-1] < 0 < best["x"][-1]
    assert not basins.supports(lesser)
    assert not basins.supports(lesser, [lesser])  # as if the start had slid back
    assert basins.supports(best, polished)


@pytest.mark.parametrize(("stock", "money", "sense"), [(1e6, 1, 1), (1e-3, 1e9, 1), (1, 1, -1)])
def test_units_and_sense_change_nothing(stock, money, sense):
    plain, scaled = two_wells(0.05), two_wells(0.05, stock, money, sense)
    one = find_basins(plain, local(plain, -0.2), Budget())
    other = find_basins(scaled, local(scaled, -0.2 * stock), Budget())
    assert other.value == pytest.approx(sense * money * one.value, rel=1e-5)
    assert len(other.starts) == len(one.starts) == 1
    t = np.linspace(0, 6, 50)
    assert other.starts[0].controls(t) / stock == pytest.approx(one.starts[0].controls(t), abs=0.06)


def test_an_idle_unbounded_control_is_still_tried_at_a_size_that_matters():
    """Not fishing is a local optimum, because the first trips cost more than they catch."""
    problem = oc.Problem("fixed cost", steps=1)
    x, effort = problem.state("x", initial=1, lower=0), problem.control("E", lower=0)
    trips = effort / 1e4
    catch = x * trips**2 / (1 + trips**2)
    problem.dynamics(x=x - catch)
    problem.maximize(1 + catch - 0.1 * trips)
    model = freeze(problem)
    idle = local(model, 0.0)
    basins, _, best = search(model, idle)
    assert idle.objective == pytest.approx(1) and not basins.supports(idle)
    scan = np.linspace(0, 10, 10_001)
    assert best.objective == pytest.approx((1 + scan**2 / (1 + scan**2) - 0.1 * scan).max())


def test_a_duality_gap_withholds_support():
    """Under a convex payoff the Lagrangian prefers either end of the range to the quota itself."""
    problem = oc.Problem("gap", steps=1)
    x, catch = problem.state("x", initial=2), problem.control("h", lower=0, upper=1)
    problem.dynamics(x=x - catch)
    problem.integral("quota", catch, upper=0.5)
    problem.maximize(catch**2)
    model = freeze(problem)
    solution = local(model, 0.4)
    assert solution.objective == pytest.approx(0.25)
    assert not find_basins(model, solution, Budget()).supports(solution)


def test_more_ties_than_can_be_tried_withhold_support():
    """Each of six decisions has two equal peaks."""
    problem = oc.Problem("ties", steps=6)
    problem.state("x", initial=0.5)
    u = problem.control("u", lower=0, upper=1)
    problem.dynamics(x=u)
    problem.maximize(2 + ca.cos(4 * math.pi * (u - 0.25)))
    model = freeze(problem)
    basins, polished, best = search(model, local(model, 0.3))
    assert not basins.complete and not basins.supports(best, polished)


@pytest.mark.parametrize("feature", ["states", "delay", "holds", "equality", "controls"])
def test_what_the_method_does_not_treat_is_declined_without_work(feature):
    problem = oc.Problem(feature, horizon=2)
    x, u = problem.state("x", initial=1, history=1), problem.control("u", lower=-1, upper=1)
    v = problem.control("v", lower=-1, upper=1, hold=1 if feature == "holds" else None)
    more = [problem.control(name) for name in "ab"] if feature == "controls" else []
    problem.dynamics(x=u + v - (problem.delayed(x, 0.5) if feature == "delay" else x))
    if feature == "states":
        problem.state("y", initial=0)
        problem.dynamics(y=x)
    if feature == "equality":
        problem.path("shares", u + v, equal=0.5)
    problem.minimize(x**2 + u**2 + v**2 + sum(w**2 for w in more))
    model, budget = freeze(problem), Budget()
    assert find_basins(model, local(model), budget) is None
    assert budget.spent == 0


@pytest.mark.slow
def test_too_much_work_is_declined_before_it_is_done():
    short, budget = freeze(seasonal_linear(2)), Budget()
    assert find_basins(freeze(seasonal_linear(340)), local(short), budget) is None
    assert "too much work" in budget.trace[-1].outcome and budget.spent == 0


@pytest.mark.slow
def test_a_time_limit_stops_it():
    model = freeze(get("clark"))
    with pytest.raises(LimitReached):
        find_basins(model, local(model), Budget(1e-9))


@pytest.mark.slow
def test_a_small_duality_gap_withholds_global():
    """Pulses toward a legacy. The last is best in step 18, and one in step 17 earns 0.03% less."""
    problem = oc.Problem("legacy", steps=20, discount=0.052)
    x, E = problem.state("x", initial=0.82, lower=0), problem.control("E", lower=0, upper=0.6)
    problem.dynamics(x=x + 0.82 * x / (1 + x * (0.82 / 0.33 - 1)) - (0.33 + E) * x)
    problem.maximize(E * (x - 0.19))
    problem.terminal("legacy", x, lower=0.55)
    early = oc.solve(problem, guess={"E": lambda t: {0: 0.6, 4: 0.6, 9: 0.6, 14: 0.6, 17: 0.25}.get(t, 0)})
    best = oc.solve(problem)
    assert best.objective > early.objective * (1 + 1e-4)
    model = freeze(problem)
    assert not find_basins(model, early, Budget()).supports(early)
