"""What a person reads, and what a spreadsheet reads."""

import csv
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from results.handmade import FAILED, PASSED, approach, described, named, pulses, simulation, wreck

from ocfish import Arc
from ocfish.present.text import number
from ocfish.results.crosscheck import Crosscheck
from ocfish.results.records import Residual


def words(result):
    return " ".join(str(result).split())


def test_summary_of_a_solution():
    assert str(approach()).splitlines() == [
        "approach: solved by the direct method",
        "",
        "Objective      1,234,567.891, maximised (estimated relative error 3.0e-09)",
        "Horizon        10; discount rate 0.1",
        "Certificate    passed all 2 checks",
        "Optimality     stationary",
        "Shadow prices  quota: 2.5",
        "Final state    x = 400,000 t",
        "",
        "Control E is",
        "  at its lower bound of 0 trips until t = 1,",
        "  then singular, at 300 trips, with x at 500,000 t, until t = 9,",
        "  then at its upper bound of 800 trips to the end.",
    ]


@pytest.mark.parametrize(
    ("solution", "expected"),
    [
        (replace(approach(), certificate=FAILED), "FAILED: adjoint (2.5e-01, allowed 1.0e-04)"),
        (replace(approach(), certificate=None), "NOT VERIFIED"),
        (replace(approach(), error_estimate=0.1), "above the tolerance of 1e-06"),
        (replace(approach(), error_estimate=math.nan), "error unknown"),
        (wreck(), "Control E is not finite everywhere"),
        (simulation(), "a simulation, not optimised"),
    ],
    ids=["failed", "unchecked", "inaccurate", "no estimate", "blown up", "simulation"],
)
def test_nothing_doubtful_reads_as_solved(solution, expected):
    assert expected in words(solution)
    assert "solved" not in words(solution) and "maximised" not in words(solution)


def test_infinite_horizon_claims_nothing_beyond_what_was_computed():
    text = words(replace(described(approach(), shortest=math.inf, longest=math.inf), tail=12.5))
    assert "infinite, computed to t = 10; 12.5 of the objective comes later" in text
    assert text.endswith("800 trips as far as computed.")
    assert "Final" not in text


def test_infinite_horizon_that_has_come_to_rest():
    text = words(replace(described(approach(), shortest=math.inf, longest=math.inf), settled=True))
    assert "At rest x = 400,000 t" in text
    assert text.endswith("800 trips for ever.")


def test_free_final_time():
    assert "Horizon 10, chosen between 2 and 30;" in words(described(approach(), shortest=2, longest=30))


def test_a_state_that_moves_is_not_said_to_rest():
    text = words(replace(approach(), structure=((Arc("boundary", 0, 2), Arc("interior", 2, 10)),)))
    assert "held by a constraint, rising from 0 to 300 trips, until t = 2," in text
    assert "with x" not in text


def test_a_bound_that_binds_has_its_price_shown():
    best = approach()
    best.duals.paths[0] = -0.75
    assert "quota: 2.5, bounds on x: -0.75" in words(best)


def test_many_arcs_and_states_are_abridged():
    text = words(pulses(steps=100, states=50))
    assert "until step 5, then 93 more arcs until step 98, then at its lower bound of 0 until step 99" in text
    assert "n5 = 606 fish and 44 more" in text
    assert len(text) < 800


def test_certificate_sets_each_residual_beside_its_threshold():
    assert words(FAILED) == (
        "Certificate: FAILED 1 of 2 checks Check error allowed dynamics 2.0e-09 1.0e-06 ok "
        "adjoint 2.5e-01 1.0e-04 FAILED Note: A remark."
    )


def test_crosscheck_says_what_failed():
    sweep = replace(approach(), objective=1.2e6, method="sweep")
    text = words(Crosscheck(approach(), sweep, PASSED, FAILED, (Residual("states", 0.5, 1e-3),), ("Why.",)))
    assert "FAILED. The sweep solution is not verified. The methods differ in: states." in text
    assert "objective 1,234,567.891 1,200,000" in text
    assert "adjoint 0 2.5e-01 1.0e-04 FAILED sweep" in text
    assert text.endswith("states 5.0e-01 1.0e-03 FAILED Note: Why. Note: A remark.")


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(-1e300, 1e300) | st.floats(-1e7, 1e7))
def test_a_printed_number_keeps_six_digits(value):
    assert float(number(value).replace(",", "")) == pytest.approx(value, rel=5.1e-6, abs=0)


def read(solution, path):
    solution.to_csv(path)
    with path.open(encoding="utf-8-sig", newline="") as stream:
        header, *rows = csv.reader(stream)
    return header, np.array(rows, dtype=float)


def test_csv_holds_every_series_exactly(tmp_path):
    best = approach()
    header, rows = read(best, tmp_path / "a.csv")
    assert header == ["t", "x", "E", "catch", "costate(x)", "switching(E)"]
    expected = [best.t, best["x"], best["E"], best["catch"], best.costate("x"), best.switching("E")]
    np.testing.assert_array_equal(rows.T, expected)
    assert read(simulation(), tmp_path / "a.csv")[0] == ["t", "x", "E", "catch"]


@pytest.mark.parametrize("name", ["=1+1", "+x", "-x", "@x", "\t=x"])
def test_a_name_is_never_a_formula(name, tmp_path):
    header, _ = read(named(name, 'a,"b"\nm²'), tmp_path / "a.csv")
    assert header[1:3] == [f"'{name}", 'a,"b"\nm²']
