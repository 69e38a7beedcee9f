"""The judge of the peers, and a race with those that need no environment of their own."""

import math
from dataclasses import replace

import pytest

from benchmarks.known import KNOWN
from benchmarks.parts import peers
from benchmarks.peers import contestant, with_ocfish
from benchmarks.peers.cases import CASES, held
from benchmarks.peers.judge import true_error
from benchmarks.peers.search import recorded
from benchmarks.report import Options

CLARK = [0, 351328.3039 / 8e5, 1]


def test_the_judge_accepts_the_closed_form_and_no_less():
    assert true_error(CASES["clark"], held([0, 0.9282439, 9.1888534, 10], CLARK)) < 1e-11
    assert true_error(CASES["clark"], held([0, 0.9, 9.2, 10], CLARK)) > 1e-6
    assert true_error(CASES["clark"], held([0, 0.9282439, 9.1888534], CLARK[:2])) == math.inf


def test_the_judge_holds_a_control_to_its_bounds():
    assert true_error(CASES["clark"], held([0, 0.9282439, 9.1888534, 10], [-1, CLARK[1], 2])) < 1e-11


def test_the_judge_counts_a_missed_quota():
    pieces = with_ocfish.solve(CASES["tac"], {"tol": 1e-8})[1]()
    assert true_error(replace(CASES["tac"], quota=0.355 / 1.01), pieces) == pytest.approx(0.01, rel=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_the_peers_get_the_problem_of_the_catalogue(name):
    case = CASES[name]
    assert case.optimum * case.money == pytest.approx(KNOWN[name].objective, rel=1e-13)
    assert true_error(case, with_ocfish.solve(case, {"tol": 1e-8})[1]()) <= 1e-8
    assert all(recorded()[peer].keys() == CASES.keys() for peer in contestant.PEERS)


@pytest.mark.slow
def test_absent_peers_are_skipped_and_the_rest_race(monkeypatch, tmp_path):
    monkeypatch.setattr(contestant, "_HOME", tmp_path)
    report = peers.run(Options(quick=True))
    assert {note.partition(":")[0] for note in report.notes if "skipped" in note} == {
        "yapss",
        "rockit",
        "gekko",
    }
    assert {row["Peer"] for row in report.rows} == {"opti"}
    assert all(row["Its error"] <= float(row["Accuracy"]) for row in report.rows)
    assert not report.failures
