"""The scheme's order, and the assembled derivatives against CasADi's own."""

import casadi as ca
import numpy as np
import pytest
from fishery import fishery
from known import KNOWN, bryson_denham

import ocfish as oc
from ocfish.budget import Budget
from ocfish.direct.ipopt import COLD
from ocfish.direct.layout import radau_scheme
from ocfish.direct.mesh import Mesh
from ocfish.direct.nlp import functions
from ocfish.direct.runner import Runner
from ocfish.direct.scaling import find_scaling
from ocfish.direct.transcription import Transcription
from ocfish.model import freeze


@pytest.mark.parametrize("stages", [1, 2, 3, 6])
def test_radau_quadrature_is_exact_to_its_degree_and_no_further(stages):
    scheme = radau_scheme(stages)
    errors = [abs(scheme.weights @ scheme.nodes**k - 1 / (k + 1)) for k in range(2 * stages)]
    assert max(errors[:-1]) < 1e-14 < errors[-1]


@pytest.mark.parametrize(("stages", "order", "expected"), [(2, 1, 2), (3, 2, 4), (3, 3, 5)])
def test_the_objective_converges_at_the_expected_order(stages, order, expected):
    model = freeze(KNOWN["tac"].build())
    scaling, errors = find_scaling(model, None), []
    for pieces in (8, 16):
        mesh = Mesh.fixed(model, np.linspace(0, 1, pieces + 1), stages, order)
        found = Runner(model, 1e-6, Budget()).attempt("test", mesh, scaling.sizes, scaling.best, COLD)
        errors.append(abs(found.solution.objective - KNOWN["tac"].objective))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(expected, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [KNOWN["warming"].build, KNOWN["minimum-time"].build, bryson_denham, lambda: fishery(lag=0.37).problem],
)
def test_assembled_derivatives_match_automatic_ones(build):
    model = freeze(build())
    restart = oc.solve(build(), tol=1e-3).restart
    t = Transcription(model, restart.mesh, restart.sizes)
    program, ours = functions(t.blocks, t.linear, t.rows.count, t.layout.size, t.penalty)
    w, rng = program["x"], np.random.default_rng(0)
    weights = rng.normal(size=t.rows.count)
    lagrangian = 0.7 * program["f"] + ca.dot(weights, program["g"])
    derivatives = [
        ca.gradient(program["f"], w),
        ca.jacobian(program["g"], w),
        ca.triu(ca.hessian(lagrangian, w)[0]),
    ]
    point = (restart.point.w + 1e-3 * rng.random(t.layout.size), t.given(model))
    truth = ca.Function("truth", [w, program["p"]], derivatives)(*point)
    found = [ours["grad_f"](*point)[1], ours["jac_g"](*point)[1], ours["hess_lag"](*point, 0.7, weights)]
    for mine, theirs in zip(found, truth, strict=True):
        assert mine.full() == pytest.approx(theirs.full(), rel=1e-9, abs=1e-9)
