"""Verdicts, exit status and the tables in the docs."""

import json
import math

import pytest

from benchmarks import command
from benchmarks.parts import PARTS, startup
from benchmarks.report import Report, Target, fill
from benchmarks.timing import least


@pytest.mark.parametrize(
    ("value", "at_least", "verdict"),
    [
        (2, False, "met"),
        (4, False, "missed"),
        (4, True, "met"),
        (2, True, "missed"),
        (math.nan, True, "missed"),
        (math.nan, False, "missed"),
    ],
)
def test_verdicts(value, at_least, verdict):
    assert Target("ratio", value, 3, at_least).row()["Verdict"] == verdict


def test_contestants_take_turns_and_the_first_round_does_not_count():
    clock = iter([0, 0, 5, 8, 6, 7])
    assert least([clock.__next__, clock.__next__], 2) == [5, 7]


def test_a_missed_target_fails_only_a_strict_run(monkeypatch, tmp_path):
    monkeypatch.setattr(startup, "run", lambda options: Report(targets=[Target("ratio", math.nan, 2)]))
    assert command.main(["startup", f"--out={tmp_path}"]) == 0
    assert command.main(["startup", f"--out={tmp_path}", "--strict"]) == 1
    [target] = json.loads((tmp_path / "results.json").read_text())["parts"]["startup"]["targets"]
    assert (target["value"], target["met"]) == (None, False)


def test_a_run_replaces_its_own_tables_and_nothing_else(monkeypatch, tmp_path):
    page = tmp_path / "page.md"
    others = "Prose.\n<!-- peers -->kept<!-- /peers -->\n<!-- machine -->"
    page.write_text(f"{others}<!-- /machine -->\n<!-- startup -->stale<!-- /startup -->\nMore.")
    monkeypatch.setattr(command, "PAGE", page)
    monkeypatch.setattr(startup, "run", lambda options: Report([{"Figure": 1.2345}]))
    command.main(["startup", f"--out={tmp_path}", "--docs"])
    assert page.read_text().startswith(others)
    assert page.read_text().endswith("-->\n\n| Figure |\n| ------ |\n| 1.23   |\n\n<!-- /startup -->\nMore.")


def test_the_page_has_a_place_for_every_part():
    page = command.PAGE.read_text(encoding="utf-8")
    for name in (*PARTS, "machine"):
        assert "new table" in fill(page, name, "new table")
    with pytest.raises(ValueError, match="no place for 'other'"):
        fill(page, "other", "")


@pytest.mark.parametrize(
    "arguments",
    [
        "acuracy",
        "--quick --docs",
        "--python yapss=none",
        "--count 0",
        "--jobs 0",
        "--kind=x",
        "pitfalls --kind=ages",
        "fisheries --kind=ages --docs",
    ],
)
def test_bad_input(arguments):
    with pytest.raises(SystemExit, match="2"):
        command.main(arguments.split())
