"""A table at age, from a file, a dict or a data frame."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError
from ocfish.inputs.cells import fitting
from ocfish.inputs.reader import read_table
from ocfish.inputs.table import Table
from ocfish.limits import MAX_STATES
from ocfish.model.expressions import real
from ocfish.model.symbols import split

_HEADINGS = {
    "age": ("age", "ages"),
    "numbers": ("numbers", "number", "n"),
    "weight": ("weight", "weights", "w"),
    "maturity": ("maturity", "mat"),
    "mortality": ("mortality", "m"),
    "selectivity": ("selectivity", "sel"),
    "price": ("price", "prices"),
}
_OPTIONAL = ("age", "price")
_COLUMN = {heading: column for column, headings in _HEADINGS.items() for heading in headings}
Fault = Callable[[str, int, str], ModelError]
"""Makes the error for a column, a row counted from 0, and a reason."""


def life_table(table: Any, decimal: str | None, encoding: str | None, sheet: str | None) -> dict[str, Array]:
    """The checked columns, from the youngest age to the oldest. Columns of other names are ignored."""
    if isinstance(table, str | os.PathLike):
        columns, fault = _from_file(read_table(table, _COLUMN, MAX_STATES, encoding, sheet), decimal)
    elif sheet is not None:
        raise ModelError("sheet names the sheet of a workbook, but the table is not in a file.")
    elif isinstance(table, Mapping) or hasattr(table, "columns"):
        columns, fault = _from_mapping(table)
    else:
        raise ModelError(f"The table must be a CSV path, a dict or a data frame, not {type(table).__name__}.")
    if len(columns["numbers"]) < 2:
        raise ModelError("The table needs at least two ages.")
    for name, values in columns.items():
        for i, value in enumerate(values.tolist()):
            if not 0 <= value < np.inf:
                raise fault(name, i, f"it must be finite and not negative, but is {value:g}.")
            if name == "maturity" and value > 1:
                raise fault(name, i, f"it is a share from 0 to 1, but is {value:g}.")
            if name == "mortality" and value == 0:
                raise fault(name, i, "natural mortality must be positive.")
            if name == "age" and i and value != values[i - 1] + 1:
                raise fault(name, i, f"ages must rise by 1, but {value:g} follows {values[i - 1]:g}.")
    for name in ("numbers", "weight", "maturity", "selectivity"):
        if not columns[name].any():
            raise fault(name, 0, "it is 0 at every age.")
    return columns


def _located(headings: list[str], where: str) -> dict[str, int]:
    found: dict[str, int] = {}
    for j, heading in enumerate(headings):
        for name in {_COLUMN[match] for match in fitting(heading.strip(), _COLUMN)}:
            if found.setdefault(name, j) != j:
                raise ModelError(
                    f"{where} has two columns for {name}: {headings[found[name]]!r} and {heading!r}."
                )
    if missing := [name for name in _HEADINGS if name not in found and name not in _OPTIONAL]:
        raise ModelError(
            f"{where} has no column {', '.join(map(repr, missing))}. Its headings are "
            f"{', '.join(map(repr, headings[:30]))}."
        )
    return found


def _from_file(table: Table, decimal: str | None) -> tuple[dict[str, Array], Fault]:
    found = _located(table.header, table.path)
    if "age" in found:  # a plus group is often written as 8+
        ages = table.columns[found["age"]]
        ages[:] = [age[:-1] if age.endswith("+") else age for age in ages]
    columns = dict(zip(found, table.numbers(list(found.values()), decimal).T, strict=True))
    return columns, lambda name, i, reason: table.fault(table.rows[i], found[name], reason)


def _from_mapping(table: Any) -> tuple[dict[str, Array], Fault]:
    keys = list(table.keys())
    given = {name: table[keys[j]] for name, j in _located(list(map(str, keys)), "The table").items()}
    size = len(split(given["numbers"]) or [0])

    def fault(name: str, i: int, reason: str) -> ModelError:
        return ModelError(f"Row {i + 1} of column {name!r} in the table: {reason}")

    columns = {}
    for name, column in given.items():
        cells = [column] * size if (parts := split(column)) is None else parts
        if len(cells) != size:
            raise ModelError(f"Column {name!r} has length {len(cells)}, but 'numbers' has length {size}.")
        if name == "age":
            cells = [_age(cell) for cell in cells]
        columns[name] = np.array([real(c, f"Row {i + 1} of column {name!r}") for i, c in enumerate(cells)])
    return columns, fault


def _age(cell: Any) -> Any:
    """A data frame holds the ages as text if the last is written as 8+."""
    digits = cell.strip().removesuffix("+") if isinstance(cell, str) else ""
    return int(digits) if digits.isdecimal() else cell
