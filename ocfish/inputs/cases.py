"""Sets of values to solve for, from a file, a grid or a list."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from ocfish.errors import ModelError, unknown_name
from ocfish.files import PathLike
from ocfish.inputs.table import Table, fitting, is_label, read_table
from ocfish.model import Problem, freeze
from ocfish.names import grouped

MAX_CASES = 1_000_000

CaseSource: TypeAlias = PathLike | Iterable[Mapping[str, Any]] | Mapping[str, Iterable[Any]]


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
) -> Cases:
    """The cases of a CSV file, a list of dicts, a data frame, or a dict of lists taken as a grid.

    In a grid the last name varies fastest. In a dict, the key "label" names the case. A file that cannot be
    read raises `ModelError`; with `strict`, so does a case whose values the problem refuses.
    """
    if not isinstance(problem, Problem):
        freeze(problem)
    vectors = [name for name in grouped(problem.values) if name not in problem.values]
    known = [*problem.values, *vectors, "steps" if problem._spec.discrete else "horizon", "discount"]
    if isinstance(cases, str | os.PathLike):
        found = _from_file(read_table(cases, known, encoding), known, decimal)
    elif isinstance(cases, Mapping):
        found = from_grid(cases, known)
    else:
        found = from_list(cases.to_dict("records") if hasattr(cases, "to_dict") else cases, known)
    if found.size > MAX_CASES:
        raise ModelError(f"The cases exceed the limit of {MAX_CASES:,}. Split them into several runs.")
    for i, case in enumerate(found if strict else ()):
        try:
            problem.with_values(**case.values)
        except ModelError as error:
            raise ModelError(f"Case {i + 1}{f' ({case.label})' if case.label else ''}: {error}") from None
    return found


def _from_file(table: Table, known: list[str], decimal: str | None) -> Cases:
    used: dict[str, int] = {}
    texts = []
    if not table.header_row:
        raise table.fault(table.rows[0], 0, f"there is no header. Name each column: {', '.join(known[:30])}.")
    for j, (heading, cells) in enumerate(zip(table.header, table.columns, strict=True)):
        names = fitting(heading, known)
        if len(names) > 1:
            raise table.fault(
                table.header_row, j, f"it could be {' or '.join(names)}. Match the letter case."
            )
        if names and used.setdefault(names[0], j) != j:
            raise table.fault(table.header_row, j, f"column {used[names[0]] + 1} sets {names[0]!r} already.")
        if names or not (heading or any(cells)):
            continue
        if not is_label(heading, cells):
            reason = unknown_name("column", heading, known) if heading else "the column has no name."
            raise table.fault(table.header_row, j, f"{reason} A column of labels can be headed 'label'.")
        texts.append(cells)
    if not used:
        raise table.fault(table.header_row, 0, unknown_name("column", table.header[0], known))
    values = table.numbers(list(used.values()), decimal)
    labels = [", ".join(filter(None, parts)) for parts in zip(*texts, strict=True)] or [""] * len(values)
    if re.fullmatch(r"(grand )?totals?:?|sum:?", labels[-1], re.IGNORECASE):
        raise ModelError(
            f"{table.path}, row {table.rows[-1]}: {labels[-1]!r} is no case. Delete or rename it."
        )
    if table.guessed and (odd := next((label for label in labels if not label.isascii()), None)):
        advice = f"If {odd!r} looks wrong, give the option encoding."
        warnings.warn(f"{table.path} is not UTF-8, and was read as {table.guessed}. {advice}", stacklevel=4)
    return Cases(
        tuple(used), len(values), lambda i: Case(labels[i], dict(zip(used, values[i].tolist(), strict=True)))
    )


def from_grid(grid: Mapping[str, Any], known: list[str]) -> Cases:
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


def from_list(cases: Any, known: list[str]) -> Cases:
    if not np.iterable(cases):
        raise ModelError(f"cases takes a list of dicts, a dict of lists or a CSV path, not {cases!r}.")
    found = []
    for i, case in enumerate(islice(cases, MAX_CASES + 1)):
        if not isinstance(case, Mapping):
            raise ModelError(f"Case {i + 1} must be a dict of values by name, not {case!r}.")
        values = {str(name): _plain(value) for name, value in case.items()}
        found.append(Case("" if "label" in known else str(values.pop("label", "")), values))
    return Cases(
        tuple(dict.fromkeys(name for c in found for name in c.values)), len(found), found.__getitem__
    )


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    return value.item() if isinstance(value, np.generic) else value
