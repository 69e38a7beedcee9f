"""The reproduction of the papers, and the checks that it rests on."""

import json
import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from ocfish.problems.papers import NAMES, tac
from ocfish.problems.papers.claims import corrected, reproduced
from ocfish.problems.papers.food_chain import gershgorin, jury

from ocfish.cli import main


@pytest.mark.slow
def test_every_claim_holds_and_every_paper_is_drawn(tmp_path, capfd):
    assert main(["reproduce", "--out", str(tmp_path), "--json"]) == 0
    report = json.loads(capfd.readouterr().out)
    assert [paper["name"] for paper in report["papers"]] == list(NAMES)
    for paper in report["papers"]:
        assert {"reproduced", "corrected"} <= {claim["verdict"] for claim in paper["claims"]}
        assert all(claim["reason"] for claim in paper["claims"] if claim["verdict"] != "reproduced")
        assert (tmp_path / f"{paper['name']}.png").read_bytes().startswith(b"\x89PNG")
    verdicts = [claim["verdict"] for paper in report["papers"] for claim in paper["claims"]]
    assert verdicts.count("cross-checked") == 4
    assert (tmp_path / "warming-convergence.png").exists()
    assert sorted(report["files"]) == sorted(map(str, tmp_path.iterdir()))


@pytest.mark.slow
def test_a_planted_wrong_reference_fails_the_command(monkeypatch, capfd):
    monkeypatch.setitem(tac._REVENUE, 3, ("119500000", "119537000.00"))
    assert main(["reproduce", "tac"]) == 1
    out, err = capfd.readouterr()
    assert "reference  119537000.00" in out
    assert "1 FAILED" in out
    assert "tac: Figure 3: net revenue" in err


def test_an_unknown_paper(capfd):
    assert main(["reproduce", "delay"]) == 2
    assert "Did you mean 'delays'" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("printed", "computed", "reference", "holds"),
    [
        ("0.28, stable", [0.2805, "stable"], "0.2805, stable", True),
        ("0.29, stable", [0.2805, "stable"], "0.2805, stable", False),
        ("0.28, stable", [0.2806, "stable"], "0.2805, stable", False),
        ("0.28, stable", [0.2805, "unstable"], "0.2805, stable", False),
        ("0.28", [], "0.2805", False),
        ("0.28", [math.nan], "0.2805", False),
        ("0.28", [0.2805], [0.28051], False),
    ],
)
def test_a_claim_is_held_to_the_digits_given(printed, computed, reference, holds):
    assert reproduced("", printed, computed, reference).holds is holds


def test_a_correction_must_differ_from_what_is_printed():
    assert corrected("", "0.3", [0.2], "0.200", "").holds
    assert not corrected("", "0.2", [0.2], "0.200", "").holds


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.floats(0.1, 1.5))
def test_jury_and_gershgorin_against_eigenvalues(seed, size):
    matrix = size * np.random.default_rng(seed).normal(size=(3, 3))
    eigenvalues = np.linalg.eigvals(matrix)
    assume(abs(np.abs(eigenvalues).max() - 1) > 1e-6)
    assert jury(matrix) == (np.abs(eigenvalues).max() < 1)
    assert gershgorin(matrix, eigenvalues)
    assert not gershgorin(matrix, eigenvalues + 100)
