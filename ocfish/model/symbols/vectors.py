"""The splitting of vectors, lists and arrays into their entries."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import wraps
from typing import Any

import casadi as ca
import numpy as np

from ocfish.errors import ModelError
from ocfish.model.symbols.symbolic import Vector
from ocfish.names import entries

_UNSET, _SILENT = 0, -1
"""CasADi's modes for NumPy. The two compute the same, but the first warns when an array meets a symbol."""


def allow_numpy() -> None:
    """Let arrays combine with any symbol without a warning, unless the program chose a mode itself."""
    options = ca.GlobalOptions
    if hasattr(options, "getNumpyMode") and options.getNumpyMode() == _UNSET:
        options.setNumpyMode(_SILENT)


def split(value: object) -> list[Any] | None:
    """The entries of a vector, or None for anything else. An array of one number counts as a number."""
    if isinstance(value, ca.SX | ca.DM):
        declared = isinstance(value, Vector) and not value.counts_as_number
        if not declared and (value.numel() == 1 or not value.is_vector()):
            return None
        return ca.vertsplit(ca.densify(ca.vec(value)))
    if isinstance(value, list | tuple | range):
        return [entry for part in value for entry in split(part) or [part]]
    if hasattr(value, "__array__") and (array := np.asarray(value)).size != 1 and array.squeeze().ndim == 1:
        return array.ravel().tolist()
    return None


def each(value: object, size: int, what: str) -> list[Any]:
    """One value for each of so many entries, from one for all or one each."""
    if (parts := split(value)) is None:
        return [value] * size
    if len(parts) != size:
        raise ModelError(f"{what} has length {len(parts)}, but the vector has length {size}.")
    return parts


def spread(given: Mapping[str, Any], names: Collection[str], what: str) -> dict[str, Any]:
    """With each value or function that is given under a vector's name shared out among its entries."""
    found = {name: value for name, value in given.items() if not entries(name, names)}
    for name, value in given.items():
        members, label = entries(name, names), f"{what} {name!r}"
        if members and callable(value):
            parts = [_entry_of(value, i, len(members), label) for i in range(len(members))]
        else:
            parts = each(value, len(members), label) if members else []
        found = dict(zip(members, parts, strict=True)) | found  # an entry that is named itself wins
    return found


def _entry_of(function: Callable[..., Any], index: int, size: int, what: str) -> Callable[..., Any]:
    @wraps(function)  # its signature tells a function of time from a feedback rule
    def entry(*arguments: Any) -> Any:
        return each(function(*arguments), size, what)[index]

    return entry
