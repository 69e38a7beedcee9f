"""Sets of values to solve for, from a file, a grid or a list."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.files import PathLike
from ocfish.inputs.cells import fitting, is_label, is_total, suspects
from ocfish.inputs.reader import read_table
from ocfish.inputs.table import Table, has_row_names, notice
from ocfish.model import Problem, freeze
from ocfish.names import grouped

MAX_CASES = 1_000_000

CaseSource: TypeAlias = PathLike | Iterable[Mapping[str, Any]] | Mapping[str, Iterable[Any]]
ColumnChoice: TypeAlias = str | Iterable[str] | None
_COUNTERS = (".chain", ".iteration", ".draw")
"""The names that R's package posterior reserves for where a draw comes from."""
_LEAST_CODE = -99
"""In a table of cases, -9 is as likely an exponent, and 9999 a bound that is never to bind."""
_CHOOSE = "Choose the columns to use with columns=, or with --columns on the command line."


@dataclass(frozen=True)
class Case:
    """Values for `Problem.with_values`, with a label that may be empty."""

    label: str
    values: dict[str, Any]


@dataclass(frozen=True)
class Cases(Sequence[Case]):
    """Cases in order. Each is made when it is asked for, so a large grid takes no memory."""

    names: tuple[str, ...]
    """Every name that some case sets."""
    size: int
    make: Callable[[int], Case]

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self.size)[index]
        return [self.make(i) for i in chosen] if isinstance(chosen, range) else self.make(chosen)


def read_cases(
    problem: Problem,
    cases: CaseSource,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    strict: bool = True,
    columns: ColumnChoice = None,
    sheet: str | None = None,
    most: int = MAX_CASES,
) -> Cases:
    """The one way to read cases or draws. What cannot be read raises `ModelError`.

    Parameters
    ----------
    problem
        Its parameters, `horizon` or `steps`, and `discount` are the names that a case may set.
    cases
        A file, a list of dicts, a data frame, or a dict of lists taken as a grid, in which the last name
        varies fastest. In a dict, the key "label" names the case.
    decimal, encoding, sheet
        The decimal mark, the encoding and the sheet of a file, where it leaves them in doubt.
    strict
        Whether one bad case refuses them all, as it must for draws that are pooled. A case is bad if the
        problem refuses its values, or if a file gives it a code for a missing value.
    columns
        The headings to use. Other columns of numbers are then ignored, and labels are kept.
    most
        The limit on the number of cases.
    """
    if not isinstance(problem, Problem):
        freeze(problem)
    vectors = [name for name in grouped(problem.values) if name not in problem.values]
    known = [*problem.values, *vectors, "steps" if problem._spec.discrete else "horizon", "discount"]
    chosen = _chosen(columns)
    if isinstance(cases, str | os.PathLike):
        found = _from_table(read_table(cases, known, most, encoding, sheet), known, chosen, decimal, strict)
    elif sheet is not None:
        raise ModelError("sheet names the sheet of a workbook, but the cases are not in a file.")
    elif isinstance(cases, Mapping):
        found = _from_grid(_picked(cases, chosen, known, "The grid"), known)
    else:
        found = _from_list(cases, known, chosen, most)
    _check_count(found.size, most)
    for i, case in enumerate(found if strict else ()):
        try:
            problem.with_values(**case.values)
        except ModelError as error:
            raise ModelError(f"Case {i + 1}{f' ({case.label})' if case.label else ''}: {error}") from None
    return found


def _check_count(count: int, most: int) -> None:
    if count > most:
        raise ModelError(
            f"The cases exceed the limit of {most:,}. Use fewer draws, or split a scan into parts."
        )


def _chosen(columns: ColumnChoice) -> list[str] | None:
    if columns is None:
        return None
    listed = np.iterable(columns) and not isinstance(columns, str | Mapping)
    chosen: list[Any] = list(columns) if listed else [columns]
    if not chosen or not all(isinstance(heading, str) for heading in chosen):
        raise ModelError(f"columns takes a list of headings, such as ['r', 'K'], not {columns!r}.")
    return chosen


def _picked(
    case: Mapping[Any, Any], chosen: list[str] | None, known: list[str], which: str
) -> dict[str, Any]:
    """The entries that `columns` chooses, or else all but a sampler's own."""
    given = {str(name): value for name, value in case.items()}
    if chosen is None:
        return {name: value for name, value in given.items() if name in known or not _is_diagnostic(name)}
    for name in chosen:
        if name not in given:
            raise ModelError(f"{which}: {unknown_name('column', name, given)}")
    return {name: v for name, v in given.items() if name in chosen or (name == "label" and name not in known)}


def _from_grid(grid: Mapping[str, Any], known: list[str]) -> Cases:
    axes = {}
    for name, values in grid.items():
        if name not in known:
            raise unknown_name("parameter", name, known)
        single = isinstance(values, str) or not np.iterable(values)
        axes[name] = [values] if single else list(islice(values, MAX_CASES + 1))
        if not axes[name]:
            raise ModelError(f"The grid has no values for {name!r}.")
    shape = [len(axis) for axis in axes.values()]

    def make(index: int) -> Case:
        places = np.unravel_index(index, shape)
        return Case("", {name: _plain(axes[name][k]) for name, k in zip(axes, places, strict=True)})

    return Cases(tuple(axes), math.prod(shape), make)


def _from_list(cases: Any, known: list[str], chosen: list[str] | None, most: int) -> Cases:
    if not np.iterable(cases):
        raise ModelError(f"cases takes a list of dicts, a dict of lists or a CSV path, not {cases!r}.")
    _check_count(len(cases) if isinstance(cases, Sized) else 0, most)
    found = []
    rows = cases.to_dict("records") if hasattr(cases, "to_dict") else cases
    for i, case in enumerate(islice(rows, most + 1)):
        if not isinstance(case, Mapping):
            raise ModelError(f"Case {i + 1} must be a dict of values by name, not {case!r}.")
        values = {name: _plain(v) for name, v in _picked(case, chosen, known, f"Case {i + 1}").items()}
        found.append(Case("" if "label" in known else str(values.pop("label", "")), values))
    return Cases(
        tuple(dict.fromkeys(name for c in found for name in c.values)), len(found), found.__getitem__
    )


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    return value.item() if isinstance(value, np.generic) else value


def _is_diagnostic(heading: str) -> bool:
    """Whether a column is a sampler's own. Stan ends those with two underscores."""
    return heading.endswith("__") or heading in _COUNTERS


def _from_table(
    table: Table, known: list[str], chosen: list[str] | None, decimal: str | None, strict: bool
) -> Cases:
    if not table.header_row:
        raise table.fault(table.rows[0], 0, f"there is no header. Name each column: {', '.join(known[:30])}.")
    used, texts = _sorted(table, known, chosen)
    values = table.numbers(list(used.values()), decimal)
    for j, column in zip(used.values(), values.T, strict=True):
        _check_codes(table, j, column, strict)
    labels = _labels(table, texts)

    def make(index: int) -> Case:
        return Case(labels[index], dict(zip(used, values[index].tolist(), strict=True)))

    return Cases(tuple(used), len(values), make)


def _sorted(table: Table, known: list[str], chosen: list[str] | None) -> tuple[dict[str, int], list[int]]:
    """The column of each name that is set, and the columns of labels."""
    wanted = range(len(table.header)) if chosen is None else [table.find(heading) for heading in chosen]
    used: dict[str, int] = {}
    texts = []
    for j, (heading, cells) in enumerate(zip(table.header, table.columns, strict=True)):
        names = fitting(heading, known)
        if names and j in wanted:
            if len(names) > 1:
                reason = f"it could be {' or '.join(names)}. Match the letter case."
                raise table.fault(table.header_row, j, reason)
            if used.setdefault(names[0], j) != j:
                reason = f"column {used[names[0]] + 1} sets {names[0]!r} already."
                raise table.fault(table.header_row, j, reason)
        elif names or not (heading or any(cells)):
            continue
        elif is_label(heading, cells) or (j == 0 and has_row_names(table)):
            texts.append(j)
        elif j in wanted and not (chosen is None and _is_diagnostic(heading)):
            fault = unknown_name("column", heading, known) if heading else "the column has no name."
            advice = "Head it with the name that it sets." if chosen else _CHOOSE
            raise table.fault(
                table.header_row, j, f"{fault} {advice} A column of labels can be headed 'label'."
            )
    if not used:
        raise table.fault(table.header_row, wanted[0], unknown_name("column", table.header[wanted[0]], known))
    return used, texts


def _check_codes(table: Table, j: int, values: Array, strict: bool) -> None:
    """The row of a scan shows its own values, but among pooled draws a code would go unseen."""
    if not (low := values <= _LEAST_CODE).any():
        return
    far, doubtful = suspects(values)
    for i in np.flatnonzero(low & far)[:1].tolist() or np.flatnonzero(low & doubtful)[:1].tolist():
        reason = f"{table.columns[j][i]} looks like a code for a missing value"
        if strict and far[i]:
            advice = "Delete the row, or give the draws as a list of dicts if it is a real value."
            raise table.fault(table.rows[i], j, f"{reason}. {advice}")
        notice(f"{table.place(table.rows[i], j)}: {reason}, but was read as a value.")


def _labels(table: Table, texts: list[int]) -> list[str]:
    parts = zip(*(table.columns[j] for j in texts), strict=True)
    labels = [", ".join(filter(None, each)) for each in parts] or [""] * len(table.rows)
    if is_total(labels[-1]):
        raise ModelError(
            f"{table.path}, row {table.rows[-1]}: {labels[-1]!r} is no case. Delete or rename it."
        )
    if table.guessed and (odd := next((label for label in labels if not label.isascii()), None)):
        advice = f"If {odd!r} looks wrong, give the option encoding."
        notice(f"{table.path} is not UTF-8, and was read as {table.guessed}. {advice}")
    return labels
