"""Sets of values to solve for, from a file, a grid or a list."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from ocfish.errors import ModelError, unknown_name
from ocfish.files import PathLike
from ocfish.inputs.case_columns import case_columns, is_diagnostic
from ocfish.inputs.reader import read_table
from ocfish.model import Problem, freeze
from ocfish.names import grouped

MAX_CASES = 1_000_000

CaseSource: TypeAlias = PathLike | Iterable[Mapping[str, Any]] | Mapping[str, Iterable[Any]]
ColumnChoice: TypeAlias = str | Iterable[str] | None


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
        table = read_table(cases, known, most, encoding, sheet)
        names, values, labels = case_columns(table, known, chosen, decimal, strict)
        found = Cases(
            names, len(values), lambda i: Case(labels[i], dict(zip(names, values[i].tolist(), strict=True)))
        )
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
        return {name: value for name, value in given.items() if name in known or not is_diagnostic(name)}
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
    for i, case in enumerate(
        islice(cases.to_dict("records") if hasattr(cases, "to_dict") else cases, most + 1)
    ):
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
