"""Derivatives with the wide sums lifted, against CasADi's own of the whole expression."""

import casadi as ca
import numpy as np
import pytest

from ocfish.conditions.lagrangian import Expander

SIZE = 40


def outputs(x, kind):
    rng = np.random.default_rng(0)
    total, other = (ca.dot(rng.uniform(0.5, 1, SIZE), terms) / SIZE for terms in (x, x * x[0]))
    if kind == "nested":
        total = ca.sum1(ca.exp(-total * x)) / SIZE
    elif kind == "switched":
        total = ca.if_else(other > 0.4, total, total**2) * (1 + (total > 0.5))
    elif kind == "narrow":
        total = other = x[1]
    return ca.vertcat(total * ca.exp(-total), x[1:] * ca.exp(-x[0]), ca.log(other), other)


@pytest.mark.parametrize("kind", ["plain", "nested", "switched", "narrow"])
def test_lifting_changes_no_derivative(kind):
    x, rng = ca.SX.sym("x", SIZE), np.random.default_rng(1)
    y = outputs(x, kind)
    points, weights = rng.uniform(0.2, 1.2, (5, SIZE)), rng.normal(size=(5, y.numel()))
    found, z = Expander([x], x, y)(points, weights), rng.normal(size=(5, SIZE, 3))
    w = ca.SX.sym("w", y.numel())
    plain = ca.Function("plain", [x, w], [ca.jacobian(y, x), ca.hessian(ca.dot(w, y), x)[0]])
    jacobians, hessians = (
        np.array([m.full() for m in part]) for part in zip(*map(plain, points, weights), strict=True)
    )
    assert found.jacobian(0, y.numel()) == pytest.approx(jacobians, abs=1e-12)
    assert found.jacobian(3, 5) == pytest.approx(jacobians[:, 3:5], abs=1e-12)
    assert found.hessian() == pytest.approx(hessians, abs=1e-12)
    assert found.second(z) == pytest.approx((z.mT @ hessians @ z).sum(axis=0), abs=1e-10)
