"""Bifurcations, against closed forms. Each list is complete, so a spurious point fails too."""

import math

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stability.small_models import model

import ocfish as oc

PI = math.pi


def predation(x, y, a):
    return [x * (1 - x / a) - x * y / (1 + x), y * (x / (1 + x) - 0.5)]


def bubble(x, y, a):
    growth = 1e-6 - (a - 0.4) ** 2
    return [growth * (x - 1) - (y - 1), (x - 1) + growth * (y - 1)]


def budworm_folds():
    """Where r x (1 - x / 10) touches x^2 / (1 + x^2)."""
    x = np.sort(np.roots([2, -10, 0, 10]))[:0:-1]
    return [("fold", r, 0, 0) for r in 2 * x**3 / (1 + x**2) ** 2]


HUTCHINSON = model(lambda x, a, late: 2 * x * (1 - late(x, a) / 1e9), [5], lags=True, a=1)
LOGISTIC = model(lambda x, a: a * x * (1 - x), [0.3], upper=1, discrete=True, a=2)
CUSP = 2 * (1e-4 / 3) ** 1.5
# Each row holds the kind, the value of `a`, the frequency and the direction.
CASES = {
    "Hutchinson": (HUTCHINSON, (0, 8), [("hopf", PI / 4 + k * PI, 2, 1) for k in range(3)]),
    "two lags": (
        model(lambda x, a, late: 1 - a * (late(x, 1) + late(x, 2)), [1], lags=True, a=1),
        (0.1, 1),
        [("hopf", PI / 3**1.5, PI / 3, 1)],
    ),
    "logistic map": (LOGISTIC, (0, 4), [("transcritical", 1, 0, 1), ("flip", 3, PI, 1)]),
    "at both ends": (LOGISTIC, (1, 3), [("transcritical", 1, 0, 1), ("flip", 3, PI, 1)]),
    "just outside": (LOGISTIC, (1 + 1e-7, 3 - 1e-7), []),
    "delayed logistic map": (
        model(lambda x, a, late: a * x * (1 - late(x, 1)), [0.3], discrete=True, lags=True, a=2),
        (1.2, 3),
        [("neimark-sacker", 2, PI / 3, 1)],
    ),
    "Rosenzweig-MacArthur": (
        model(predation, [1, 1], a=2),
        (0, 100),
        [("transcritical", 1, 0, 1), ("hopf", 3, 6**-0.5, 1)],
    ),
    "constant harvest": (
        model(lambda x, a: 0.5 * x * (1 - x / 1e9) - a, [1e3], a=0),
        (0, 1e9),
        [("fold", 1.25e8, 0, 0)],
    ),
    "budworm": (
        model(lambda x, a: a * x * (1 - x / 10) - x**2 / (1 + x**2), [1], a=0.5),
        (0.1, 1),
        budworm_folds(),
    ),
    "close folds": (
        model(lambda x, a: a + 1e-4 * (x - 2) - (x - 2) ** 3, [1], a=0),
        (-1, 1),
        [("fold", -CUSP, 0, 0), ("fold", CUSP, 0, 0)],
    ),
    "fold at a trillionth of the capacity": (
        model(lambda x, a: a + x * (x / 1e-3 - 1) * (1 - x / 1e9), [1e9], a=0),
        (1e-5, 1),
        [("fold", 2.5e-4, 0, 0)],
    ),
    "close Hopf points": (
        model(bubble, [0.2, 1], a=1),
        (0, 3),
        [("hopf", 0.399, 1, 1), ("hopf", 0.401, 1, -1)],
    ),
    "small closed branch": (
        model(lambda x, a: 1e-4 - (x - 3) ** 2 - (a - 0.52) ** 2, [1], a=0),
        (0, 10),
        [("fold", 0.51, 0, 0), ("fold", 0.53, 0, 0)],
    ),
    "neutral saddle": (model(lambda x, y, a: [a * x + y, x], [1, 1], lower=None, a=1), (-1, 1), []),
    "centre": (model(lambda x, y, a: [x * (a - 0.3 * y), y * (0.7 * x - 0.1)], [1, 1], a=1), (0.1, 3), []),
    "fold outside the bounds": (model(lambda x, a: a - (x + 1) ** 2, [1], a=2), (-1, 4), []),
    "rate of zero": (model(lambda x, a: a * x * (1 - x), [0.5], a=1), (0, 2), []),
    "Gompertz": (model(lambda x, a: x * ca.log(1e6 / x) - a * x, [1], a=1), (0, 30), []),
    "Lorenz": (
        model(
            lambda x, y, z, a: [10 * (y - x), x * (a - z) - y, x * y - 8 / 3 * z], [1, 1, 1], lower=None, a=9
        ),
        (0, 40),
        [("transcritical", 1, 0, 1), *[("hopf", 470 / 19, (1760 / 19) ** 0.5, 1)] * 2],
    ),
}


def check(found, expected, rel=1e-9):
    assert [(each.kind, each.direction) for each in found] == [(row[0], row[3]) for row in expected]
    for each, (_, value, frequency, _) in zip(found, expected, strict=True):
        assert (each.value, each.frequency) == pytest.approx((value, frequency), rel=rel, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_closed_forms(case):
    problem, span, expected = CASES[case]
    check(oc.bifurcations(problem, "a", span), expected)


@pytest.mark.slow
def test_a_stiff_model_tends_to_its_slow_part():
    problem = model(
        lambda x, y, z, a: [x * (1 - x / a) - z * y, y * (z - 0.5), 1e8 * (x / (1 + x) - z)], [1] * 3, a=2
    )
    check(oc.bifurcations(problem, "a", (2, 10)), [("hopf", 3, 6**-0.5, 1)], rel=1e-6)


@pytest.mark.slow
def test_branches_that_cross_inside_the_bounds_give_one_point():
    (found,) = oc.bifurcations(model(lambda x, a: (x - 1) * (a - x), [0.2], lower=None, a=0), "a", (-1, 3))
    assert (found.kind, found.value) == ("transcritical", pytest.approx(1, rel=1e-7))


@pytest.mark.slow
def test_a_bound_that_moves_with_the_parameter():
    problem = oc.Problem("capacity", horizon=1)
    K = problem.parameter("K", 1)
    x = problem.state("x", initial=0.5, lower=0, upper=K)
    problem.dynamics(x=x * (1 - x / K) - 2)
    check(oc.bifurcations(problem, "K", (1, 20)), [("fold", 8, 0, 0)])


@pytest.mark.slow
@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(st.floats(-3, 9), st.floats(-3, 9), st.floats(-3, 3), st.floats(0.1, 0.9))
def test_predation_in_any_units(prey, predator, speed, death):
    prey, predator, speed = 10**prey, 10**predator, 10**speed

    def rates(x, y, a):
        return [speed * x * (1 - x / a - y / predator / (1 + x / prey)), speed * y * (x / (prey + x) - death)]

    stock = prey * death / (1 - death)
    frequency = speed * ((1 - death) * death / (1 + death)) ** 0.5
    found = oc.bifurcations(model(rates, [1, 1], a=1), "a", (0.01 * prey, 50 * prey))
    check(found, [("transcritical", stock, 0, 1), ("hopf", prey + 2 * stock, frequency, 1)])


def test_a_conserved_total_is_admitted():
    with pytest.warns(UserWarning, match="continuum"):
        assert oc.bifurcations(model(lambda x, y, a: [y - a * x, a * x - y], [1, 1], a=1), "a", (1, 2)) == []


def test_text():
    (found,) = oc.bifurcations(HUTCHINSON, "a", (0, 1))
    assert str(found) == "hopf at a = 0.7853982: x = 1,000,000,000; frequency 2; destabilising as a rises"


@pytest.mark.parametrize(
    ("name", "span", "message"),
    [
        ("A", (0, 1), "Did you mean 'a'"),
        ("a", (2, 1), "reversed.*lower end first"),
        ("a", (-1, 1), "must not be negative.*Narrow the range"),
        ("a", (0, math.inf), "must be finite"),
        ("a", 3, "must be a pair"),
    ],
)
def test_bad_arguments(name, span, message):
    with pytest.raises(oc.ModelError, match=message):
        oc.bifurcations(HUTCHINSON, name, span)


def test_the_lag_of_a_map_cannot_vary():
    problem = model(lambda x, a, late: late(x, a) / 2, [1], discrete=True, lags=True, a=1)
    with pytest.raises(oc.ModelError, match="whole steps"):
        oc.bifurcations(problem, "a", (1, 5))
