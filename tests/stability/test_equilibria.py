"""Equilibria and their eigenvalues, against closed forms."""

import itertools
import math
import pickle
from dataclasses import FrozenInstanceError

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import lambertw
from stability.small_models import model, states

import ocfish as oc

quick = settings(max_examples=8, derandomize=True, deadline=None, database=None)


@pytest.mark.slow
@quick
@given(st.integers(0, 10**6), st.integers(2, 4))
def test_every_face_of_a_random_community_in_raw_units(seed, n):
    random = np.random.default_rng(seed)
    a, r = np.eye(n) + random.uniform(-0.5, 0.9, (n, n)) * (1 - np.eye(n)), random.uniform(-0.3, 1, n)
    unit = 10 ** random.uniform(-3, 9, n)
    expected = {}
    for present in map(np.array, itertools.product([False, True], repeat=n)):
        x = np.zeros(n)
        x[present] = np.linalg.solve(a[np.ix_(present, present)], r[present])
        if (x[present] > 0).all():
            expected[tuple(present)] = x, np.linalg.eigvals(np.diag(r - a @ x) - x[:, None] * a).real.max()

    def rates(*x):
        return [x[i] * (r[i] - sum(a[i, j] / unit[j] * x[j] for j in range(n))) for i in range(n)]

    found = oc.equilibria(model(rates, [1.0] * n))
    assert len(found) == len(expected)
    for each, state in zip(found, np.array(states(found)), strict=True):
        x, growth = expected[tuple(state > 0)]
        assert_allclose(state, x * unit, rtol=1e-10)
        assert each.eigenvalues[0].real == pytest.approx(growth, rel=1e-8)
        assert each.stable == (growth < 0)


@pytest.mark.slow
@quick
@given(st.lists(st.integers(-12, 36), min_size=1, max_size=5, unique=True), st.sampled_from([0, None]))
def test_roots_over_twelve_orders_of_magnitude(quarters, lower):
    roots = 10 ** (np.sort(quarters) / 4)
    found = oc.equilibria(model(lambda x: math.prod(1 - x / root for root in roots), [7], lower=lower))
    assert_allclose(np.ravel(states(found)), roots, rtol=1e-12)
    assert [each.stable for each in found] == [i % 2 == 0 for i in range(len(roots))]


def test_close_roots_are_kept_apart_and_a_double_root_is_one():
    def harvested(h):
        return oc.equilibria(model(lambda x: x * (1 - x) - h, [1]))

    assert_allclose(states(harvested(0.25 - 1e-12)), [[0.499999], [0.500001]], rtol=1e-9)
    (double,) = harvested(0.25)
    assert double.state["x"] == pytest.approx(0.5, rel=1e-7) and not double.stable
    assert harvested(0.25 + 1e-12) == []


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [((None, None), [-2, 0, 3]), ((0, None), [0, 3]), ((-2, 1), [-2, 0]), ((1, 3), [3])],
)
def test_only_points_within_the_bounds(bounds, expected):
    problem = model(lambda x: x * (x + 2) * (3 - x), [1], lower=bounds[0], upper=bounds[1])
    assert_allclose(np.ravel(states(oc.equilibria(problem))), expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("rate", "stock"),
    [(lambda x: x * ca.log(1e6 / x) - x, 1e6 / math.e), (lambda x: ca.sqrt(x) - x / 2, 4)],
    ids=["Gompertz", "root"],
)
def test_singular_on_the_boundary(rate, stock):
    extinct, alive = oc.equilibria(model(rate, [1]))
    assert (extinct.state["x"], extinct.eigenvalues[0], extinct.stable) == (0, math.inf, False)
    assert alive.state["x"] == pytest.approx(stock, rel=1e-13) and alive.stable


def test_ratio_dependence_has_no_eigenvalues_at_the_origin():
    problem = model(lambda x, y: [x * (1 - x) - 1.3 * x * y / (x + y), y * (x / (x + y) - 0.5)], [1, 1])
    found = oc.equilibria(problem)
    assert_allclose(states(found), [[0, 0], [0.35, 0.35], [1, 0]])
    assert np.isnan(found[0].eigenvalues).all() and not found[0].stable


def test_a_point_where_the_model_has_no_limit_is_left_out():
    leslie = model(lambda x, y: [x * (1 - x - y), y * (1 - y / x)], [1, 1])
    assert_allclose(states(oc.equilibria(leslie)), [[0.5, 0.5], [1, 0]])


def test_underflow_is_no_equilibrium():
    assert states(oc.equilibria(model(lambda x: x * ca.exp(-x), [1]))) == [[0]]


@pytest.mark.parametrize(
    "problem",
    [
        model(lambda x, y: [x * (1.1 - 0.3 * y), y * (0.7 * x - 0.1)], [1, 1]),
        model(lambda x, r: r * x * (1 - x), [0.3], discrete=True, r=3),
        model(lambda x, r, q: x * (r - 3 * q - x), [1], r=0.3, q=0.1),
        model(lambda x, late: x * (1 - late(x, math.pi / 2)), [1], lags=True),
    ],
    ids=["centre", "flip", "cancelling rates", "Hopf"],
)
def test_marginal_is_not_stable(problem):
    found = oc.equilibria(problem)
    assert found and not any(each.stable for each in found)


def test_a_slow_stable_mode_beside_a_fast_one():
    (found,) = oc.equilibria(model(lambda x, y: [1e-6 * (1 - x), 1e9 * (x - y)], [3, 2]))
    assert found.stable
    assert_allclose(found.eigenvalues, [-1e-6, -1e9])


def test_a_continuum_is_one_flagged_point():
    origin, line = oc.equilibria(model(lambda x, y: [x * (1 - x - y), 2 * y * (1 - x - y)], [0.2, 0.3]))
    assert origin.isolated and not line.isolated and not line.stable
    assert sum(line.state.values()) == pytest.approx(1) and "continuum" in str(line)


@pytest.mark.slow
def test_fifty_age_classes():
    def rates(*x):
        return [3 * sum(x[5:]) / (1 + sum(x[5:]) / 1e6), *(0.75 * each for each in x[:-1])]

    extinct, alive = oc.equilibria(model(rates, [10] * 50, discrete=True))
    spawners = sum(0.75**age for age in range(5, 50))
    assert not any(extinct.state.values()) and not extinct.stable and alive.stable
    assert alive.state["x0"] == pytest.approx(1e6 * (3 - 1 / spawners), rel=1e-12)


def test_too_many_faces_are_admitted():
    with pytest.warns(UserWarning, match="may be missing"):
        oc.equilibria(model(lambda *x: [each * (1 - each) for each in x], [0.5] * 13))


@pytest.mark.slow
@quick
@given(st.floats(-3, 1), st.floats(-6, -0.1), st.floats(0.01, 8))
def test_rightmost_root_is_lamberts(a, b, lag):
    (found,) = oc.equilibria(model(lambda x, late: a * x + b * late(x, lag) + 1, [1], lower=None, lags=True))
    exact = a + lambertw(b * lag * math.exp(-a * lag)) / lag
    assert found.eigenvalues[0] == pytest.approx(exact, rel=1e-9)
    assert found.stable == (exact.real < 0)


def test_a_delayed_map_has_the_roots_of_its_polynomial():
    problem = model(lambda x, late: 1 + 0.5 * x - 0.3 * late(x, 3), [1], discrete=True, lags=True)
    (found,) = oc.equilibria(problem)
    assert_allclose(np.poly(found.eigenvalues), [1, -0.5, 0, 0, 0.3], atol=1e-14)


def test_results_are_plain_data():
    found = oc.equilibria(oc.problems.get("clark"), {"E": 1.42 / 3.6e-6})[1]
    assert str(pickle.loads(pickle.dumps(found))) == "x = 500,000: stable; eigenvalues -0.71"
    assert found.outputs == {"catch": pytest.approx(355_000)}
    with pytest.raises(FrozenInstanceError):
        found.stable = False


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        (None, "Missing value for control 'E'.*controls="),
        ({"e": 1}, "Did you mean 'E'"),
        ({"E": lambda t: t}, "constant value of control 'E' must be a number"),
        ([1], "must be a dict"),
    ],
)
def test_bad_controls(controls, message):
    with pytest.raises(oc.ModelError, match=message):
        oc.equilibria(oc.problems.get("clark"), controls)


def test_time_dependence_is_refused():
    problem = oc.Problem("seasonal", horizon=1)
    x = problem.state("x", initial=1)
    problem.dynamics(x=problem.series("r", [0, 1], [1, 2]) - x)
    with pytest.raises(oc.ModelError, match=r"'x' depend on time.*parameter"):
        oc.equilibria(problem)
