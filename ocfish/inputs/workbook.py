"""One sheet of an Excel workbook, read with openpyxl."""

from __future__ import annotations

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import closing
from typing import Any

from ocfish.errors import ModelError, unknown_name
from ocfish.inputs.cells import Stored, Uncalculated, fitting, visible
from ocfish.inputs.table import Table, check_title, find_header, too_long, top_rows

MAX_UNPACKED = 50_000_000
"""Bytes. They hold about a million cells, which openpyxl reads in about ten seconds."""
_MAX_PARTS = 10_000
"""Files in the archive. A workbook has a few for each sheet, and listing many more takes seconds."""
_MAX_CELLS = 2_000_000
"""With the blank ones, which take no room in the file."""
_LAST_ROW = 1_048_576
"""That of Excel."""
_PART_ENTRY = b"PK\x01\x02"
_VALUE = re.compile(rb"</(?:\w+:)?(?:v|is|f)>")
_ROW_END = re.compile(rb"</(?:\w+:)?row>")
_FORMULA = re.compile(rb"</(?:\w+:)?f>")
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
"""Set by libraries that write formulas without calculating them. XlsxWriter stores 0 as their value."""


def read_workbook(path: str, data: bytes, names: Collection[str], sheet: str | None, most: int) -> Table:
    """The table on the named sheet, or on the only one that is visible and not empty."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl lists the features that saving the file would lose
            path, rows = _sheet(path, _unpacked(path, data), sheet, most)
    except (ModelError, MemoryError, ImportError):
        raise
    except Exception as error:  # a damaged part can fail anywhere in zipfile, the XML parser or openpyxl
        raise ModelError(
            f"{path} is an archive, but not an .xlsx workbook that can be read ({error}). "
            "Save the sheet as .xlsx or CSV."
        ) from None
    top = top_rows(rows)
    _, header_row, header = find_header(top, names)
    check_title(path, top[: max(header_row - 1, 0)], names)
    header = header + [""] * (max(map(len, rows), default=0) - len(header))
    if sum(map(bool, rows)) * len(header) > _MAX_CELLS:
        raise _too_wide(path)
    return Table.of(path, header_row, header, enumerate(rows[header_row:], header_row + 1))


def _unpacked(path: str, data: bytes) -> zipfile.ZipFile:
    """A copy without compression, so that whatever openpyxl reads from it is within the limit."""
    if data.count(_PART_ENTRY) > _MAX_PARTS:
        raise ModelError(f"{path} has more parts than the limit of {_MAX_PARTS:,}. Save the sheet by itself.")
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as packed, zipfile.ZipFile(copy, "w") as plain:
        if sum(part.file_size for part in packed.infolist()) > MAX_UNPACKED:
            raise ModelError(
                f"{path} unpacks to more than the limit of {MAX_UNPACKED:,} bytes. "
                "Save the sheet by itself, or as CSV."
            )
        for part in packed.infolist():
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("it is packed by a method that Excel does not use")
            with packed.open(part) as stream:
                content = stream.read(part.file_size)  # no more than it declares, whatever it holds
            # An entity can multiply the size again when the XML is parsed.
            if not part.filename.endswith(".svg") and b"<!ENTITY" in content.replace(b"\0", b""):
                raise ValueError("it defines XML entities")
            plain.writestr(part.filename, content)
    return zipfile.ZipFile(copy)


def _sheet(path: str, archive: zipfile.ZipFile, name: str | None, most: int) -> tuple[str, list[list[str]]]:
    """The file and sheet as messages name them, and the cells of every row."""
    from openpyxl.reader.excel import ExcelReader

    # The list of sheets comes without the cells and their text, which take long to load.
    reader = ExcelReader(archive.fp, read_only=True, keep_links=False)
    reader.read_manifest()
    reader.read_workbook()
    sheets = [(s, link.target) for s, link in reader.parser.find_sheets() if link.Type.endswith("/worksheet")]
    parts = {sheet.name: part for sheet, part in sheets}
    if name is None:
        shown = [s.name for s, part in sheets if s.state == "visible" and _VALUE.search(archive.read(part))]
        if len(shown) > 1:
            raise ModelError(
                f"{path} has several sheets: {', '.join(map(repr, shown[:30]))}. Name one with sheet=, "
                "or with --sheet on the command line."
            )
        name = (shown or list(parts))[0]
    if not (fits := fitting(name, parts)):
        raise ModelError(f"{path}: {unknown_name('sheet', name, parts)}")
    path, xml = f"{path}, sheet {fits[0]!r}", archive.read(parts[fits[0]])
    if _has_more_rows(xml, most + 1):
        raise too_long(path, most)
    saved = _rows(path, archive, fits[0], values=True)
    if _FORMULA.search(xml):
        stale = bool(_NEVER_CALCULATED.search(archive.read(reader.parser.workbook_part_name)))
        pairs = zip(saved, _rows(path, archive, fits[0], values=False), strict=True)
        rows = [[_result(*cells, stale) for cells in zip(*pair, strict=True)] for pair in pairs]
    else:
        rows = [[_text(cell.value) for cell in row] for row in saved]
    for cells in rows:
        while cells and not cells[-1]:
            cells.pop()
    return path, rows


def _has_more_rows(xml: bytes, most: int) -> bool:
    """Only rows with a value count. Two quick counts, one too high and one too low, mostly settle it."""
    if xml.count(b"row>") <= most:
        return False
    return (
        xml.count(b"</v></c></row>") > most or sum(map(bool, map(_VALUE.search, _ROW_END.split(xml)))) > most
    )


def _rows(path: str, archive: zipfile.ZipFile, name: str, values: bool) -> Iterator[Any]:
    """The rows of cells, with either the saved values of formulas or their text."""
    from openpyxl import load_workbook

    with closing(load_workbook(archive.fp, read_only=True, data_only=values, keep_links=False)) as book:
        sheet, count = book[name], 0
        sheet.reset_dimensions()  # some programs state a size that would cut the table short
        for number, row in enumerate(sheet.iter_rows(), 1):
            count += len(row)
            if count > _MAX_CELLS or number > _LAST_ROW:
                raise _too_wide(path)
            yield row


def _result(saved: Any, written: Any, stale: bool) -> str:
    blank = saved.value is None and saved.data_type != "str"  # "str" is a result of empty text
    if written.data_type == "f" and (blank or (stale and saved.value == 0)):
        return Uncalculated(getattr(written.value, "text", written.value))
    return _text(saved.value)


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return Stored(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ", "seconds").removesuffix(" 00:00:00")
    return visible(str(value)).strip()


def _too_wide(path: str) -> ModelError:
    return ModelError(
        f"{path} spans more cells than the limit of {_MAX_CELLS:,}. Delete what lies far from the table."
    )
