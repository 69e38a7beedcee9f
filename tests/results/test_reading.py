"""Reading a solution, a certificate and a cross-check."""

import math
from dataclasses import replace

import numpy as np
import pytest
from results.handmade import FAILED, PASSED, approach, described, pulses, simulation, wreck

import ocfish as oc
from ocfish.results.crosscheck import Crosscheck
from ocfish.results.records import Residual

CLOSE = (Residual("objective", 1e-9, 1e-6),)


def test_values_at_any_time():
    best = approach()
    assert best.at(0.25) == pytest.approx({"x": 350_000, "E": 0, "catch": 0})
    assert best.at([[1, 9], [9.5, 10]])["x"] == pytest.approx(np.array([[5e5, 5e5], [4.5e5, 4e5]]))
    assert best.at([1, 9])["E"].tolist() == [300, 800]


def test_the_grid_resolves_each_jump():
    best = approach()
    assert (np.diff(best.t) > 0).all()
    assert np.trapezoid(best["E"], best.t) == pytest.approx(8 * 300 + 800, rel=1e-5)


def test_discrete_time_counts_steps():
    best = pulses(steps=3)
    assert best.t.tolist() == [0, 1, 2, 3]
    assert best["n0"].tolist() == [1, 2, 3, 4]
    assert best.at(1.9)["E"] == 1


def test_present_value_is_discounted():
    best = approach()
    assert np.interp(5, best.t, best.costate("x", present=True)) == pytest.approx(5 * math.exp(-0.5))


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda: approach()["cach"], "Did you mean 'catch'"),
        (lambda: approach().at(1)["e"], "Did you mean 'E'"),
        (lambda: approach().at(11), "outside the solution"),
        (lambda: approach().at(math.nan), "outside the solution"),
        (lambda: approach().costate("E"), "Unknown state 'E'"),
        (lambda: approach().shadow_price("qouta"), "Did you mean 'quota'"),
        (lambda: simulation().costate("x"), "simulation has no multipliers"),
        (lambda: wreck().arcs("E"), "stopped before its arcs"),
        (lambda: PASSED["dynamic"], "Did you mean 'dynamics'"),
    ],
)
def test_a_bad_request_is_explained(read, message):
    with pytest.raises(oc.ModelError, match=message):
        read()


def test_a_certificate_is_read_by_name():
    assert FAILED["adjoint"].value == 0.25
    assert "adjoint" in FAILED and "other" not in FAILED
    assert [r.passed for r in FAILED] == [True, False]
    assert not wreck().certificate.passed
    assert not oc.Certificate(()).passed


@pytest.mark.parametrize(
    ("parts", "passed"),
    [
        ((PASSED, PASSED, CLOSE), True),
        ((FAILED, PASSED, CLOSE), False),
        ((PASSED, FAILED, CLOSE), False),
        ((PASSED, PASSED, (*CLOSE, Residual("states", math.nan, 1))), False),
        ((PASSED, PASSED, ()), False),
    ],
)
def test_a_crosscheck_passes_only_if_every_part_does(parts, passed):
    assert Crosscheck(approach(), approach(), *parts).passed is passed


def test_the_better_solution_is_verified_and_follows_the_sense():
    low, high = replace(approach(), objective=1.0), replace(approach(), objective=2.0)
    assert Crosscheck(low, high, PASSED, PASSED, CLOSE).better is high
    assert Crosscheck(low, high, PASSED, FAILED, CLOSE).better is low
    assert Crosscheck(low, replace(high, error_estimate=1.0), PASSED, PASSED, CLOSE).better is low
    minima = described(high, sense=-1), described(low, sense=-1)
    assert Crosscheck(*minima, PASSED, PASSED, CLOSE).better.objective == 1
    with pytest.raises(oc.NotConverged, match="Neither"):
        _ = Crosscheck(low, high, FAILED, FAILED, CLOSE).better
