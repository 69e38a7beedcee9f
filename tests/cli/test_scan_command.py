"""`ocfish scan` streams its rows, and resumes only a file that belongs to the same scan."""

import csv
import json
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import pytest

import ocfish as oc
from ocfish.cli import main
from ocfish.cli.outcome import Folder
from ocfish.limits import listener
from ocfish.study import job

MODEL = """
import ocfish as oc
problem = oc.Problem("own", horizon=1)
x, u = problem.state("x", initial=problem.parameter("x0", 1)), problem.control("u")
problem.parameter("spare", 1)
problem.dynamics(x=u)
problem.minimize(x**2 + 1.00000001 * u**2)
"""
CASES = 'name,x0\né,1\n"=two\nlines",2\nc,3\n'
COMMAND = ["scan", "model.py", "cases.csv", "--out", "out"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Folder, "figure", lambda *_: None)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "cases.csv").write_text(CASES, encoding="utf-8")
    return lambda *words: (main([*words, "--json"]), json.loads(capsys.readouterr().out))


@pytest.mark.slow
def test_any_cut_resumes_to_the_same_file(run, tmp_path):
    assert run(*COMMAND)[0] == 0
    whole = (table := tmp_path / "out" / "scan.csv").read_bytes()
    rows = list(csv.DictReader(whole.decode("utf-8-sig").splitlines()))
    assert [row["label"] for row in rows] == ["é", "'=two lines", "c"]
    for cut in (0, 2, 20, whole.index(b"\xa9"), len(whole) - 30, len(whole) - 1, len(whole)):
        table.write_bytes(whole[:cut])
        assert run(*COMMAND)[1]["resumed"] == max(whole[:cut].count(b"\n") - 1, 0)
        assert table.read_bytes() == whole
    (tmp_path / "cases.csv").write_text(CASES + "d,4\n", encoding="utf-8")
    assert run(*COMMAND)[1]["resumed"] == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "old", "new", "options"),
    [
        ("model.py", b"1.00000001", b"1.00000002", []),
        ("cases.csv", b"c,3", b"c,4", []),
        ("cases.csv", b"c,3", b"", []),
        ("out/scan.csv", b",3.0,", b",4.0,", []),
        ("out/scan.csv", b"objective", b"profit", []),
        ("model.py", b"", b"", ["--tol", "1e-5"]),
        ("model.py", b"", b"", ["--search", "local"]),
        ("model.py", b"", b"", ["--set", "spare=2"]),
    ],
)
def test_a_change_is_never_mixed_in(run, tmp_path, file, old, new, options):
    run(*COMMAND)
    (tmp_path / file).write_bytes((tmp_path / file).read_bytes().replace(old, new))
    before = (tmp_path / "out/scan.csv").read_bytes()
    status, data = run(*COMMAND, *options)
    assert status == 2 and "--restart" in data["error"]
    assert (tmp_path / "out/scan.csv").read_bytes() == before
    assert run(*COMMAND, *options, "--restart")[1]["resumed"] == 0


@pytest.mark.slow
def test_a_killed_scan_resumes(run, tmp_path):
    words, table = ["scan", "model.py", "--grid", "x0=1:2:80", "--out", "out"], tmp_path / "out/scan.csv"
    with subprocess.Popen([sys.executable, "-m", "ocfish", *words, "--workers", "1"]) as process:
        while process.poll() is None and not (table.exists() and table.read_bytes().count(b"\n") > 3):
            time.sleep(0.002)
        process.kill()
    status, data = run(*words)
    assert status == 0 and data["resumed"] >= 3
    resumed = table.read_bytes()
    run(*words, "--restart")
    assert table.read_bytes() == resumed


def test_a_failed_case_sets_the_exit_status_and_shows_in_the_bar(run):
    lines = []
    token = listener.set(lines.append)
    status, data = run("scan", "tac", "--grid", "x0=-1,750000")
    listener.reset(token)
    assert (status, [row["status"] for row in data["rows"]]) == (1, ["bad input", "solved"])
    assert lines[0].startswith("[############------------] 1/2 cases, 1 failed")


@pytest.mark.parametrize(
    "words",
    [
        [],
        ["absent.csv"],
        ["cases.csv", "--grid", "x0=1,2"],
        ["cases.csv", "--set", "x0=1"],
        ["cases.csv", "--workers", "0"],
        ["--grid", "x0=1:2"],
        ["--grid", "x0=1:2:2.5"],
        ["--grid", "x0=355,000"],
        ["--grid", "y=1,2"],
    ],
)
def test_bad_input(run, words):
    assert run("scan", "model.py", *words)[0] == 2


def test_a_file_of_the_earlier_layout_is_never_lost(run, tmp_path):
    old, table = Path(__file__).with_name("scan-0.1.0.csv").read_bytes(), tmp_path / "out/scan.csv"
    table.parent.mkdir()
    table.write_bytes(old)
    table.with_name("scan-1.csv").write_text("mine")
    status, data = run(*COMMAND)
    assert status == 2 and "earlier version" in data["error"] and "scan-2.csv" in data["error"]
    assert table.read_bytes() == old and len(list(table.parent.iterdir())) == 2

    status, data = run(*COMMAND, "--restart")
    assert (status, data["resumed"]) == (0, 0) and "scan-2.csv" in data["notes"][0]
    assert table.with_name("scan-2.csv").read_bytes() == old
    assert table.with_name("scan-1.csv").read_text() == "mine"
    before, after = (list(csv.reader(b.decode("utf-8-sig").splitlines())) for b in (old, table.read_bytes()))
    assert after[0] == [*before[0][:-1], "optimality", "evidence", "rivals", "check"]
    assert [float(row[4]) for row in after[1:]] == pytest.approx([float(row[4]) for row in before[1:]])


def test_resumed_rows_keep_their_evidence(run, tmp_path, monkeypatch):
    claims = {"optimality": "local", "evidence": 'the best of 9, "so far"', "rivals": (7.5, 8.0)}
    monkeypatch.setattr(job, "solve", lambda problem, **_: replace(oc.solve(problem), **claims))
    assert run(*COMMAND[:3])[1]["rows"][0]["rivals"] == [7.5, 8]
    run(*COMMAND)
    first = (tmp_path / "out/scan.txt").read_text(encoding="utf-8")
    assert "7.5; 8" in first and 'local: the best of 9, "so far"' in first
    assert run(*COMMAND)[1]["resumed"] == 3
    assert (tmp_path / "out/scan.txt").read_text(encoding="utf-8").startswith(first)
