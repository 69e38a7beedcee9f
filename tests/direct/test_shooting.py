"""The adjoint gradient against finite differences, and the batched optimiser against known minima."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import KNOWN
from scipy.optimize import lsq_linear

import ocfish as oc
from ocfish.budget import Budget
from ocfish.direct import shoot
from ocfish.direct.lbfgs import Lbfgs
from ocfish.direct.scaling import find_scaling
from ocfish.direct.shooting import Shooting
from ocfish.model import freeze


def constrained(**span):
    problem = oc.Problem("all kinds", discount=0.1, **span)
    x, y = problem.state("x", initial=0.8, lower=0), problem.state("y", initial=0.3)
    u, v = problem.control("u", lower=0, upper=1), problem.control("v", lower=0, upper=1, hold=2)
    keep = "steps" in span
    problem.dynamics(
        x=keep * x + 0.5 * x * (1 - x) - 0.3 * u * x, y=keep * y + 0.2 * (v * x - y * ca.cos(problem.t))
    )
    problem.maximize(u * x - v**2, terminal=x * y / (1 + problem.t))
    problem.integral("quota", u * x, upper=0.1)
    problem.terminal("end", x + y, equal=2)
    problem.path("mixed", u * y, upper=0.05)
    problem.path("floor", x, lower=0.79)
    return problem


@pytest.mark.parametrize("segments", [1, 3])
@pytest.mark.parametrize("span", [{"horizon": 4}, {"steps": 7}, {"horizon": (1, 2)}], ids=str)
def test_the_gradient_matches_central_differences(span, segments):
    model, rng = freeze(constrained(**span)), np.random.default_rng(1)
    edges = np.arange(8.0) if model.discrete else np.linspace(0, model.horizon, 5)
    substeps = np.full(len(edges) - 1, 1 if model.discrete else 2)
    grid = Shooting(model, edges, substeps, find_scaling(model, None).sizes, segments)
    z = grid.unknowns(
        rng.random((len(grid.middles), 2)), rng.uniform(0.5, 1, (len(grid.times), 2)), edges[-1]
    )
    moves = 1e-6 * np.eye(len(z))[: None if model.free_time else -1]
    points = np.vstack([z, z + moves, z - moves])
    multipliers = np.tile(rng.normal(size=grid.constraints), (len(points), 1))
    at = grid.evaluate(points, multipliers, np.full(len(points), 3.0))
    ahead, behind = at.value[1:].reshape(2, -1)
    assert at.gradient[0, : len(moves)] == pytest.approx(
        (ahead - behind) / 2e-6, rel=1e-5, abs=1e-9 * at.value[0]
    )


@pytest.mark.slow
@settings(max_examples=15, deadline=None, derandomize=True)
@given(initial=st.integers(0, 10_000))
def test_every_run_reaches_the_bounded_least_squares_solution(initial):
    rng = np.random.default_rng(initial)
    matrix, target = rng.normal(size=(14, 6)), 3 * rng.normal(size=14)

    def function(z, rows):
        residual = z @ matrix.T - target
        return (residual**2).sum(axis=1) / 2, residual @ matrix

    optimiser = Lbfgs(function, rng.random((4, 6)), np.zeros(6), np.ones(6), np.full(6, 0.3))
    for _ in range(80):
        optimiser.step(np.arange(4))
    assert optimiser.value == pytest.approx(
        np.full(4, lsq_linear(matrix, target, (0, 1), "bvls").cost), rel=1e-9
    )


@pytest.mark.parametrize(
    ("name", "accuracy"), [("tac", 1e-4), ("food-chain", 1e-5), ("catalyst", 1e-3), ("minimum-time", 1e-2)]
)
def test_shooting_alone_comes_close(name, accuracy):
    (found,) = shoot(freeze(KNOWN[name].build()), 1e-6, [None], None, 1e6, Budget())
    assert found.objective == pytest.approx(KNOWN[name].objective, rel=accuracy)


def test_unstable_dynamics_are_shot_in_segments():
    problem = oc.Problem("unstable", horizon=25)
    x, u = problem.state("x", initial=1), problem.control("u", lower=-5, upper=5)
    problem.dynamics(x=x + u)
    problem.minimize(x**2 + u**2)
    budget = Budget()
    (found,) = shoot(freeze(problem), 1e-6, [None], None, 1e6, budget)
    assert "in 1 segment" not in budget.trace[0].outcome
    assert found.objective == pytest.approx(1 + np.sqrt(2), rel=0.03)  # by Riccati's equation
