"""A scan as CSV and as text."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from ocfish.files import PathLike, write_text
from ocfish.present.text import number, table, wrapped
from ocfish.results.csv_text import csv_line, one_line
from ocfish.results.scan import Columns, Record

_ROWS, _REASONS, _INPUTS = 20, 5, 6


def write_csv(header: Sequence[str], records: Iterable[Record], path: PathLike) -> None:
    text = "".join(f"{csv_line(cells)}\r\n" for cells in (header, *(r.values() for r in records)))
    # Without a byte-order mark, Excel reads anything beyond ASCII in the local code page.
    write_text(path, text if text.isascii() else f"\ufeff{text}")


@dataclass
class Digest:
    """The counts, the first rows and the first failures of a scan of any length."""

    name: str
    columns: Columns
    counts: Counter[str] = field(default_factory=Counter)
    first: list[Record] = field(default_factory=list)
    failures: list[Record] = field(default_factory=list)

    @property
    def failed(self) -> int:
        return self.counts.total() - self.counts["solved"]

    def add(self, record: Record) -> None:
        self.counts[record["status"]] += 1
        if len(self.first) < _ROWS:
            self.first.append(record)
        if record["error"] and len(self.failures) < _REASONS:
            self.failures.append(record)

    def __str__(self) -> str:
        total, columns = self.counts.total(), self.columns
        tally = "".join(f", {count:,} {status}" for status, count in self.counts.most_common())
        shown = ["case", *["label"] * columns.labelled, *columns.inputs[:_INPUTS], "objective", "status"]
        rows = [shown, *([_cell(record[name]) for name in shown] for record in self.first)]
        lines = [f"Scan of {self.name}: {total:,} case{'s' * (total != 1)}{tally}.", ""]
        lines += table(rows, "".join("<" if name in ("label", "status") else ">" for name in shown))
        lines += [f"and {total - _ROWS:,} more"] * (total > _ROWS) + [""] * bool(self.failures)
        for record in self.failures:
            lines += wrapped(f"Case {_cell(record['case'])}: {one_line(record['error'])}", "", "  ")
        lines += [f"{self.failed - _REASONS:,} more failed."] * (self.failed > _REASONS)
        return "\n".join(lines)


def _cell(value: object) -> str:
    return "" if value is None else number(value, 7) if isinstance(value, float) else one_line(value)[:40]
