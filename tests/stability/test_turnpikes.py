"""Every optimal steady state, and its eigenvalues, against closed forms."""

import math

import casadi as ca
import numpy as np
import pytest
from fishery import fishery
from known import brock_mirman, clark_with_floor
from numpy.polynomial import Polynomial
from ocfish.problems import get

import ocfish as oc
from ocfish.errors import LimitReached, Unsupported

slow = pytest.mark.slow


def real_roots(polynomial, low, high):
    return sorted(root.real for root in polynomial.roots() if root.imag == 0 and low < root.real < high)


def stocks(found):
    return [each.state["x"] for each in found]


def lake(initial=0.2, unit=1.0, pace=1.0, money=1.0, b=0.65, c=0.5, discount=0.03):
    """The shallow lake, with its phosphorus, time and payoff in any units."""
    problem = oc.Problem("lake", horizon=math.inf, discount=discount * pace)
    x = problem.state("x", initial=initial * unit, lower=0) / unit
    u = problem.control("u", lower=0) / (unit * pace)
    problem.dynamics(x=unit * pace * (u - b * x + x**2 / (1 + x**2)))
    problem.maximize(money * (ca.log(u) - c * x**2))
    return problem


def lake_at_rest(b=0.65, c=0.5, discount=0.03):
    """With g = b x - x^2 / (1 + x^2), the system is x' = u - g and u' = 2 c x u^2 - (discount + g') u."""
    x = Polynomial([0, 1])
    w = 1 + x**2
    for root in real_roots(2 * c * x * (b * x * w - x**2) * w - (discount + b) * w**2 + 2 * x, 0, np.inf):
        u = b * root - root**2 / (1 + root**2)
        slope, bend = b - 2 * root / (1 + root**2) ** 2, (6 * root**2 - 2) / (1 + root**2) ** 3
        yield root, u, np.linalg.eigvals([[-slope, 1], [2 * c * u**2 - bend * u, 2 * c * root * u]])


@slow
@pytest.mark.parametrize(
    "units", [{}, {"unit": 1e9, "pace": 1 / 365, "money": 1e7}, {"unit": 1e-6, "pace": 1e3, "money": 1e-5}]
)
def test_the_shallow_lake_has_two_saddles_and_a_source_between_them(units):
    found, unit, pace = oc.turnpikes(lake(**units)), units.get("unit", 1), units.get("pace", 1)
    assert [(each.saddle, each.reached) for each in found] == [(True, True), (False, False), (True, False)]
    for each, (x, u, roots) in zip(found, lake_at_rest(), strict=True):
        assert (each.state["x"] / unit, each.control["u"] / unit / pace) == pytest.approx((x, u), rel=1e-10)
        assert np.sort(each.eigenvalues) / pace == pytest.approx(np.sort(roots), rel=1e-8)
        assert each.isolated


@slow
def test_the_initial_state_decides_which_is_reached():
    problem = lake(initial=2)
    found = oc.turnpikes(problem)
    assert [each.reached for each in found] == [False, False, True]
    assert found[2].state == oc.turnpike(problem).state


@slow
def test_two_separate_lakes_have_every_pair_of_steady_states():
    problem = oc.Problem("lakes", horizon=math.inf, discount=0.03)
    x, u = problem.state("x", initial=[0.2, 0.2], lower=0), problem.control("u", size=2, lower=0)
    problem.dynamics(x=u - 0.65 * x + x**2 / (1 + x**2))
    problem.maximize(np.sum(np.log(u) - 0.5 * x**2))
    found, levels = oc.turnpikes(problem), [x for x, _, _ in lake_at_rest()]
    pairs = np.array([[a, b] for a in levels for b in levels])
    assert np.array([list(each.state.values()) for each in found]) == pytest.approx(pairs)
    assert [each.saddle for each in found] == [levels[1] not in pair for pair in pairs]


@slow
def test_clarks_golden_rule_is_reached_in_finite_time_so_it_has_no_eigenvalues():
    (found,) = oc.turnpikes(get("clark"))
    a = (bionomic := 195 / (600 * 1.8e-6) / 1e6) + 1 - 0.15 / 1.42
    assert found.state["x"] == pytest.approx(250_000 * (a + math.sqrt(a**2 + 8 * bionomic * 0.15 / 1.42)))
    assert found.saddle is True and found.reached and len(found.eigenvalues) == 0
    assert "a saddle; reached from the initial state; no finite eigenvalues" in str(found)


@slow
def test_limits_that_bind():
    (capped,) = oc.turnpikes(get("clark", E_max=2e5))
    assert capped.control["E"] == 2e5 and capped.saddle
    assert capped.eigenvalues == pytest.approx([0.15 + 1.06, -1.06])  # F' - q E = q E - r
    for as_path in (True, False):
        (floor,) = oc.turnpikes(clark_with_floor(as_path=as_path))
        assert floor.state["x"] == pytest.approx(600_000, rel=1e-12)
        assert floor.saddle and floor.isolated and len(floor.eigenvalues) == 0


def costless(growth, discount, initial=0.8):
    problem = oc.Problem("costless", horizon=math.inf, discount=discount)
    x, E = problem.state("x", initial=initial, lower=0), problem.control("E", lower=0, upper=3)
    problem.dynamics(x=growth(x) - E * x)
    problem.maximize(E * x)
    return problem


@slow
def test_critical_depensation():
    """F' = discount has two roots. The lesser is below the threshold, where no effort can hold the stock."""
    growth = Polynomial.fromroots([0, 0.2, 1]) * -5
    found = oc.turnpikes(costless(lambda x: 5 * x * (x - 0.2) * (1 - x), 0.1))
    assert stocks(found) == pytest.approx([0, real_roots(growth.deriv() - 0.1, 0.2, 1)[0]])
    assert [each.saddle for each in found] == [True, True]
    assert found[0].control["E"] == 3


@slow
def test_a_singular_steady_state_that_is_a_minimum_is_no_saddle():
    found = oc.turnpikes(costless(lambda x: 4 * x**2 * (1 - x), 0.5))
    assert stocks(found) == pytest.approx([0, *real_roots(Polynomial([-0.5, 8, -12]), 0, 1)])
    assert [each.saddle for each in found] == [True, False, True]


@slow
@pytest.mark.parametrize(("discount", "x"), [(0.4, 0.3), (1.5, 0)])
def test_extinction_is_listed_only_where_the_last_fish_is_worth_taking(discount, x):
    (found,) = oc.turnpikes(costless(lambda x: x * (1 - x), discount))
    assert found.state["x"] == pytest.approx(x) and found.saddle and found.reached


@pytest.mark.slow
def test_brock_mirman():
    (found,) = oc.turnpikes(brock_mirman())
    assert found.state["x"] == pytest.approx(0.384 ** (0.4 / 0.6), rel=1e-12)
    assert found.eigenvalues == pytest.approx([1 / 0.384, 0.4], rel=1e-10)
    assert found.saddle and found.reached


@slow
def test_constant_escapement_forgets_the_stock_in_one_step():
    problem = oc.Problem("escapement", steps=math.inf, discount=0.1)
    x = problem.state("x", initial=5e5, lower=0)
    h = problem.control("h", lower=0, upper=x)
    problem.dynamics(x=2 * (x - h) / (1 + (x - h) / 1e6))
    problem.maximize(h)
    (found,) = oc.turnpikes(problem)
    assert found.state["x"] - found.control["h"] == pytest.approx(1e6 * (math.sqrt(2 / math.exp(0.1)) - 1))
    assert found.eigenvalues.tolist() == [0] and found.saddle


@slow
def test_a_singular_control_of_two_species_leaves_one_pair():
    problem = get("warming")
    (found,) = [each for each in oc.turnpikes(problem) if each.reached]
    assert len(found.eigenvalues) == 2 and found.saddle
    assert found.eigenvalues.sum() == pytest.approx(problem.discount)


@slow
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_the_stable_eigenvalues_of_a_regulator_are_those_of_riccatis_feedback(discrete, seed):
    from scipy.linalg import solve_continuous_are, solve_discrete_are

    random, discount = np.random.default_rng(seed), 0.05
    A, B, target = random.normal(size=(3, 3)), random.normal(size=(3, 2)), random.normal(size=3)
    problem = oc.Problem("regulator", discount=discount, **{"steps" if discrete else "horizon": 20})
    x, u = problem.state("x", initial=[1, 2, 3]), problem.control("u", size=2)
    problem.dynamics(x=A @ x + B @ u)
    problem.minimize(np.sum((x - target) ** 2) + np.sum(u**2))
    if discrete:
        root = math.exp(-discount / 2)
        P = root**2 * solve_discrete_are(root * A, root * B, np.eye(3), np.eye(2))
        stable = np.linalg.eigvals(A - B @ np.linalg.solve(np.eye(2) + B.T @ P @ B, B.T @ P @ A))
        expected = [*stable, *(math.exp(discount) / stable)]
    else:
        P = solve_continuous_are(A - discount / 2 * np.eye(3), B, np.eye(3), np.eye(2))
        stable = np.linalg.eigvals(A - B @ B.T @ P)
        expected = [*stable, *(discount - stable)]
    (found,) = oc.turnpikes(problem)
    assert np.poly(found.eigenvalues) == pytest.approx(np.poly(expected), rel=1e-8)
    assert found.saddle


@slow
def test_half_of_the_eigenvalues_being_stable_is_not_enough():
    """No control acts on y, so the stable eigenvalue discount - 1 belongs to its costate alone."""
    problem = oc.Problem("adrift", horizon=10, discount=0.1)
    x, y, u = problem.state("x", initial=1), problem.state("y", initial=0), problem.control("u")
    problem.dynamics(x=u, y=y)
    problem.minimize(x**2 + y**2 + u**2)
    (found,) = oc.turnpikes(problem)
    assert (found.eigenvalues.real < 0).sum() == 2 and found.saddle is False


@slow
def test_a_stationary_control_that_does_not_maximise_the_hamiltonian_is_left_out():
    problem = oc.Problem("two peaks", horizon=10, discount=0.1)
    x, u = problem.state("x", initial=1), problem.control("u", lower=-3, upper=3)
    problem.dynamics(x=u - x)
    problem.maximize(0.11 * x - (u**2 - 1) ** 2)  # the costate is 0.1, so dH/du = 0.1 + 4 u - 4 u^3
    assert stocks(oc.turnpikes(problem)) == pytest.approx(real_roots(Polynomial([0.1, 4, 0, -4]), 0.5, 3))


@slow
def test_controls_that_gain_only_together():
    problem = oc.Problem("together", horizon=10)
    x = problem.state("x", initial=1)
    u, v = (problem.control(name, lower=-1, upper=1) for name in "uv")
    problem.dynamics(x=-x)
    problem.maximize(u * v - x**2)
    assert sorted(each.control["u"] + each.control["v"] for each in oc.turnpikes(problem)) == [-2, 2]


@slow
@pytest.mark.parametrize(("initial", "count"), [(1, 1), (0, 2)])
def test_stages_that_would_recover_together_are_absent_only_if_they_start_so(initial, count):
    problem = oc.Problem("stages", horizon=50, discount=0.05)
    young, old = (problem.state(name, initial=initial, lower=0) for name in ("young", "old"))
    E = problem.control("E", lower=0, upper=2)
    problem.dynamics(young=2 * old / (1 + old) - young, old=young - (0.5 + E) * old)
    problem.maximize((old - 0.1) * E - E**2)
    found = oc.turnpikes(problem)
    assert len(found) == count and found[-1].state["old"] > 0 and found[-1].saddle


@slow
def test_a_wild_ending_of_the_long_path_does_not_spoil_the_steady_state():
    """Without its terminal constraint the path ends by taking the whole stock, at a rate without limit."""
    problem = oc.Problem("ricker", horizon=20, discount=0.05)
    x, h = problem.state("x", initial=6, lower=0), problem.control("h", lower=0)
    problem.dynamics(x=x * ca.exp((1 - x / 10) * (x - 2) / 10) - h * x)
    problem.maximize(2 * h**0.5)
    (found,) = [each for each in oc.turnpikes(problem) if each.state["x"] > 2]
    x, h = found.state["x"], found.control["h"]
    assert x * h * (12 - 2 * x) / 100 == pytest.approx(0.05, rel=1e-10)  # df/dx = discount


def taxed(count):
    """Effort follows the rent after tax, so a tax is singular of order 2."""
    problem = oc.Problem("taxed", horizon=50, discount=0.1)
    x, E = problem.state("x", initial=0.5, lower=0), problem.state("E", initial=0.3, lower=0)
    tax = sum(problem.control(f"tax{i}", lower=0, upper=1.5) for i in range(count))
    problem.dynamics(x=x * (1 - x) - E * x, E=((2 - tax) * x - 0.4) * E)
    problem.maximize((2 * x - 0.4) * E)
    return problem


@slow
@pytest.mark.parametrize(("count", "undetermined"), [(1, ()), (2, ("tax0", "tax1"))])
def test_two_taxes_on_one_effort_are_a_continuum(count, undetermined):
    x = (1.1 + math.sqrt(1.1**2 + 8 * 0.2 * 0.1)) / 4
    (listed,) = [each for each in oc.turnpikes(taxed(count)) if each.state["E"] > 0 and each.state["x"] > 0.5]
    assert listed.saddle and len(listed.eigenvalues) == 0
    for found in (listed, oc.turnpike(taxed(count))):
        assert (found.state["x"], sum(found.control.values())) == pytest.approx((x, 2 - 0.4 / x), rel=1e-10)
        assert found.undetermined == undetermined and found.isolated == (count == 1)
        assert ("continuum, which leaves tax0, tax1" in str(found)) == (count == 2)


@slow
def test_a_survival_that_decays_for_ever_leaves_the_stock_undetermined():
    problem = oc.Problem("hazard", horizon=math.inf, discount=0.05)
    x, S = problem.state("x", initial=0.9, lower=0), problem.state("S", initial=1, lower=0)
    h = problem.control("h", lower=0, upper=1)
    problem.dynamics(x=x * (1 - x) - h, S=-0.1 * S)
    problem.maximize(S * (h - h**2))
    found = oc.turnpike(problem)
    assert found.state["S"] == 0 and "x" in found.undetermined


@slow
def test_a_lag_in_discrete_time_has_the_eigenvalues_of_a_state_that_remembers():
    found = []
    for lagged in (True, False):
        problem = oc.Problem("whales", steps=math.inf, discount=0.05)
        x, h = problem.state("x", initial=1, lower=0), problem.control("h", lower=0)
        parents = problem.delayed(x, 1) if lagged else problem.state("before", initial=1)
        problem.dynamics(x=0.8 * x + 0.6 * parents / (1 + parents) - h, **({} if lagged else {"before": x}))
        problem.maximize(ca.log(h))
        found += oc.turnpikes(problem)
    assert len(found) == 2 and found[0].saddle
    assert found[0].eigenvalues == pytest.approx(found[1].eigenvalues)


@slow
@pytest.mark.parametrize("word", ["delay", "held"])
def test_without_a_finite_canonical_system_there_are_no_eigenvalues(word):
    problem = oc.Problem(word, horizon=20, discount=0.1)
    x = problem.state("x", initial=0.8, lower=0)
    h = problem.control("h", lower=0, upper=1, hold=1 if word == "held" else None)
    problem.dynamics(x=x * (1 - (problem.delayed(x, 0.5) if word == "delay" else x)) - h)
    problem.maximize(ca.log(h))
    (found,) = oc.turnpikes(problem)
    assert found.state == oc.turnpike(problem).state
    assert found.eigenvalues is None and found.saddle is None and word in str(found)


@slow
def test_a_kink_is_pointed_out():
    with pytest.warns(UserWarning, match="kink"):
        oc.turnpikes(costless(lambda x: ca.fmin(x, 1 - x), 0.1))


def test_what_is_refused():
    problem = costless(lambda x: x, 0.1)
    problem.decision("fleet", lower=0, upper=1)
    with pytest.raises(Unsupported, match="turnpikes cannot handle decisions, such as 'fleet'"):
        oc.turnpikes(problem)
    problem = costless(lambda x: x, 0.1)
    problem.control("many", size=60)
    with pytest.raises(LimitReached, match="62 states and controls"):
        oc.turnpikes(problem)
    with pytest.raises(oc.ModelError, match="depends on time"):
        oc.turnpikes(fishery(price=lambda problem: 600 + problem.t).problem)
