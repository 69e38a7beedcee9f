"""The benchmark catches regressions and wrong answers, and lets rounding pass."""

import json
from dataclasses import replace
from functools import cache, partial

import pytest

from benchmarks import baseline
from benchmarks.command import main
from benchmarks.isolated import Run, solve_alone
from benchmarks.known import ENDLESS, KNOWN
from benchmarks.parts import accuracy

solved = cache(solve_alone)


@pytest.fixture
def bench(tmp_path, monkeypatch):
    """The command on `clark` alone, with a fresh baseline."""
    monkeypatch.setattr(accuracy, "QUICK", ("clark",))
    monkeypatch.setattr(accuracy, "solve_alone", solved)

    def command(*more):
        return main(
            ["accuracy", "--quick", f"--out={tmp_path}", f"--baseline={tmp_path / 'old.json'}", *more]
        )

    assert command("--rewrite-baseline") == 0
    return command


def plant(monkeypatch, change):
    monkeypatch.setattr(accuracy, "solve_alone", lambda *args, **more: change(solved(*args, **more)))


def work(run, **factors):
    counts = {name: round(factor * getattr(run.stats, name)) for name, factor in factors.items()}
    return replace(run, stats=replace(run.stats, **counts))


def error(run, size):
    return replace(run, objective=KNOWN["clark"].objective * (1 + size))


@pytest.mark.slow
def test_an_unchanged_solver_passes_and_leaves_json(bench, tmp_path):
    assert bench() == 0
    rows = json.loads((tmp_path / "results.json").read_text())["parts"]["accuracy"]["records"]
    assert [(row["Method"], row["Certificate"]) for row in rows] == [
        ("direct", "passed"),
        ("sweep", "passed"),
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (partial(work, iterations=3), "iterations rose"),
        (partial(work, nodes=3), "nodes rose"),
        (partial(error, size=9e-9), "error rose"),
        (partial(error, size=1e-6), "marked as solved, but is out by 1.0e-06"),
        (lambda run: Run(raised="NotConverged", message="It stalled."), "is not solved. It stalled."),
    ],
)
def test_a_planted_regression_is_caught(bench, monkeypatch, capsys, change, complaint):
    plant(monkeypatch, change)
    assert bench() == 1
    assert complaint in capsys.readouterr().out


def test_rounding_and_a_slow_machine_are_no_regression(bench, monkeypatch):
    plant(monkeypatch, lambda run: replace(error(work(run, iterations=1.2, nodes=1.2), 5e-10), seconds=1e3))
    assert bench() == 0


def test_a_wrong_answer_never_becomes_the_baseline(bench, monkeypatch, tmp_path):
    before = (tmp_path / "old.json").read_text()
    plant(monkeypatch, partial(error, size=1e-6))
    assert bench("--rewrite-baseline") == 1
    assert (tmp_path / "old.json").read_text() == before


def test_a_missing_baseline_fails(bench, tmp_path):
    (tmp_path / "old.json").unlink()
    assert bench() == 1


def test_the_stored_baseline_covers_every_known_answer():
    expected = {f"{name} by {method}" for name in KNOWN | ENDLESS for method in ("direct", "sweep")}
    assert set(baseline.read(accuracy.Options.baseline)) == expected


def test_the_closed_form_of_brock_mirman_matches_the_independent_reference():
    assert ENDLESS["brock-mirman"].objective == pytest.approx(-27.028750375, abs=1e-9)
