"""Small programs: dense steps against IPOPT, and the dense derivatives against CasADi's graphs."""

import logging

import numpy as np
import pytest
from known import KNOWN, bryson_denham

import ocfish as oc
from ocfish.direct import ipopt
from ocfish.direct.dense_dynamics import DenseDynamics
from ocfish.direct.dense_program import DenseProgram
from ocfish.direct.nlp import functions
from ocfish.direct.outcome import DENSE
from ocfish.direct.transcription import Transcription
from ocfish.model import freeze


def yearly():
    problem = oc.Problem("yearly", steps=12, discount=0.05)
    x, h = problem.state("x", initial=0.4, lower=0), problem.control("h", lower=0, upper=0.9)
    problem.dynamics(x=2 * x * (1 - h) / (1 + x * (1 - h)))
    problem.maximize(h * x - 0.3 * h**2)
    problem.path("cap", h * x, upper=0.15)
    return problem


def routes(solution):
    return [stage.outcome.split()[0] == DENSE for stage in solution.stats.trace if stage.iterations]


def by_ipopt(problem, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(ipopt, "_MOST_DENSE_COLD", -1)
        patch.setattr(ipopt, "_MOST_DENSE_NEAR", -1)
        return oc.solve(problem, search="local")


@pytest.mark.parametrize(
    "build", [KNOWN["tac"].build, KNOWN["clark"].build, KNOWN["minimum-time"].build, bryson_denham, yearly]
)
def test_dense_steps_reach_ipopts_point_and_multipliers(build, monkeypatch):
    found, expected = oc.solve(build(), search="local"), by_ipopt(build(), monkeypatch)
    assert any(routes(found)) and not any(routes(expected))
    assert found.objective == pytest.approx(expected.objective, rel=1e-9)
    assert found.stats.iterations == pytest.approx(expected.stats.iterations, abs=3)
    for part in ("w", "on_rows", "on_bounds"):
        mine, theirs = (getattr(solution.restart.point, part) for solution in (found, expected))
        assert mine == pytest.approx(theirs, rel=1e-5, abs=1e-5)


def test_ipopt_takes_over_from_the_same_start(monkeypatch, caplog):
    expected = by_ipopt(KNOWN["clark"].build(), monkeypatch)
    monkeypatch.setattr(ipopt, "_MOST_DENSE_ITERATIONS", 1)
    with caplog.at_level(logging.INFO, logger="ocfish.ipopt"):
        found = oc.solve(KNOWN["clark"].build(), search="local")
    assert "give way to IPOPT" in caplog.text and not any(routes(found))
    assert found.objective == pytest.approx(expected.objective, rel=1e-12)


@pytest.mark.parametrize("build", [KNOWN["minimum-time"].build, bryson_denham, yearly])
def test_dense_derivatives_and_their_elimination_are_exact(build):
    model, restart = freeze(build()), oc.solve(build(), tol=1e-3, search="local").restart
    t, rng = Transcription(model, restart.mesh, restart.sizes), np.random.default_rng(0)
    _, graphs = functions(t.blocks, t.linear, t.rows, t.layout.size, t.penalty_matrix, t.penalty_target)
    point, weights = (restart.point.w + 1e-3 * rng.random(t.layout.size), t.given(model)), rng.random(t.rows)
    (f, gradient), (g, jacobian) = graphs["grad_f"](*point), graphs["jac_g"](*point)
    program = DenseProgram(t.blocks, t.linear, t.rows, t.layout.size)
    program.give(point[1])
    assert program.values(point[0]) == pytest.approx(np.append(g.full(), float(f)), abs=1e-9)
    assert np.allclose(program.jacobian(), np.vstack([jacobian.full(), gradient.full().T]), atol=1e-9)
    upper = graphs["hess_lag"](*point, 0.7, weights).full()
    assert np.allclose(np.triu(program.hessian(np.append(weights, 0.7))), upper, atol=1e-9)

    dynamics = DenseDynamics(t.layout.states, t.dynamics, t.layout.size)
    dynamics.factorise(program.jacobian())
    matrix = jacobian.full()[np.ix_(dynamics.rows, dynamics.states)]
    rhs = rng.normal(size=(len(matrix), 3))
    assert np.allclose(matrix @ dynamics.solve(rhs), rhs, atol=1e-8)
    assert np.allclose(matrix.T @ dynamics.solve_transposed(rhs[:, 0]), rhs[:, 0], atol=1e-8)
