"""Tables whose columns are set apart by spaces."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace

from ocfish.errors import ModelError
from ocfish.inputs.cells import missing, numeric, readings
from ocfish.inputs.dates import MONTHS, is_date
from ocfish.inputs.table import Record, Table, check_length, check_title, count_names, lacks_heading
from ocfish.inputs.time_column import is_time_heading

# Text in quotes; a date with its time; a number that the next one's minus sign touches; any other word.
_WORD = re.compile(r'"(?:\\.|[^"\\])*"(?!\S)|\d{4}-\d\d-\d\d \d\d:\d\d\S*|[-+]?\d+\.\d+(?=-\d+\.\d)|\S+')
_PHRASE = re.compile(r"\S+(?: \S+)*")
"""A cell that may contain single spaces."""
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|```)")
_RULE = re.compile(r"[\s=+_-]*(---|===|___)[\s=+_-]*")
_SAMPLE = 200
"""Lines with numbers that are enough to show the layout."""


def read_aligned(path: str, top: str, text: str, names: Collection[str], most: int) -> Table | None:
    """The table in `text`, whose first lines are `top`. None if they hold no numbers set apart by spaces."""
    lines = top.split("\n")
    if (found := _first_full_row(lines)) is None:
        return None
    start, width = found
    if table := _years_by_months(path, text, lines, start):
        return table
    header_row, header = _header(lines, start, width, names)
    above = header_row or _start_without_header(lines, start)
    check_title(path, [_cells(line) for line in lines[: max(header_row - 1, 0)]], names)
    body = text.split("\n", above)[-1]
    check_length(path, body, width, most)
    records = _without_footer(
        [(row, _cells(line)) for row, line in enumerate(body.split("\n"), above + 1) if _holds_cells(line)],
        width,
    )
    if header_row and lacks_heading(header, records, body, " "):
        header = ["", *header]
    table = Table.of(path, header_row, header, _placed(path, records, text.split("\n"), len(header)))
    return replace(table, usual_mark=".", row_names=not header[0] and body.startswith('"'))


def _cells(line: str, form: re.Pattern[str] = _WORD) -> list[str]:
    return [word[1:-1] if word[0] == '"' == word[-1] else word for word in form.findall(line)]


def _holds_cells(line: str) -> bool:
    return bool(line.strip()) and not _COMMENT.match(line) and not _RULE.fullmatch(line)


def _numbers(cells: list[str]) -> int:
    return sum(bool(readings(cell)) or is_date(cell) for cell in cells)


def _has_separator(line: str, words: list[str]) -> bool:
    """A comma inside one of several numbers is a decimal mark."""
    if len(words) > 1 and "\t" in line and " " not in line:
        return True
    marked = [word for word in words if word[0] != '"' and re.search("[,;|]", word)]
    return any(len(words) == 1 or word.endswith(",") or not readings(word) for word in marked)


def _first_full_row(lines: list[str]) -> tuple[int, int] | None:
    """The first line of the shape that holds most of the numbers, and its number of cells."""
    shapes, others = dict[int, tuple[int, int]](), 0
    for i, line in enumerate(lines):
        words = _WORD.findall(line) if _holds_cells(line) else []
        if _has_separator(line, words):
            others += any(map(numeric, re.split("[,;|\t]", line.strip())))
        elif len(words) > 1 and (count := _numbers(_cells(line))):
            shapes[i] = len(words), count
        if len(shapes) == _SAMPLE:
            break
    if len(shapes) <= others:
        return None
    counts = Counter(reversed(shapes.values()))  # in a tie the later shape wins, since titles come first
    usual = max(counts, key=lambda shape: counts[shape] * shape[1])
    return next(i for i, shape in shapes.items() if shape == usual), usual[0]


def _header(lines: list[str], start: int, width: int, names: Collection[str]) -> tuple[int, list[str]]:
    """The row and the cells of the header, or 0 and blank cells."""
    found: list[tuple[int, list[str]]] = []
    for i in reversed(range(start)):
        line, comment = lines[i], bool(_COMMENT.match(lines[i]))
        bare = line.lstrip("#% \t") if comment else line
        if not bare.strip() or _RULE.fullmatch(bare):
            continue
        forms = [_cells(bare), _cells(bare, _PHRASE), [cell.strip() for cell in bare.split(",")]]
        if _numbers(forms[0]) and (len(forms[1]) != width or _numbers(forms[1])):
            if found:
                break
        elif not all(map(missing, forms[0])):
            fits = [cells for cells in forms[:: -1 if "," in bare else 1] if len(cells) == width]
            # A line that is no comment may be the header even if it does not fit, since rows can be short.
            if fits or not (comment or found):
                found.append((i + 1, (fits or forms)[0]))
    if not found:
        return 0, [""] * width
    row, cells = max(found, key=lambda each: (count_names(each[1], names), _holds_cells(lines[each[0] - 1])))
    heads = len(cells) in (width, width - 1) or count_names(cells, names) or is_time_heading(cells[0])
    return (row, cells) if heads else (0, [""] * width)


def _start_without_header(lines: list[str], start: int) -> int:
    """Rows with gaps may come before the first that is full."""
    for i, line in enumerate(lines[:start]):
        if _holds_cells(line) and (_numbers(first := _cells(line)[:1]) or missing(first[0])):
            return i
    return start


def _without_footer(records: list[Record], width: int) -> list[Record]:
    """A footer starts with a line of words, and no row of the table follows it."""
    end = len(records)
    for i in reversed(range(len(records))):
        cells = records[i][1]
        if (count := _numbers(cells)) and (len(cells) == width or 2 * count >= len(cells)):
            break
        if not count and len(cells) > 1 and not any(missing(c) or c[0].isdigit() for c in cells):
            end = i
    return records[:end]


def _placed(path: str, records: list[Record], lines: list[str], width: int) -> Iterator[Record]:
    """Spaces do not show which cell of a short row is blank, unless the others line up with a full row."""
    model = next((lines[row - 1] for row, cells in records if len(cells) == width), "")
    spans = [word.span() for word in _WORD.finditer(model)]
    for row, cells in records:
        line = lines[row - 1]
        if len(cells) > width and len(phrases := _cells(line, _PHRASE)) == width:
            cells = phrases
        elif len(cells) < width == len(spans):
            under = [
                [j for j, (left, right) in enumerate(spans) if word.start() == left or word.end() == right]
                for word in _WORD.finditer(line)
            ]
            columns = {js[0]: cell for js, cell in zip(under, cells, strict=True) if len(js) == 1}
            if len(columns) == len(cells):
                cells = [columns.get(j, "") for j in range(width)]
        if len(cells) != width:
            raise ModelError(
                f"{path}, row {row}: split at spaces it has {len(cells)} cells, but the table has {width} "
                "columns. Write NA in a blank cell, and put quotes around a cell or heading with a space."
            )
        yield row, cells


def _years_by_months(path: str, text: str, lines: list[str], start: int) -> Table | None:
    """NOAA's layout for climate indices: the first and last year, a row of months for each, then notes."""
    span = _cells(lines[start - 1]) if start else []
    if len(span) != 2 or not all(re.fullmatch("[0-9]{4}", year) for year in span):
        return None
    years = [str(year) for year in range(int(span[0]), int(span[1]) + 1)]
    rows = [_cells(line) for line in text.split("\n", start + len(years))[start : start + len(years)]]
    header = ["year", *MONTHS]
    if not years or [cells[0] for cells in rows if len(cells) == len(header)] != years:
        return None
    return replace(Table.of(path, start, header, enumerate(rows, start + 1)), usual_mark=".")
