"""Reading expression graphs, and evaluating them through buffers."""

import math

import casadi as ca
import numpy as np
import pytest

import ocfish as oc
from ocfish.model.batch import call
from ocfish.model.expressions import NONSMOOTH, operations


def deep(x, depth=20_000):
    for _ in range(depth):
        x = ca.sin(x)
    return x


def test_operations_come_from_the_graph_and_not_from_names():
    floor, design = ca.SX.sym("floor"), ca.SX.sym("design")
    assert operations(3 * floor + design) == {ca.OP_MUL, ca.OP_ADD}
    assert operations(ca.vertcat(floor, ca.fabs(design))) == {ca.OP_FABS}
    assert operations(ca.SX(0, 1)) == set()


@pytest.mark.slow
def test_a_large_graph_is_read_exactly():
    x = ca.SX.sym("x")
    assert operations(deep(x)) == {ca.OP_SIN}
    assert operations(deep(ca.fmax(x, 1))) & NONSMOOTH == {ca.OP_FMAX}


@pytest.mark.slow
def test_a_nan_is_found_at_the_bottom_of_a_large_graph():
    problem = oc.Problem("deep", horizon=1)
    x = problem.state("x", initial=1)
    with pytest.raises(oc.ModelError, match="'x' contains NaN"):
        problem.dynamics(x=deep(x * math.nan))


def test_a_failed_evaluation_raises_instead_of_returning_unwritten_memory():
    matrix = ca.MX.sym("A", 2, 2)
    solve = ca.Function("linear", [matrix], [ca.solve(matrix, ca.DM([2, 6]), "qr")])
    assert call(solve, [np.array([1.0, 0, 0, 2])])[0] == pytest.approx([2, 3])
    with pytest.raises(oc.NotConverged, match="could not evaluate the function 'linear'"):
        call(solve, [np.zeros(4)])


@pytest.mark.parametrize(
    ("objective", "status"),
    [
        (lambda x: (x - 1) ** 4, "Maximum_Iterations_Exceeded"),
        (lambda x: ca.log(x - 5), "Invalid_Number_Detected"),
    ],
)
def test_a_solver_that_does_not_converge_returns_its_status(objective, status):
    x, stats = ca.SX.sym("x"), {}
    quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False, "show_eval_warnings": False}
    solver = ca.nlpsol("ipopt", "ipopt", {"x": x, "f": objective(x)}, quiet | {"ipopt.max_iter": 1})
    call(solver, [np.zeros(1), np.empty(0), np.array([-np.inf]), np.array([np.inf])], stats)
    assert stats["return_status"] == status
