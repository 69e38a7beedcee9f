import math

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import lsq_linear

from ocfish.bellman.policies.maximise import Box, Choice
from ocfish.model.tape import OPERATIONS, Broadcast
from ocfish.results.panels import Axis, Table, grid_points


@pytest.mark.parametrize("code", sorted(OPERATIONS))
def test_each_operation_broadcasts_as_casadi_evaluates_it(code):
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    expr = _applied(code, a, b)
    first, second = np.array([-1.7, -0.4, 0, 0.3, 2.5]), np.array([-2, 0, 0.3, 1.1])
    function = ca.Function("f", [a, b], [expr])
    with np.errstate(all="ignore"):
        (found,) = Broadcast(ca.vertcat(a, b), expr)([first[:, None], second])
    exact = np.array([[float(function(x, y)) for y in second] for x in first])
    defined = np.isfinite(exact)
    assert defined.any()
    assert np.broadcast_to(found, exact.shape)[defined] == pytest.approx(exact[defined], rel=1e-9, abs=1e-15)


def _applied(code, a, b):
    two = "ADD SUB MUL DIV POW HYPOT REMAINDER ATAN2 LT LE EQ NE AND OR IF_ELSE_ZERO FMOD COPYSIGN FMIN FMAX"
    if code == ca.OP_CONSTPOW:
        return a**0.3
    return (
        ca.SX.binary(code, a, b)
        if code in [getattr(ca, f"OP_{n}") for n in two.split()]
        else ca.SX.unary(code, a)
    )


def test_panels_converge_at_their_order_with_their_slopes():
    def errors(count):
        axes = (Axis(np.geomspace(0.1, 10, count + 1), 0.0, 6), Axis(np.linspace(-1, 2, count + 1), None, 6))
        nodes, x = (
            grid_points([a.nodes for a in axes]),
            grid_points([np.geomspace(0.1, 10, 41), np.linspace(-1, 2, 37)]),
        )
        table = Table(axes, (np.sqrt(nodes[:, 0]) * np.sin(nodes[:, 1]))[:, None])
        value, slope = np.sqrt(x[:, 0]) * np.sin(x[:, 1]), np.sin(x[:, 1]) / (2 * np.sqrt(x[:, 0]))
        return np.abs([table(x)[:, 0] - value, table(x, 0)[:, 0] - slope]).max(axis=1)

    assert np.log2(errors(2) / errors(4)) == pytest.approx([7, 6], abs=0.8)


def test_both_ways_of_reading_a_table_agree_inside_and_beyond():
    axis = Axis(np.array([0, 0.1, 1, 3]), 0.01, 6, straight=(0, 2))
    table, x = Table((axis,), np.random.default_rng(0).random((len(axis), 1))), np.linspace(-1, 40, 2001)
    assert table.along(x) == pytest.approx(table(x[:, None])[:, 0], abs=1e-11)


@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_maxima_over_boxes_are_those_of_bounded_least_squares(m):
    random, count = np.random.default_rng(m), 40
    a, b = random.normal(size=(count, m + 1, m)), 2 * random.normal(size=(count, m + 1))
    lower, upper = -random.random((count, m)), np.where(random.random((count, m)) < 0.3, np.inf, 1.0)

    def objective(rows, u):
        return -((np.einsum("pij,pj->pi", a[rows], u) - b[rows]) ** 2).sum(axis=1)

    with np.errstate(all="ignore"):
        best = Choice(objective, Box(lower, upper, np.ones((count, m))), np.full(count, 1e-11)).maximise(
            None, True
        )
    exact = [lsq_linear(a[i], b[i], (lower[i], upper[i]), method="bvls") for i in range(count)]
    assert best.value == pytest.approx([-2 * fit.cost for fit in exact], abs=1e-9)


def test_a_maximum_on_a_kink_a_coupled_constraint_and_the_higher_of_two_peaks():
    kink, count = np.linspace(0.11, 0.87, 9), 9

    def maximum(objective, m, **more):
        box = Box(np.zeros((count, m)), np.ones((count, m)), np.ones((count, m)))
        with np.errstate(all="ignore"):
            return Choice(objective, box, np.full(count, 1e-12), **more).maximise(
                np.full((count, m), 0.2), True
            )

    ridge = maximum(lambda i, u: -np.abs(u[:, 0] - kink[i]) - (u[:, 1] - u[:, 0]) ** 2, 2, kinked=True)
    assert ridge.u == pytest.approx(np.column_stack([kink, kink]), abs=1e-5)
    disc = maximum(
        lambda i, u: u.sum(axis=1), 2, gaps=lambda i, u: ((u**2).sum(axis=1) - kink[i] ** 2)[:, None]
    )
    assert disc.value == pytest.approx(math.sqrt(2) * kink, abs=1e-7)
    assert disc.held.all()
    peaks = maximum(lambda i, u: np.maximum(-((u[:, 0] - 0.2) ** 2), 1e-6 - 9 * (u[:, 0] - 0.777) ** 2), 1)
    assert peaks.u[:, 0] == pytest.approx(0.777)
