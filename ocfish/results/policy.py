"""An optimal feedback policy and its value function, as plain data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.files import PathLike
from ocfish.names import Named, entries, grouped
from ocfish.results.panels import Table
from ocfish.results.records import Description, Stats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = ("interior", "lower", "upper", "boundary")
_ROUNDING = 1e-12
"""A state or time that passes an end by this share of its size counts as on it."""


class Band(NamedTuple):
    """A stretch of the one state over which each control follows one rule.

    A kind is "lower" or "upper" (on that bound, which may depend on the state), "boundary" (held by another
    constraint) or "interior". `jump` tells whether the controls jump at `start`.
    """

    start: float
    end: float
    kinds: tuple[str, ...]
    jump: bool


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The value and the controls at one time."""

    t: float
    value: Table
    controls: Table
    bands: tuple[Band, ...] = ()
    """For one state: they cover the solved range, in order."""


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """The optimal controls and the value, as functions of the states. Made by `feedback`.

    Attributes
    ----------
    objective
        The value at the initial states.
    error_estimate
        The largest relative error of the value over the solved range, from the grid, the range and the
        quadrature together. For a finite horizon in continuous time it holds at time 0.
    errors
        Its parts by name. Then "controls", their largest relative error between the nodes, and where it
        applies "later", the error of the value after time 0.
    """

    problem: Description
    initial: tuple[float, ...]
    objective: float
    error_estimate: float
    tol: float
    error_parts: tuple[tuple[str, float], ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    """The solved range of each state."""
    usual: tuple[tuple[float, float], ...]
    """Where each state spends nearly all its time under the policy, from its initial value."""
    snapshots: tuple[Snapshot, ...]
    """One for an infinite horizon. Otherwise one for each step, or for each of many times."""
    stats: Stats = field(default_factory=Stats)

    @property
    def errors(self) -> dict[str, float]:
        return dict(self.error_parts)

    @property
    def range(self) -> dict[str, tuple[float, float]]:
        """The least and greatest value of each state for which the policy was solved."""
        return dict(zip(self._states, zip(self.lower, self.upper, strict=True), strict=True))

    @property
    def thresholds(self) -> tuple[float, ...]:
        """The stocks at which the policy at time 0 jumps, or meets or leaves a limit. One state only."""
        return tuple(band.start for band in self.snapshots[0].bands[1:])

    def at(self, /, t: float = 0, **states: Any) -> dict[str, Any]:
        """The controls by name.

        Parameters
        ----------
        t
            The time or step, which matters only with a finite horizon.
        **states
            Each state by name: a number, or an array for many points at once. A vector's entries run along
            the last axis. A state outside `range` raises `ModelError`.
        """
        x, shape = self._points(states)
        return _named([q.name for q in self.problem.controls], self._controls(t, x), shape)

    def value(self, /, t: float = 0, **states: Any) -> Any:
        """The best expected objective from these states on, discounted to `t`. Arguments as for `at`."""
        x, shape = self._points(states)
        return _shaped(self._value(t, x), shape)

    def slope(self, /, t: float = 0, **states: Any) -> dict[str, Any]:
        """The derivative of the value by each state: its current shadow price. Arguments as for `at`."""
        x, shape = self._points(states)
        return _named(self._states, np.column_stack([self._value(t, x, i) for i in range(x.shape[1])]), shape)

    def save(self, path: PathLike) -> None:
        """Write the policy to the JSON file `path`, which `ocfish.load` reads."""
        from ocfish.results.storage import save_policy

        save_policy(self, path)

    def plot(self, t: float | None = None, ranges: Mapping[str, tuple[float, float]] | None = None) -> Figure:
        """The controls and the value against the stock: maps for two states, and slices for three.

        Parameters
        ----------
        t
            The time or step. By default 0; for one state and a finite horizon, several times.
        ranges
            `(low, high)` by the name of a state. By default a little more than its `usual` range.
        """
        from ocfish.present.policy_plot import policy_figure

        return policy_figure(self, t, ranges)

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page: the policy in words, its plot, and the model.

        Parameters
        ----------
        path
            The file to write. It is replaced whole, and missing folders are made.
        """
        from ocfish.present.report import write_policy

        write_policy(self, path)

    def _repr_html_(self) -> str:
        from ocfish.present.document import fragment
        from ocfish.present.feedback import policy_document

        return fragment(policy_document(self))

    def __str__(self) -> str:
        from ocfish.present.document import as_plain_text
        from ocfish.present.feedback import policy_document

        return as_plain_text(policy_document(self))

    def __repr__(self) -> str:
        return f"Policy({self.problem.name!r}, objective={self.objective:.10g})"

    def _controls(self, t: float, x: Array) -> Array:
        """For states of shape (points, states), the controls of shape (points, controls)."""
        x, limits = self._within(x, self._least), self.problem.controls
        found = sum(weight * snapshot.controls(x) for snapshot, weight in self._around(t, 2))
        return np.clip(found, [q.lower for q in limits], [q.upper for q in limits])

    def _value(self, t: float, x: Array, slope: int | None = None) -> Array:
        x = self._within(x, self.lower)
        return np.asarray(sum(weight * shot.value(x, slope)[:, 0] for shot, weight in self._around(t, 4)))

    def _around(self, t: Any, count: int) -> list[tuple[Snapshot, float]]:
        """The snapshots that give time `t`, with the weights of interpolation through `count` of them."""
        if isinstance(t, bool) or not isinstance(t, int | float | np.integer | np.floating) or math.isnan(t):
            raise ModelError(f"t must be one number, not {t!r}.")
        times, last = self._times, self._times[-1] if self.problem.longest < math.inf else math.inf
        if not 0 <= t <= last * (1 + _ROUNDING) or (self.problem.discrete and t % 1):
            kind = "a whole number " if self.problem.discrete else ""
            raise ModelError(f"t must be {kind}from 0 to {last:g} for this policy, not {t:g}.")
        before = int(np.searchsorted(times, t, side="right")) - 1
        if times[before] == t or len(times) == 1:
            return [(self.snapshots[before], 1.0)]
        first = max(min(before + 1 - count // 2, len(times) - count), 0)
        near = times[first : first + count].tolist()
        weights = [math.prod((t - b) / (a - b) for b in near if b != a) for a in near]
        return list(zip(self.snapshots[first:], weights, strict=False))

    def _within(self, x: Array, least: tuple[float, ...]) -> Array:
        lower, upper = np.array(least), np.array(self.upper)
        nearest = np.clip(x, lower, upper)
        outside = ~(np.abs(x - nearest) <= _ROUNDING * np.where(nearest, np.abs(nearest), upper - lower))
        if outside.any():
            point, i = np.argwhere(outside)[0]
            raise ModelError(
                f"State {self._states[i]!r} is {x[point, i]:g}, outside the range from {lower[i]:g} to "
                f"{upper[i]:g} for which the policy was solved. To take it in, call feedback with "
                f"cover={{{self._states[i]!r}: (low, high)}}."
            )
        return nearest

    def _points(self, given: Mapping[str, Any]) -> tuple[Array, tuple[int, ...]]:
        columns: dict[str, Array] = {}
        for name, value in given.items():
            if not (members := [name] if name in self._states else entries(name, self._states)):
                raise unknown_name("state", name, grouped(self._states))
            try:
                array = np.asarray(value, dtype=float)
            except (TypeError, ValueError):
                raise ModelError(f"State {name!r} must be a number or an array, not {value!r}.") from None
            if members == [name]:
                array = array[..., None]
            elif array.shape[-1:] != (len(members),):
                raise ModelError(f"State {name!r} has length {len(members)}, not the shape {array.shape}.")
            columns |= zip(members, np.moveaxis(array, -1, 0), strict=True)
        if missing := [name for name in self._states if name not in columns]:
            raise ModelError(f"Missing a value for state {', '.join(map(repr, missing))}.")
        try:
            x = np.stack(np.broadcast_arrays(*(columns[name] for name in self._states)), axis=-1)
        except ValueError:
            shapes = " and ".join(str(column.shape) for column in columns.values())
            raise ModelError(f"The states have the shapes {shapes}, which do not fit together.") from None
        return x.reshape(-1, x.shape[-1]), x.shape[:-1]

    @cached_property
    def _least(self) -> tuple[float, ...]:
        """The least states that have controls. For a single stock that may be 0, below its range."""
        return tuple(float(axis.edges[0]) for axis in self.snapshots[0].controls.axes)

    @cached_property
    def _states(self) -> list[str]:
        return [q.name for q in self.problem.states]

    @cached_property
    def _times(self) -> Array:
        return np.array([snapshot.t for snapshot in self.snapshots])


def _shaped(column: Array, shape: tuple[int, ...]) -> Any:
    return column.reshape(shape) if shape else float(column[0])


def _named(names: list[str], columns: Array, shape: tuple[int, ...]) -> dict[str, Any]:
    return Named({name: _shaped(column, shape) for name, column in zip(names, columns.T, strict=True)})
