"""Models that are nearly all states: shooting and condensing against IPOPT on the whole program."""

import casadi as ca
import numpy as np
import pytest
from scipy.sparse import csr_array

import ocfish as oc
from ocfish.direct import ipopt, solve
from ocfish.direct.reduced import factorise

CLASSES = 20


def stock(limit=None, discrete=True, start=1.0, crowding=1.0):
    problem = oc.Problem("ages", discount=0.04, **({"steps": 25} if discrete else {"horizon": 15}))
    x0 = start * np.exp(-0.3 * np.arange(CLASSES))
    floors = [0.15 if limit == "bound" and a == 6 else 0 for a in range(CLASSES)]
    fish = [problem.state(f"n{a}", initial=x0[a], lower=floors[a]) for a in range(CLASSES)]
    F = problem.control("F", lower=0, upper=1)
    biomass = sum(n * (1 - np.exp(-0.3 * a)) ** 3 for a, n in enumerate(fish))
    recruits = 1.2 * biomass / (0.2 + biomass)
    for a, n in enumerate(fish):
        death = 0.2 + F * (a > 1)
        problem.dynamics(**{f"n{a}": recruits if discrete else recruits - (1 + death) * n})
        recruits = n * ca.exp(-death) if discrete else n
    catch = biomass * (1 - ca.exp(-F))
    problem.maximize(catch - crowding * F**2)
    if limit == "floor":
        problem.path("limit", biomass, lower=0.78)
    elif limit == "cap":
        problem.path("limit", catch, upper=0.12)
    elif limit == "end":
        problem.terminal("limit", biomass, equal=1.2)
    elif limit == "quota":
        problem.integral("limit", catch, upper=1.3)
    return problem


def by_ipopt(problem, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(solve, "_MANY_STATES", np.inf)
        patch.setattr(ipopt, "_LEAST_CONDENSED_WORK", np.inf)
        return oc.solve(problem, search="local")


def outcomes(solution):
    return " ".join(stage.outcome for stage in solution.stats.trace)


def assert_same(found, expected):
    assert found.objective == pytest.approx(expected.objective, rel=1e-7)
    for time in (0, 5, 12):
        assert found.at(time)["F"] == pytest.approx(expected.at(time)["F"], abs=1e-4)
    assert found.costate("n3")[0] == pytest.approx(expected.costate("n3")[0], rel=1e-4)


def test_shooting_alone_gives_the_certified_optimum(monkeypatch):
    found = oc.solve(stock(), search="local")
    assert [stage.name for stage in found.stats.trace] == ["shooting", "certificate", "second order"]
    assert found.method == "direct" and found.certificate.passed
    assert_same(found, by_ipopt(stock(), monkeypatch))


def test_its_costate_is_the_slope_of_the_objective():
    found, low, high = (oc.solve(stock(start=s), search="local") for s in (1, 1 - 1e-3, 1 + 1e-3))
    slope = sum(found.costate(f"n{a}")[0] * np.exp(-0.3 * a) for a in range(CLASSES))
    assert slope == pytest.approx((high.objective - low.objective) / 2e-3, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["floor", "cap", "end", "quota", "bound"])
@pytest.mark.parametrize("discrete", [True, False])
def test_condensing_agrees_with_ipopt_where_a_constraint_binds(limit, discrete, monkeypatch):
    expected = by_ipopt(stock(limit, discrete), monkeypatch)
    monkeypatch.setattr(ipopt, "_LEAST_CONDENSED_WORK", 0)
    found = oc.solve(stock(limit, discrete), search="local")
    assert "Condensing" in outcomes(found) and "Condensing" not in outcomes(expected)
    assert_same(found, expected)
    name = "bounds on n6" if limit == "bound" else "limit"
    assert abs(expected.shadow_price(name)) > 1e-3
    assert found.shadow_price(name) == pytest.approx(expected.shadow_price(name), rel=1e-3)


@pytest.mark.slow
def test_a_program_that_condensing_cannot_solve_goes_to_ipopt(monkeypatch):
    expected = by_ipopt(stock("floor"), monkeypatch)
    monkeypatch.setattr(ipopt, "_LEAST_CONDENSED_WORK", 0)
    monkeypatch.setattr(ipopt, "_MOST_CONDENSED", 0)
    found = oc.solve(stock("floor"), search="local")
    assert "Condensing" not in outcomes(found)
    assert_same(found, expected)


def test_piecewise_factors_solve_a_causal_system_with_a_delay():
    rng, piece = np.random.default_rng(0), np.arange(48) // 6
    apart = piece[:, None] - piece
    read = (apart == 0) | (np.isin(apart, [1, 3]) & (np.arange(48) % 6 == 5))
    matrix = rng.normal(size=(48, 48)) * read + 6 * np.eye(48)
    rhs = rng.normal(size=(48, 16)) * (piece[:, None] == np.arange(16) % 8)
    factors = factorise(csr_array(matrix), 3, 2)
    assert np.allclose(matrix @ factors.solve(rhs), rhs)
    assert np.allclose(matrix @ factors.solve(rhs[:, 0]), rhs[:, 0])
    assert np.allclose(matrix.T @ factors.solve(rhs[:, 7], "T"), rhs[:, 7])
