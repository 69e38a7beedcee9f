"""A workbook is read wherever a CSV file is, and its size is judged after unpacking."""

import csv
import datetime
import json
import struct
import zipfile
from pathlib import Path

import openpyxl
import pytest

import ocfish as oc
from ocfish.cli import main
from ocfish.inputs import workbook
from ocfish.inputs.cases import read_cases

TAC = oc.problems.get("tac")
DRAWS = [["r", "B", "sigma"], [1.425, 355000, 0.1], [1.3, 300000, 0.2]]
SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture
def book(tmp_path):
    def save(**sheets):
        made = openpyxl.Workbook()
        made.remove(made.active)
        for name, rows in sheets.items():
            sheet = made.create_sheet(name)
            sheet.sheet_state = "hidden" if name == "hidden" else "visible"
            for row in rows:
                sheet.append(row)
        made.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def edited(path, old, new, part=SHEET):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts[part]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content.replace(old, new) if name == part else content)
    return path


@pytest.mark.slow
def test_every_reader_takes_a_sheet(book, capsys):
    cod = Path(__file__).parents[2] / "docs" / "cod.csv"
    series = [["date", "v"], [datetime.date(2020, 1, 1), 1.425], [datetime.datetime(2020, 2, 1, 12), 2]]
    path = book(notes=[["Read me"]], draws=DRAWS, sst=series, cod=csv.reader(cod.read_text().splitlines()))
    options = {"sheet": "draws", "columns": ["r"]}
    times, values = oc.read_series(path, origin=2020, sheet="SST")
    assert (times.tolist(), values.tolist()) == ([0, 31 / 366], [1.425, 2])
    assert [row.values for row in oc.scan(TAC, path, workers=1, **options)] == [{"r": 1.425}, {"r": 1.3}]
    problem = oc.schaefer(1, 1, 1, 1, 0.1, horizon=1)
    assert oc.robust(problem, path, **options).name.endswith("2 draws")
    assert len(oc.robustness(problem, path, **options).nominal.broken) == 2
    ages = [
        oc.age_structured(*given, alpha=1, beta=1, sheet=name)
        for *given, name in ((path, "cod"), (cod, None))
    ]
    assert ages[0].values == ages[1].values
    assert main(["scan", "tac", str(path), "--sheet", "draws", "--columns", "r, B", "--json"]) == 0
    assert [(row["r"], row["B"]) for row in json.loads(capsys.readouterr().out)["rows"]][1] == (1.3, 300000)


def test_the_choice_of_a_sheet(book):
    assert read_cases(TAC, book(empty=[], hidden=DRAWS, shown=[["r"], [2]]))[0].values == {"r": 2}
    path = book(first=DRAWS, second=DRAWS)
    for sheet, message in (
        (None, "'first', 'second'.*sheet="),
        ("secnd", "mean 'second'"),
        (0, "by its name"),
    ):
        with pytest.raises(oc.ModelError, match=message):
            read_cases(TAC, path, sheet=sheet)


def test_a_stored_number_has_no_decimal_mark(book):
    path = book(a=[["Draws"], [], [None, "r", "K"], [None, 1.425, "800000,5"]])
    for decimal in (None, ","):
        assert read_cases(TAC, path, decimal=decimal)[0].values == {"r": 1.425, "K": 800000.5}


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("=A2*2", "formula '=A2\\*2' has no saved value"),
        ("#DIV/0!", "not a number"),
        (True, "not a number"),
        (datetime.date(2020, 1, 4), "not a number"),
        ("355,000", "ambiguous"),
    ],
)
def test_faults_name_the_sheet_and_the_cell(book, cell, message):
    with pytest.raises(oc.ModelError, match=f"sheet 'a', row 3, column 1.*{message}"):
        read_cases(TAC, book(a=[["B"], [3e5], [cell]]))


def test_formulas_give_their_saved_values(book):
    def saved_as(value):
        path = book(a=[["r"], ["=1+1"]])
        with zipfile.ZipFile(path) as archive:
            empty = b"<v />" if b"<v />" in archive.read(SHEET) else b"<v></v>"
        return edited(path, empty, b"<v>%d</v>" % value)

    assert read_cases(TAC, saved_as(2))[0].values == {"r": 2}
    with pytest.raises(oc.ModelError, match="no saved value"):
        read_cases(TAC, saved_as(0))
    calculated = edited(saved_as(0), b'fullCalcOnLoad="1"', b"", "xl/workbook.xml")
    assert read_cases(TAC, calculated)[0].values == {"r": 0}


def test_a_wrong_stated_size_loses_no_rows(book):
    assert read_cases(TAC, edited(book(a=DRAWS), b'"A1:C3"', b'"A1:A2"'), columns=["B"]).size == 2


@pytest.mark.slow
def test_limits_hold_after_unpacking(book, monkeypatch):
    with pytest.raises(oc.ModelError, match="more rows than the limit of 1"):
        read_cases(TAC, book(a=DRAWS), most=1)
    with pytest.raises(oc.ModelError, match="spans more cells"):
        read_cases(TAC, book(a=[["r"], *[{1: 1, 16_000: 1}] * 200]))
    entities = b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet'
    with pytest.raises(oc.ModelError, match="entities"):
        read_cases(TAC, edited(book(a=DRAWS), b"<worksheet", entities))
    monkeypatch.setattr(workbook, "MAX_UNPACKED", 100_000)
    path = edited(book(a=DRAWS), b"<sheetData>", b"<sheetData>" + b" " * 100_000)
    with pytest.raises(oc.ModelError, match="unpacks to more than the limit"):
        read_cases(TAC, path)
    with zipfile.ZipFile(path) as archive:
        size = struct.pack("<I", archive.getinfo(SHEET).file_size)
    path.write_bytes(path.read_bytes().replace(size, struct.pack("<I", 100)))
    with pytest.raises(oc.ModelError, match=r"not an \.xlsx workbook"):
        read_cases(TAC, path)


def test_other_kinds_of_file(book, saved):
    for content in (book(a=DRAWS).read_bytes()[:-40], b"\xd0\xcf\x11\xe0"):
        with pytest.raises(oc.ModelError, match=r"Save the sheet as \.xlsx or CSV"):
            read_cases(TAC, saved(content))
