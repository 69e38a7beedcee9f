import casadi as ca
import numpy as np
import pytest

from ocfish.numerics.grids import carried, distance, with_times
from ocfish.numerics.polynomials import bernstein, gauss, radau
from ocfish.numerics.progress import Progress
from ocfish.numerics.runge_kutta import runge_kutta
from ocfish.numerics.sparse import Triplets


def test_a_runge_kutta_step_errs_at_fifth_order_in_states_and_integrals():
    def error(h):  # x' = t x from t = 1, with the integral of 2 t x
        start = np.array([[1.0], [2.0]])
        step = runge_kutta(lambda node, x: (1 + node * h) * x * [1, 2], start, h)
        return np.abs(step.change - start * np.expm1(h + h * h / 2) * [1, 2])

    assert np.log2(error(0.02) / error(0.01)) == pytest.approx(np.full((2, 2), 5), abs=0.1)


def test_a_runge_kutta_step_on_symbols_is_the_taylor_polynomial_of_linear_growth():
    x, h = ca.SX.sym("x"), ca.SX.sym("h")
    step = runge_kutta(lambda node, y: ca.vertcat(y, node**3), x, h)
    change = ca.Function("change", [x, h], [step.change])(1, 1).full().ravel()
    assert change == pytest.approx([1 + 1 / 2 + 1 / 6 + 1 / 24, 1 / 4])


@pytest.mark.parametrize(("rule", "degree"), [(gauss, 7), (radau, 6)])
def test_quadrature_is_exact_to_its_degree_and_no_further(rule, degree):
    points, weights = rule(4)
    assert weights @ bernstein(degree, points) == pytest.approx(1 / (degree + 1), abs=1e-14)
    assert abs(weights @ points ** (degree + 1) - 1 / (degree + 2)) > 1e-6


def test_triplets_add_up_and_skip_negative_indices():
    matrix, expected = Triplets(), np.array([[1.0, 0, 0], [5, 0, 3]])
    matrix.add(np.array([0, 1, -1]), 0, np.array([1.0, 2, 9]))
    assert matrix.dot(np.ones(3), 2).tolist() == [1, 2]
    matrix.add(1, np.array([0, 2]), 3.0)
    assert (matrix.to_scipy(2, 3).toarray() == expected).all()
    assert (matrix.to_casadi(2, 3).full() == expected).all()
    assert matrix.transposed_dot(np.ones(2), 3).tolist() == [6, 0, 3]


def test_added_times_leave_no_sliver():
    times = np.array([-1, 0.5, 0.501, 0.999, 1.5, 3])
    assert with_times(np.arange(3.0), times, 0.01).tolist() == [0, 0.5, 1, 1.5, 2]
    assert distance(times, np.empty(0)).min() == np.inf


def test_lags_carry_a_time_through_each_generation_that_is_small_enough():
    start, lags = np.zeros(1), np.array([2.0, 3.0])
    assert carried(start, lags, 6, 3).tolist() == [2, 3, 4, 5]
    assert carried(start, lags, 9, 3, most=2).tolist() == [2, 3]


def test_refinement_stalls_on_idle_meshes_or_on_futile_growth():
    progress = Progress()
    assert progress.record(1.0, 10) and progress.record(0.4, 20)
    assert not progress.record(0.3, 30) and not progress.record(0.3, 50, excused=True)
    assert progress.stalled(patience=1, growth=10) and progress.stalled(patience=2, growth=2)
    assert not progress.stalled(patience=2, growth=3)
