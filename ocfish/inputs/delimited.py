"""Tables whose cells are separated by commas, semicolons, tabs or bars."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ocfish.errors import ModelError
from ocfish.inputs.table import Record, Table, check_length, check_title, find_header, lacks_heading, top_rows

_STATED = re.compile(r'"?sep=([^"\n])"?[,;\t]*\n', re.IGNORECASE)
_END_OF_WARM_UP = "\n# Adaptation terminated"
"""Stan writes this between the draws that tuned the sampler, if it saves them, and those of the posterior."""


def read_delimited(
    path: str, top: str, text: str, names: Collection[str], most: int, cut: bool = False
) -> Table:
    """The table in `text`, whose first lines are `top`. If it is `cut`, a quote may be left open."""
    if stated := _STATED.match(text):
        top, text = ("\n" + part[stated.end() :] for part in (top, text))
    tops = {d: _top(top, d) for d in (stated[1] if stated else ";\t,|")}
    headers = {d: find_header(rows, names) for d, (rows, _) in tops.items()}
    delimiter = max(headers, key=lambda d: headers[d].fit)
    (rows, last_lines), (_, header_row, header) = tops[delimiter], headers[delimiter]
    check_title(path, rows[: max(header_row - 1, 0)], names)
    body, warm_up = "".join(text.split("\n", last_lines[header_row])[last_lines[header_row] :]), 0
    if "lp__" in header and (end := body.find(_END_OF_WARM_UP)) > 0:
        warm_up = sum(bool(line) and not line.startswith("#") for line in body[:end].split("\n"))
        body = "\n" * body.count("\n", 0, end) + body[end:]
    check_length(path, body, len(header), most)
    body = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', body, flags=re.MULTILINE)
    if len(header) == 1:  # how pandas writes a missing value that would otherwise be a blank row
        body = re.sub(r'^""$', "NA", body, flags=re.MULTILINE)
    records = list(_records(path, body, delimiter, header_row, not cut))
    if header_row and lacks_heading(header, records, body, delimiter):
        header = ["", *header]
    table = Table.of(path, header_row, header, records)
    mark = "." if delimiter == "," or len(header) == 1 else None
    return replace(table, usual_mark=mark, row_names=not header[0] and body.startswith('"'), warm_up=warm_up)


def _reader(text: str, delimiter: str, strict: bool) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _top(text: str, delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the line on which each ends, after a 0 for the start of the file."""
    reader, last_lines = _reader(text, delimiter, strict=False), [0]

    def rows() -> Iterator[list[str]]:
        with suppress(csv.Error):  # under the wrong separator, a long line is too long for one cell
            for cells in reader:
                last_lines.append(reader.line_num)
                yield [cell.strip() for cell in cells]

    return top_rows(rows()), last_lines


def _records(path: str, body: str, delimiter: str, header_row: int, strict: bool) -> Iterator[Record]:
    row = header_row
    try:
        for row, cells in enumerate(_reader(body, delimiter, strict), header_row + 1):
            yield row, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise ModelError(f"{path}, row {row + 1}: {error}. Check that each quote is closed.") from None
