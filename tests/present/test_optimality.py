"""Every view of a verified solution says how far the evidence goes, and no other makes a claim."""

import csv
import json
from dataclasses import replace

import pytest
from results.handmade import FAILED, PASSED, contested, simulation

from ocfish.present.data import crosscheck_data, solution_data
from ocfish.results.crosscheck import Crosscheck
from ocfish.results.records import Residual
from ocfish.results.scan import Columns, Row, Scan

CLAIM = "local: the best of 54 starts, which found 6 optima"
AGREED = (Residual("objective", 0.0, 1e-6),)


@pytest.mark.slow
def test_the_claim_and_the_first_rivals_are_shown(tmp_path):
    contested().report(tmp_path / "report.html")
    for text in (str(contested()), contested()._repr_html_(), (tmp_path / "report.html").read_text("utf-8")):
        assert CLAIM in text and "1,234,000.5; 1,200,000; 900,000 and 2 more" in text


def test_no_evidence_and_no_rivals_leave_one_word():
    text = str(replace(contested(), evidence="", rivals=()))
    assert "Optimality     local\n" in text and "Rival" not in text


def test_evidence_stays_text():
    assert "<b>x" not in replace(contested(), evidence="over the range of <b>x")._repr_html_()


@pytest.mark.parametrize(
    "unsolved",
    [
        replace(contested(), certificate=FAILED),
        replace(contested(), certificate=None),
        replace(contested(), error_estimate=1.0),
        simulation(),
    ],
)
def test_an_attempt_or_a_simulation_claims_nothing(unsolved):
    for text in (str(unsolved), unsolved._repr_html_()):
        assert "Optimality" not in text and "Rival" not in text
    data = solution_data(unsolved)
    assert (data["optimality"], data["evidence"], data["rivals"]) == (None, None, [])


def test_a_crosscheck_shows_the_claim_of_each_verified_solution():
    sweep = replace(contested(), method="sweep", optimality="global", evidence="it is concave", rivals=(5.0,))
    check = Crosscheck(contested(), sweep, PASSED, PASSED, AGREED)
    words = " ".join(str(check).split())
    assert "optimality local global rival optimum 1 1,234,000.5 5 rival optimum 2 1,200,000 -" in words
    for text in (words, check._repr_html_()):
        assert CLAIM in text and "By the sweep, global: it is concave." in text
    failed = replace(check, sweep_certificate=FAILED)
    assert "global" not in str(failed) + failed._repr_html_() + json.dumps(crosscheck_data(failed))


def scanned(name):
    rows = [Row("", {name: 1.0}, contested()), Row("", {name: 2.0}, None, "No.", "infeasible")]
    return Scan("bay", Columns((name,), {}, False, ("x",), ("E",), ()), rows)


def test_the_rows_of_a_scan(tmp_path):
    rows, best = scanned("q"), contested()
    assert [(row.optimality, row.evidence, row.rivals) for row in rows] == [
        ("local", best.evidence, best.rivals),
        (None, None, ()),
    ]
    assert f"Case 1, {CLAIM}." in str(rows) and "1,234,000; 1,200,000; ..." in str(rows)
    rows.to_csv(tmp_path / "rows.csv")
    first, second = csv.DictReader((tmp_path / "rows.csv").read_text().splitlines())
    assert f"{first['optimality']}: {first['evidence']}" == CLAIM
    assert json.loads(first["rivals"]) == list(best.rivals)
    assert second["optimality"] == second["evidence"] == second["rivals"] == ""


def test_a_parameter_keeps_its_column():
    pytest.importorskip("pandas")
    frame = scanned("rivals").to_pandas()
    assert frame["rivals"].tolist() == [1, 2]
    assert (frame["optimality"][1], frame["solution(rivals)"][1]) == ("local", list(contested().rivals))
