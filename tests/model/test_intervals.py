"""Enclosures hold every value that CasADi itself computes in the box."""

import casadi as ca
import numpy as np
import pytest

from ocfish.model import Batch
from ocfish.model.intervals import Enclosure

UNARY = (
    "NEG TWICE INV SQ SQRT EXP EXPM1 LOG LOG1P SIN COS TAN ASIN ACOS ATAN SINH COSH TANH ASINH ACOSH ATANH "
    "ERF ERFINV FABS FLOOR CEIL SIGN NOT"
)
BINARY = "ADD SUB MUL DIV POW HYPOT ATAN2 FMIN FMAX COPYSIGN FMOD REMAINDER LT LE EQ NE AND OR IF_ELSE_ZERO"
OPERATIONS = [(name, 1) for name in UNARY.split()] + [(name, 2) for name in BINARY.split()]
ROUND = np.array([-3, -2, -1, -0.5, 0, 0, 0.5, 1, 2, 3])
Z = ca.SX.sym("z", 3)
x, y = Z[0], Z[1]


def applied(name, *operands):
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(getattr(ca, f"OP_{name}"), *operands)


def boxes(rng, count):
    """Wide and narrow, with round and infinite ends, and single points."""
    shape = (2, count, 3)
    ends = np.where(rng.random(shape) < 0.4, rng.choice(ROUND, shape), rng.normal(0, 2, shape))
    narrow = ends[0] + rng.choice([0, 0.01, 0.3], shape[1:])
    lower, upper = np.sort([ends[0], np.where(rng.random(shape[1:]) < 0.4, narrow, ends[1])], axis=0)
    endless = rng.random(shape) < 0.1
    return np.where(endless[0], -np.inf, lower), np.where(endless[1], np.inf, upper)


def assert_enclosed(expr, parts, rng, count):
    """`parts` are the subexpressions. The bounds hold where all of them are finite."""
    lower, upper = boxes(rng, count)
    found, evaluate = Enclosure(Z, expr)(lower, upper), Batch([Z], {"all": ca.vertcat(expr, *parts)})
    shape = (24, count, 3)
    points = rng.uniform(np.maximum(lower, -12), np.minimum(upper, 12), shape)
    points = np.clip(np.where(rng.random(shape) < 0.4, rng.choice(ROUND, shape), points), lower, upper)
    values = evaluate(points.reshape(-1, 3))["all"].reshape(24, count, -1)
    value, defined = values[:, :, 0], np.isfinite(values).all(axis=2)
    slack = 1e-9 * (1 + np.abs(np.where(defined, value, 0)))
    assert ((value >= found.lower.T - slack) & (value <= found.upper.T + slack))[defined].all(), expr
    overflows = (np.isfinite(values) & (np.abs(values) > 100)).any(axis=2)
    assert (np.isfinite(value) | found.undefined.T | overflows).all(), expr
    assert (found.lower <= found.upper).all(), expr


@pytest.mark.parametrize(("name", "count"), OPERATIONS)
def test_each_operation_is_enclosed(name, count):
    assert_enclosed(applied(name, *[x, y][:count]), [], np.random.default_rng(0), 1500)


def test_random_expressions_are_enclosed():
    rng = np.random.default_rng(1)
    for _ in range(250):
        parts = [*ca.vertsplit(Z), ca.SX(rng.choice(ROUND[ROUND != 0]))]
        for _ in range(5):
            name, count = OPERATIONS[rng.integers(len(OPERATIONS))]
            operands = [parts[-1], parts[rng.integers(len(parts))]][:count]
            part = applied(name, *operands[:: rng.choice([-1, 1])])
            parts.append(x if part.is_constant() else part)
        assert_enclosed(parts[-1], parts, rng, 40)


@pytest.mark.parametrize(
    ("expr", "box", "expected"),
    [
        (x**2, (-1, 2), (0, 4, False)),
        (x**2.5, (0, 4), (0, 32, False)),
        (1 / x, (0, 2), (0.5, np.inf, True)),
        (1 / x, (-1, 2), (-np.inf, np.inf, True)),
        (1 / (1 + x), (0, np.inf), (0, 1, False)),
        (ca.log(x), (0, 1), (-np.inf, 0, True)),
        (ca.sqrt(x), (0, 4), (0, 2, False)),
        (ca.sqrt(x), (-1, 4), (0, 2, True)),
        (ca.cos(x), (-1, 4), (-1, 1, False)),
        (ca.fmod(x, 1), (2.25, 2.5), (0.25, 0.5, False)),
        (ca.fmod(x, 1), (2.25, 3.5), (0, 1, False)),
        (x >= 0, (0, np.inf), (1, 1, False)),
        (x > 0, (0, np.inf), (0, 1, False)),
        (ca.if_else(x > 0, ca.log(x), 3), (-2, -1), (3, 3, False)),
        (ca.interpolant("table", "linear", [[0, 1]], [0, 1])(x), (0, 1), (-np.inf, np.inf, True)),
    ],
)
def test_the_bounds_are_sharp(expr, box, expected):
    found = Enclosure(x, expr)(np.array([box[:1]]), np.array([box[1:]]))
    assert tuple(field.item() for field in found) == expected
