"""What a part returns, and how it is written to the terminal, to JSON and into a page."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

Row = dict[str, Any]
METHODS = ("direct", "sweep")
_BASELINE = Path(__file__).with_name("baseline.json")


@dataclass(frozen=True)
class Options:
    quick: bool = False
    """Fewer problems and repeats."""
    out: Path = Path("results/benchmarks")
    baseline: Path = _BASELINE
    rewrite_baseline: bool = False
    pythons: Mapping[str, Path] = field(default_factory=dict)
    """Interpreters that have a peer installed, by its name."""
    seeds: range = range(200)
    methods: tuple[str, ...] = METHODS
    """Those that solve the cases and the random models."""
    cases: tuple[str, ...] = ()
    """The names of the cases to run, if not all."""
    kinds: tuple[str, ...] = ()
    """The kinds of random model to draw, if not all."""
    jobs: int | None = None
    """Processes for the random models, by default one for each core."""

    @property
    def repeats(self) -> int:
        return 1 if self.quick else 5


@dataclass(frozen=True)
class Target:
    """A measured figure beside its limit. NaN stands for a measurement that failed, and misses."""

    name: str
    value: float
    limit: float
    at_least: bool = False

    @property
    def met(self) -> bool:
        return self.value >= self.limit if self.at_least else self.value <= self.limit

    def row(self) -> Row:
        limit = f"at {'least' if self.at_least else 'most'} {self.limit:g}"
        verdict = "met" if self.met else "missed"
        return {"Measure": self.name, "Value": self.value, "Target": limit, "Verdict": verdict}


@dataclass
class Report:
    rows: list[Row] = field(default_factory=list)
    targets: list[Target] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    """Wrong answers and regressions. Unlike a missed target, they do not depend on the machine's load."""
    details: list[Row] = field(default_factory=list)
    """A second table, under the first."""
    records: list[Row] = field(default_factory=list)
    """Rows that are too many to show, and go to JSON only."""

    def markdown(self) -> str:
        targets = [target.row() for target in self.targets]
        tables = [table(rows) for rows in (self.rows, self.details, targets) if rows]
        lines = [f"- {line}" for line in (*self.notes, *(f"FAILED: {text}" for text in self.failures))]
        return "\n\n".join(filter(None, [*tables, "\n".join(lines)]))

    def data(self) -> dict[str, Any]:
        def finite(row: Row) -> Row:
            return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}

        return {
            "rows": [finite(row) for row in self.rows],
            "details": [finite(row) for row in self.details],
            "records": [finite(row) for row in self.records],
            "targets": [finite(vars(target) | {"met": target.met}) for target in self.targets],
            "notes": self.notes,
            "failures": self.failures,
        }


def table(rows: list[Row]) -> str:
    """Markdown whose columns line up in a terminal too."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, *([_cell(row.get(key, "")) for key in columns] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "none"
    return (
        f"{value:.1e}" if 0 < abs(value) < 1e-3 else f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
    )


def fill(page: str, name: str, text: str) -> str:
    """The page with `text` between the markers `<!-- name -->` and `<!-- /name -->`."""
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    between = re.compile(f"{re.escape(start)}.*?{re.escape(end)}", re.DOTALL)
    if not between.search(page):
        raise ValueError(f"The page has no place for {name!r}. Add the lines {start} and {end}.")
    return between.sub(lambda _: f"{start}\n\n{text}\n\n{end}", page)
