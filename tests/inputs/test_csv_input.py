"""Files as people save them read the same as clean ones, or are refused with row and column."""

import csv
import io
import pickle
import re

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import ocfish as oc
from ocfish.inputs.cases import read_cases

TAC = oc.problems.get("tac")
CLEAN = "r,K\n1.42,1000000\n0.9,800000.5\n"
VALUES = [{"r": 1.42, "K": 1e6}, {"r": 0.9, "K": 800000.5}]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        "r;K\r\n1,42;1000000\r\n0,9;800000,5\r\n",
        "sep=;\nr;K\n1,42;1.000.000\n0,9;800.000,5\n",
        'r,K\n142%,"1,000,000"\n9e-1,"800,000.5"\n',
        "r;K\n1,42;1\u202f000\u202f000\n0,9;800\xa0000,5\n",
        "Version,2\nDraws of r, K\n\n" + CLEAN,
        ' R , "k" ,,\n,,,\n 1.42 , 1e6 ,,\n\n0.9,800000.5\n\n',
        ",r,K\n0,1.42,1e6\n1,0.9,800000.5\n",
        "```\n" + CLEAN + "# from the survey\n```\n",
    ],
)
def test_forms_of_one_table(saved, content):
    assert [case.values for case in read_cases(TAC, saved(content))] == VALUES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('r,B\n1.4,"355,000"\n', r"row 2, column 2 \('B'\): '355,000' is ambiguous"),
        ("r;B\n1,4;355.000\n", r"row 2, column 2 \('B'\).*ambiguous"),
        ("B\n355,000\n", "row 2, column 1.*ambiguous"),
        ("r,B\n1.4,355,000\n", "row 2, column 3: the row has more cells"),
        ("Title\n\nr,B\n1.4,3e5\n1.5,\n", r"row 5, column 2 \('B'\): the cell is empty"),
        ("r,B\nNA,NA\n1.4,3e5\n", "row 2, column 1.*missing value"),
        ('B\n3e5\n""\n4e5\n', "row 3, column 1.*missing value"),
        ("r,B\n1.4,355 kt\n", "row 2, column 2.*not a number"),
        ("r,B\n1.4,1_000\n", "row 2, column 2.*not a number"),
        ("r,Emax\n1.4,3e5\n", "row 1, column 2.*Unknown column 'Emax'. Did you mean 'E_max'"),
        ("r,quota\n1.4,355 t\n", "row 1, column 2.*Unknown column"),
        ("r,R\n1.4,1.5\n", "row 1, column 2.*sets 'r' already"),
        ("r,\n1.4,7\n", "row 1, column 2.*no name"),
        ("1.4,3e5\n", "no header"),
        ("discount,0.1\nr,B\n1.4,3e5\n", "row 1, column 1.*above the header"),
        ('r,label\n1.4,"open\n1.5,b\n', "quote"),
        ("name,r\na,1\nTotal,1\n", "row 3: 'Total' is no case"),
        ("r,B\n", "no rows"),
        ("", "no rows"),
        (b"PK\x03\x04", "workbook"),
        (CLEAN.encode("utf-16")[:-1], "Cannot read"),
    ],
)
def test_faults_are_located(saved, content, message):
    with pytest.raises(oc.ModelError, match=message) as caught:
        read_cases(TAC, saved(content))
    assert "input.csv" in str(caught.value)


def test_options_settle_doubts(saved):
    path = saved("r;B\n1.425;355.000\n")
    assert read_cases(TAC, path, decimal=",")[0].values == {"r": 1425, "B": 355000}
    assert read_cases(TAC, path, decimal=".")[0].values == {"r": 1.425, "B": 355}
    with pytest.warns(UserWarning, match="cp1252"):
        assert read_cases(TAC, saved("Scénario;r\nCôte;1,4\n".encode("cp1252")))[0].label == "Côte"
        mixed = saved("name,r\rCôte,1\r".encode() + "Côte,2\r".encode("cp1252"))
        assert [case.label for case in read_cases(TAC, mixed)] == ["Côte", "Côte"]
    assert read_cases(TAC, saved("name,r\nЯзь,1\n".encode("cp1251")), encoding="cp1251")[0].label == "Язь"


def test_letter_case_must_leave_one_choice(saved):
    problem = oc.Problem("two", horizon=1)
    problem.parameters(Ab=1, aB=2)
    assert read_cases(problem, saved("aB\n3\n"))[0].values == {"aB": 3}
    with pytest.raises(oc.ModelError, match="Ab or aB"):
        read_cases(problem, saved("ab\n3\n"))


def test_grids_and_lists():
    grid = read_cases(TAC, {"r": [1, 2], "B": [3, 4], "horizon": 5})
    assert [tuple(case.values.values()) for case in grid] == [(1, 3, 5), (1, 4, 5), (2, 3, 5), (2, 4, 5)]
    with pytest.raises(oc.ModelError, match=r"Case 2 \(low\).*outside its bounds"):
        read_cases(TAC, [{"r": 1}, {"label": "low", "x0": -1}])
    with pytest.raises(oc.ModelError, match="limit"):
        read_cases(TAC, dict.fromkeys(("r", "K", "q"), range(1000)))


@pytest.mark.slow
@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    rows=st.lists(
        st.tuples(st.text("ab ,;\"'=<$é", max_size=6), st.floats(-1e9, 1e9), st.integers(0, 10**5)),
        min_size=1,
        max_size=4,
    ),
    form=st.sampled_from([",.", ";,", ";.", "\t,", "\t.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
@example(rows=[("", -999999999.0, 0)], form=",.", encoding="utf-8")
@example(rows=[("", 0.5, 99_999), ("", 0.5, 1000)], form=";,", encoding="utf-8")
def test_a_number_is_read_exactly_or_called_ambiguous(tmp_path_factory, rows, form, encoding):
    """The one other outcome is that a run of nines, or the end of an integer type, is called a code."""
    path, text = tmp_path_factory.getbasetemp() / "drawn.csv", io.StringIO()
    cells = [(label, *(repr(v).replace(".", form[1]) for v in (r, B / 1000))) for label, r, B in rows]
    csv.writer(text, delimiter=form[0]).writerows([("label", "r", "B"), *cells])
    path.write_bytes(text.getvalue().encode(encoding))
    try:
        try:
            cases = read_cases(TAC, path)
        except oc.ModelError as error:
            if "ambiguous" not in str(error):
                raise
            assert form != ",."
            cases = read_cases(TAC, path, decimal=form[1])
    except oc.ModelError as error:
        code = re.search(r"(\S+) looks like a code for a missing value", str(error))
        assert code and any(code[1] in row[1:] for row in cells), error
        value = float(code[1].replace(",", "."))
        shown = f"{value:.0f}" if value.is_integer() else f"{value:.7g}"
        assert set(shown) <= set("-9.") or value in (-32768, -32767, 32767)
        return
    assert [case.values for case in cases] == [{"r": r, "B": B / 1000} for _, r, B in rows]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("year,temp\n2025,20.5\n2026,21\n", {"origin": 2025}),
        ("Projection 2024\n\nJahr;Temp\n2025;20,5\n2026;21\n", {"origin": 2025, "horizon": 1}),
        ("0;20,5\n1;21\n", {"horizon": 2, "kind": "step"}),
        (",temp\n0,20.5\n1,21\n", {}),
        (",Jahr,temp\n0,2025,20.5\n1,2026,21\n", {"column": "temp", "origin": 2025}),
        ("temp,Year,price,source\n20.5,0,NA,a\n21,1,,b\n", {"column": "TEMP"}),
    ],
)
def test_forms_of_one_series(saved, content, options):
    times, values = oc.read_series(saved(content), **options)
    assert (times.tolist(), values.tolist()) == ([0, 1], [20.5, 21])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("year,T\n2025,1\n2026,2\n", {}, "row 2, column 1.*does not cover.*origin=2025"),
        ("year,T\n2025,1\n2026,2\n", {"origin": 2025, "horizon": 2}, "row 3, column 1.*2025 to 2027"),
        ("t,v\n0,1\n2,2\n2,3\n", {}, "row 4, column 1.*must increase"),
        ("t,v\n0,1\n1,inf\n", {}, "row 3, column 2"),
        ("t,v\n0,NA\n1,2\n", {}, "row 2, column 2.*missing"),
        ("t,a,b\n0,1,2\n1,2,3\n", {}, "several columns"),
        ("t,price\n0,1\n1,2\n", {"column": "prise"}, "Did you mean 'price'"),
        ("month,a,b\nJan,0,1\nFeb,1,2\n", {"column": "b"}, "row 2, column 1.*not a number"),
        ("date,v\n2025-01-01,1\n2026-01-01,2\n", {}, "row 2, column 1.*origin=2025"),
    ],
)
def test_faults_of_a_series(saved, content, options, message):
    with pytest.raises(oc.ModelError, match=message):
        oc.read_series(saved(content), **options)


def warmed(times, values):
    problem = oc.schaefer(1, 1, 1, 1, 0.1, horizon=3)
    problem.series("T", times, values)
    return problem


@pytest.mark.parametrize(
    "passed_on",
    [lambda p: p, lambda p: pickle.loads(pickle.dumps(p)), lambda p: oc.robust(p, [{"r": 1}, {"r": 2}])],
    ids=["as built", "pickled", "robust"],
)
def test_a_short_series_names_its_file_when_solved(saved, passed_on):
    path = saved("Projection\n\nT,year\n20,2025\n21,2026\n22,2027\n")
    with pytest.raises(oc.ModelError, match=r"0 to 2, .* ends at 2027 in .*input\.csv, row 6, column 2\."):
        oc.solve(passed_on(warmed(*oc.read_series(path, origin=2025))))


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (lambda t, v: (t.tolist(), v), r"ends at row 3\. Add later"),
        (lambda t, v: (t[:2], v[:2]), r"ends at row 2\. Add later"),
        (lambda t, v: (t + 1, v), r"starts at row 1\. Add earlier"),
    ],
)
def test_other_times_name_their_own_row(saved, changed, message):
    data = oc.read_series(saved("t,T\n0,20\n1,21\n2,22\n"))
    with pytest.raises(oc.ModelError, match=message):
        oc.solve(warmed(*changed(*data)))


def test_times_from_a_file_reduce_to_plain_numbers(saved):
    times, _ = oc.read_series(saved("t,T\n0,20\n2,22\n"))
    assert isinstance(times.max(), float) and times.max() == 2
