"""Sets of values to solve for, from a grid or a list."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from ocfish.errors import ModelError, unknown_name

MAX_CASES = 1_000_000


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
