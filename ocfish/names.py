"""A vector is its entries, named `N[0]`, `N[1]` and so on. These helpers go between the two."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from ocfish.errors import unknown_name

_INDEX = re.compile(r"(?<=.)\[\d+\]$")


def stem(name: str) -> str:
    """The vector that an entry belongs to. Any other name is its own stem."""
    return _INDEX.sub("", name)


def entries(name: object, names: Collection[str]) -> list[str]:
    """The entries of the vector of this name, in order. Empty if there is no such vector."""
    found: list[str] = []
    while name not in names and (entry := f"{name}[{len(found)}]") in names:
        found.append(entry)
    return found


def places(name: object, names: Sequence[str]) -> Any:
    """The index of a name, an array of indices for a vector or a vector of vectors, or None."""
    if name in names:
        return names.index(str(name))
    index = {entry: i for i, entry in enumerate(names)}
    if found := entries(str(name), index):
        return np.array([index[entry] for entry in found])
    rows: list[list[int]] = []
    while found := entries(f"{name}[{len(rows)}]", index):
        rows.append([index[entry] for entry in found])
    return np.array(rows) if len({len(row) for row in rows}) == 1 else None


def place(name: object, names: Sequence[str], kind: str) -> Any:
    """`places`, or an error that says what `kind` of name was looked for."""
    if (found := places(name, names)) is None:
        raise unknown_name(kind, name, grouped(names))
    return found


def grouped(names: Iterable[str]) -> dict[str, list[str]]:
    """Each vector with its entries, and each other name with itself, in order."""
    known = dict.fromkeys(names)
    groups: dict[str, list[str]] = {}
    for name in known:
        whole = stem(name)
        groups.setdefault(whole if f"{whole}[0]" in known and whole not in known else name, []).append(name)
    return groups


class Named(dict[str, Any]):
    """Values by name. A vector's name gives an array, whose last axis runs over the entries."""

    kind = "name"

    def __missing__(self, name: str) -> Any:
        columns, values = place(name, list(self), self.kind), list(self.values())
        found = np.stack([values[i] for i in columns.flat], axis=-1)
        return found.reshape(*found.shape[:-1], *columns.shape)
