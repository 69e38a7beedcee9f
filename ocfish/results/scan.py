"""The answers of a scan: plain data, one row per case."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, overload

from ocfish.errors import ModelError
from ocfish.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ocfish.files import PathLike

Record = dict[str, Any]
_OWN = ("case", "label", "status", "objective", "error_estimate", "error", "check")
_CLAIMS = ("optimality", "evidence", "rivals")
_MOST_RIVALS = 5
"""In a cell of the table. The row itself has them all."""


@dataclass(frozen=True, eq=False)
class Row:
    """One case. It has a verified `solution`, or else an `error` that says why not."""

    label: str
    values: dict[str, Any]
    solution: Solution | None = None
    error: str | None = None
    status: str = "solved"
    """Or "infeasible", "not converged", "bad input" or "error"."""

    @property
    def optimality(self) -> str | None:
        """That of the solution, or None for a case that failed."""
        return None if self.solution is None else self.solution.optimality

    @property
    def evidence(self) -> str | None:
        """The reason for `optimality`, or None for a case that failed."""
        return None if self.solution is None else self.solution.evidence

    @property
    def rivals(self) -> tuple[float, ...]:
        """The objectives of the other local optima that were met, best first."""
        return () if self.solution is None else self.solution.rivals


@dataclass(frozen=True)
class Columns:
    """How rows become a table. It is known before any case is solved, so a table can be streamed."""

    names: tuple[str, ...]
    defaults: Mapping[str, Any]
    """For the names that a case leaves out."""
    labelled: bool
    states: tuple[str, ...]
    controls: tuple[str, ...]
    constraints: tuple[str, ...]

    @property
    def inputs(self) -> list[str]:
        """The headings of `names`, kept apart from the table's own."""
        taken = {*_OWN, *self.results}
        return [f"parameter({name})" if name in taken else name for name in self.names]

    @property
    def results(self) -> list[str]:
        return [
            "objective",
            "error_estimate",
            *(f"final({name})" for name in self.states),
            *(f"initial({name})" for name in self.controls),
            *(f"shadow_price({name})" for name in self.constraints),
        ]

    @property
    def claims(self) -> list[str]:
        """The headings of the optimality, its evidence and the rivals. A parameter keeps such a name."""
        return [f"solution({name})" if name in self.names else name for name in _CLAIMS]

    @property
    def header(self) -> list[str]:
        given = ["case", *["label"] * self.labelled, *self.inputs]
        return [*given, "status", *self.results, "error", *self.claims]

    def record(self, index: int, row: Row) -> Record:
        """The cells by heading, with None for those that are empty. Cases count from 1."""
        results: list[Any] = [None] * len(self.results)
        if (best := row.solution) is not None:
            first, last = best.at(0.0), best.at(best.final_time)
            results = [
                float(best.objective),
                float(best.error_estimate),
                *(last[name] for name in self.states),
                *(first[name] for name in self.controls),
                *(best.shadow_price(name) for name in self.constraints),
            ]
        given = [row.values.get(name, self.defaults.get(name)) for name in self.names]
        cells = [index + 1, *[row.label] * self.labelled, *given, row.status, *results, row.error]
        rivals = None if best is None else [float(value) for value in row.rivals[:_MOST_RIVALS]]
        return dict(zip(self.header, [*cells, row.optimality, row.evidence or None, rivals], strict=True))


@dataclass(frozen=True, eq=False)
class Scan(Sequence[Row]):
    """The rows in the order of the cases. Index it and iterate over it like a list."""

    name: str
    columns: Columns
    rows: list[Row]

    def __len__(self) -> int:
        return len(self.rows)

    @overload
    def __getitem__(self, index: int) -> Row: ...
    @overload
    def __getitem__(self, index: slice) -> list[Row]: ...
    def __getitem__(self, index: int | slice) -> Row | list[Row]:
        return self.rows[index]

    def to_csv(self, path: PathLike) -> None:
        """Write one line per case: its values, its status, the main results and their optimality.

        Parameters
        ----------
        path
            The file to write.
        """
        from ocfish.present.data import write_scan_csv

        write_scan_csv(self.columns.header, self._records(), path)

    def to_pandas(self) -> Any:
        """The table of `to_csv` as a `pandas.DataFrame`, indexed by case."""
        try:
            import pandas
        except ImportError:
            raise ModelError("to_pandas() needs pandas. Install it, or ocfish[pandas].") from None
        frame = pandas.DataFrame(self._records(), columns=self.columns.header).set_index("case")
        return frame.astype(dict.fromkeys(self.columns.results, float))

    def plot(self, column: str = "objective") -> Figure:
        """A column of results against the labels or the values that vary, with failed cases marked.

        Parameters
        ----------
        column
            The heading of a numerical result, such as `"final(x)"`.
        """
        from ocfish.present.study_plots import Points

        points = Points(self.name, self.columns, column)
        for record in self._records():
            points.add(record)
        return points.figure(pyplot=True)

    def __str__(self) -> str:
        from ocfish.present.studies import Digest

        digest = Digest(self.name, self.columns)
        for record in self._records():
            digest.add(record)
        return str(digest)

    def __repr__(self) -> str:
        solved = sum(row.solution is not None for row in self.rows)
        return f"Scan({self.name!r}, cases={len(self)}, solved={solved})"

    def _records(self) -> list[Record]:
        return [self.columns.record(i, row) for i, row in enumerate(self.rows)]
