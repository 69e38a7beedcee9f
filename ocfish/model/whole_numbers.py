"""The whole numbers of a model: one *choice* for each period of each integer control, and each such decision.

A *calendar* gives every choice a value. Arrays of calendars have a row for each, and a column for each choice
in the order of time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ocfish.arrays import Array
from ocfish.errors import Infeasible, ModelError, Unsupported
from ocfish.limits import MAX_WHOLE_NUMBERS
from ocfish.model.features import Feature
from ocfish.model.frozen import Model

_ROUNDING = 1e-9
"""A bound this near a whole number is that number, and a run this much shorter than `min_up` is long
enough."""


@dataclass(frozen=True, eq=False)
class Choices:
    model: Model
    control: Array
    """For each choice, the place of its control or decision among the model's controls."""
    start: Array
    """The time from which it holds."""
    lower: Array
    upper: Array

    @classmethod
    def of(cls, model: Model) -> Choices | None:
        controls = [(j, c) for j, c in enumerate(model.graph.spec.controls) if c.integer]
        if not controls:
            return None
        lower, upper = np.ceil(model.controls.lower - _ROUNDING), np.floor(model.controls.upper + _ROUNDING)
        starts = []
        for j, c in controls:
            if lower[j] > upper[j]:
                raise Infeasible(f"No whole number lies between the bounds of {c.name!r}.")
            if not c.decision and (model.horizon == math.inf or model.free_time):
                raise Unsupported(
                    f"The integer control {c.name!r} needs a fixed and finite horizon.", Feature.WHOLE_NUMBERS
                )
            steps = model.horizon if model.discrete and not model.holds[j] else 0
            starts.append(np.zeros(1) if c.decision else np.arange(steps) if steps else model.periods(j)[:-1])
        start = np.concatenate(starts)
        if len(start) > MAX_WHOLE_NUMBERS:
            raise ModelError(
                f"The problem has {len(start):,} whole numbers to choose, above the limit of "
                f"{MAX_WHOLE_NUMBERS:,}. Lengthen the periods with hold=, or shorten the horizon."
            )
        control = np.repeat([j for j, _ in controls], [len(each) for each in starts])
        order = np.argsort(start, kind="stable")
        return cls(model, control[order], start[order], lower[control[order]], upper[control[order]])

    def __len__(self) -> int:
        return len(self.start)

    @property
    def controls(self) -> list[int]:
        return np.unique(self.control).tolist()

    @property
    def middle(self) -> Array:
        """A time at which each choice holds, clear of the rounding at the ends of its period."""
        if self.model.discrete:
            return self.start
        held = np.where(np.isinf(self.model.holds), 0, self.model.holds)[self.control]
        return self.start + np.minimum(held, self.model.shortest - self.start) / 2

    def place(self, j: int, t: float) -> int:
        """The choice that sets control j at this time, or its first one."""
        own = np.flatnonzero(self.control == j)
        return int(own[np.searchsorted(self.start[own][1:], t, side="right")])

    def allowed(self, calendars: Array) -> Array:
        """Which calendars, or beginnings of calendars, keep to the bounds, `min_up` and `max_switches`.

        A control is 0 before time 0, so starting at 1 is a switch. Its last run must last `min_up` too.
        """
        made = calendars.shape[1]
        found: Array = np.all((calendars >= self.lower[:made]) & (calendars <= self.upper[:made]), axis=1)
        for j in self.controls:
            declared, own = self.model.graph.spec.controls[j], np.flatnonzero(self.control[:made] == j)
            if declared.min_up is None and declared.max_switches is None:
                continue
            changes, start = np.diff(calendars[:, own], axis=1, prepend=0), self.start[own]
            if declared.max_switches is not None:
                found &= np.count_nonzero(changes, axis=1) <= declared.max_switches.at(self.model.values)
            if declared.min_up is not None:
                least = declared.min_up.at(self.model.values) * (1 - _ROUNDING)
                until = np.maximum.accumulate(np.where(changes > 0, start + least, 0), axis=1)
                found &= ~(((changes < 0) & (start < until)) | (until > self.model.horizon)).any(axis=1)
        return found

    def neighbours(self, calendar: Array, reach: int) -> Array:
        """The allowed calendars one move away, the shortest moves first.

        A move adds 1 to a choice or takes 1 from it; hands 1 from one choice to another at most `reach`
        places away; or sets up to that many consecutive periods of a control to 0 or to 1.
        """
        unit, found = np.eye(len(self), dtype=np.float32), []
        calendar = calendar.astype(np.float32)
        for length in range(min(reach + 1, len(self))):
            change = unit[length:] - unit[:-length] if length else unit
            moved = [calendar + change, calendar - change]
            for own in (np.flatnonzero(self.control == j) for j in self.controls):
                if 0 < length < len(own):
                    windows = unit[sliding_window_view(own, length + 1)].any(axis=1)
                    moved += [np.where(windows, level, calendar) for level in (0.0, 1.0)]
            found += [each[self.allowed(each) & (each != calendar).any(axis=1)] for each in moved]
        calendars = np.concatenate(found)
        return calendars[np.sort(np.unique(calendars, axis=0, return_index=True)[1])]
