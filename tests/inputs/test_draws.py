"""Posterior draws as Stan, R and pandas write them, and limits of size."""

import re
from pathlib import Path

import pytest

import ocfish as oc
from ocfish.inputs import delimited
from ocfish.inputs.cases import read_cases

pytestmark = pytest.mark.filterwarnings("error")
TAC = oc.problems.get("tac")
VALUES = [{"r": 1.31, "K": 950000}, {"r": 1.52, "K": 1040000}]
STAN = (
    "# model = surplus\n#   file = a.json, b.json\nlp__,divergent__,r,K\n{}# Adaptation terminated\n"
    "# Diagonal elements of inverse mass matrix:\n# 0.5, 0.25, 1, 2, 3\n"
    "-6.7,0,1.31,950000\n-6.9,0,1.52,1.04e+06\n# \n#  Elapsed Time: 0.1 seconds (Warm-up)\n#\n"
)
EXTRA = "region,r,sigma,K,q\nnorth,1.31,NA,950000,1\nsouth,1.52,0.2,1040000,2\n"


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        (STAN.format(""), ["", ""]),
        ('"","r","K"\n"1",1.31,950000\n"501",1.52,1040000\n', ["1", "501"]),
        ('"";"r";"K"\n"7";1,31;950000\n"7.1";1,52;1040000\n', ["7", "7.1"]),
        ('"r" "K"\n"1" 1.31 950000\n"501" 1.52 1040000\n', ["1", "501"]),
        ('"r"\t"K"\n"a b"\t1.31\t950000\n"c"\t1.52\t1040000\n', ["a b", "c"]),
        ('"r","K"\n"1",1.31,950000\n"501",1.52,1040000\n', ["1", "501"]),
        ("r K\n1 1.31 950000\n2 1.52 1040000\n", ["1", "2"]),
        (",r,K\n17,1.31,950000\n4,1.52,1040000\n", ["17", "4"]),
        ("Unnamed: 0,r,K\n17,1.31,950000\n4,1.52,1040000\n", ["17", "4"]),
        ("r,K,.chain,.iteration,.draw\n1.31,950000,1,1,1\n1.52,1040000,1,2,2\n", ["", ""]),
        ("# r K\n1.31e+00 9.5e+05\n1.52e+00 1.04e+06\n", ["", ""]),
        ("# r,K\n1.31,950000\n#1.4,1e6\n1.52,1040000\n", ["", ""]),
        ("id,r,K\n#1,1.31,950000\n2,1.52,1040000\n", ["#1", "2"]),
    ],
)
def test_forms(saved, content, labels):
    cases = read_cases(TAC, saved(content))
    assert [case.values for case in cases] == VALUES and [case.label for case in cases] == labels


def test_warm_up_is_no_part_of_the_posterior(saved):
    with pytest.warns(UserWarning, match="2 draws of Stan's warm-up"):
        assert [c.values for c in read_cases(TAC, saved(STAN.format("-90,1,9,9\n-50,0,5,5\n")))] == VALUES


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (EXTRA, {}, "Unknown column 'sigma'.*columns=.*--columns"),
        (EXTRA, {"columns": ["r", "sigma"]}, "Unknown column 'sigma'"),
        (EXTRA, {"columns": ["r", "KK"]}, "Did you mean 'K'"),
        (EXTRA, {"columns": []}, "list of headings"),
        (EXTRA, {"columns": {"r": "K"}}, "list of headings"),
        (EXTRA, {"sheet": "draws"}, "not a workbook"),
        (",r\n0.7,1.31\n0.8,1.52\n", {}, "no name"),
        ("r,K\n1.31,950000\n#NV,1e6\n", {}, "row 3, column 1"),
        ("r K\n1.31 950000\n1.4 1e6\nNA NA\n", {}, "row 4, column 1"),
        ("r K\nNA NA\n1.31 950000\n1.4 1e6\n", {}, "row 2, column 1"),
        ("r,K\n1.31,950000\n-999,1e6\n", {}, "row 3, column 1.*code for a missing value"),
    ],
)
def test_refusals(saved, content, options, message):
    with pytest.raises(oc.ModelError, match=message):
        oc.robust(TAC, saved(content), **options)


def test_a_code_fails_no_more_than_its_own_case_of_a_scan(saved):
    with pytest.warns(UserWarning, match="row 3.*code for a missing value"):
        rows = oc.scan(TAC, saved("x0\n750000\n-999\n"), workers=1)
    assert [row.status for row in rows] == ["solved", "bad input"]


def test_columns_choose_from_any_source(saved):
    chosen = read_cases(TAC, saved(EXTRA), columns=["r", "k"])
    assert [(c.label, c.values) for c in chosen] == list(zip(["north", "south"], VALUES, strict=True))
    listed = [each | {"sigma": 1, "label": "a"} for each in VALUES]
    assert [(c.label, c.values) for c in read_cases(TAC, listed, columns=("r", "K"))][1] == ("a", VALUES[1])
    assert read_cases(TAC, {"r": [1, 2], "sigma": [3, 4]}, columns="r").size == 2
    assert read_cases(TAC, [{"r": 1, "lp__": -6}]).names == ("r",)
    with pytest.raises(oc.ModelError, match="Case 1: Unknown column 'q'"):
        read_cases(TAC, listed, columns=["q"])


@pytest.mark.parametrize("row", ["1,2\n", "1  2\n", '"1","2"\n\n'])
def test_too_many_rows_are_refused_unread(saved, monkeypatch, row):
    parsed, records = [], delimited._records
    monkeypatch.setattr(delimited, "_records", lambda *given: parsed.append(len(given[1])) or records(*given))
    with pytest.raises(oc.ModelError, match="limit of 1,000,000"):
        read_cases(TAC, saved(("r  K\n" if " " in row else "r,K\n") + row * 1_000_001))
    assert max(parsed) < 10_000


@pytest.mark.parametrize(("content", "times"), [("1 ", 300_000), ("\n", 3_000_001)])
def test_endless_lines(saved, content, times):
    with pytest.raises(oc.ModelError, match=r"lines? .*than the limit"):
        read_cases(TAC, saved(content * times))


def test_lines_of_a_label_are_no_table_aligned_with_spaces(saved):
    assert read_cases(TAC, saved("label,r\n" + '"a\n1 2\n3 4\n5 6\nb",1.5\n' * 100)).size == 100


def test_the_limit_counts_cases_and_not_lines(saved, monkeypatch):
    path = saved('Title\nlabel,r\n"two\nlines",1\n\n,\n# remark\n#2,2\n')
    assert read_cases(TAC, path, most=2).size == 2
    with pytest.raises(oc.ModelError, match="limit of 1"):
        read_cases(TAC, path, most=1)
    monkeypatch.setattr("ocfish.inputs.table._MAX_CELLS", 20)
    with pytest.raises(oc.ModelError, match="more cells than the limit"):
        read_cases(TAC, saved("r" + "," * 10 + "\n1\n2\n"))


def test_the_page_runs(tmp_path, monkeypatch):
    page, names = (Path(__file__).parents[2] / "docs" / "tables.md").read_text(encoding="utf-8"), {}
    monkeypatch.chdir(tmp_path)
    with pytest.warns(UserWarning, match="left out, in row 3"):
        exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert [row.values for row in names["rows"] if row.solution] == VALUES
