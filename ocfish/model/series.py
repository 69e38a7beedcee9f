"""Known functions of time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.limits import MAX_STEPS


class Times(np.ndarray):
    """Times that remember where in a file the first and the last of them stand.

    A slice, or a result of arithmetic, no longer matches the file and does not remember.
    """

    places: tuple[str, str] | None = None
    kind: str = "linear"
    """The kind of series that the file was read as."""

    @classmethod
    def of(cls, times: Array, places: tuple[str, str] | None, kind: str) -> Times:
        placed = times.view(cls)
        placed.places, placed.kind = places, kind
        return placed

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __reduce__(self) -> tuple[Any, ...]:
        return Times.of, (np.asarray(self), self.places, self.kind)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


@dataclass(frozen=True, eq=False)
class Series:
    """Values at increasing times, joined by lines or held as steps."""

    name: str
    times: Array
    values: Array
    kind: str

    @classmethod
    def of(cls, name: str, times: object, values: object, kind: str | None) -> Series:
        if kind is None:
            kind = times.kind if isinstance(times, Times) else "linear"
        if kind not in ("linear", "step"):
            raise unknown_name("kind of series", kind, ["linear", "step"])
        t, v = _column(times, f"times of series {name!r}"), _column(values, f"values of series {name!r}")
        if len(t) != len(v) or len(t) < 2:
            raise ModelError(
                f"Series {name!r} has {len(t)} times and {len(v)} values. It needs as many of each, "
                "and at least two."
            )
        bad = ~np.isfinite(v) | ~np.isfinite(t)
        bad[-1] = not np.isfinite(v[-1]) or np.isnan(t[-1])  # the last time may be infinite
        if bad.any():
            row = int(bad.argmax())
            raise ModelError(f"Series {name!r}, row {row + 1}: ({t[row]}, {v[row]}) is NaN or infinite.")
        if (back := np.diff(t) <= 0).any():
            row = int(back.argmax()) + 1
            raise ModelError(
                f"The times of series {name!r} must increase, but row {row + 1} has {t[row]:g} "
                f"after {t[row - 1]:g}."
            )
        return cls(name, Times.of(t, times.places, kind) if isinstance(times, Times) else t, v, kind)

    def check_covers(self, end: float) -> None:
        """Refuse to extrapolate. The last step lasts as long as the one before it."""
        last = 2 * self.times[-1] - self.times[-2] if self.kind == "step" else self.times[-1]
        late = bool(self.times[0] > 0)
        if late or last < end * (1 - 1e-12):
            places = getattr(self.times, "places", None) or ("row 1", f"row {len(self.times)}")
            advice = (
                f"It starts at {places[0]}. Add earlier rows."
                if late
                else f"It ends at {places[1]}. Add later rows, or shorten the horizon."
            )
            raise ModelError(
                f"Series {self.name!r} covers times {self.times[0]:g} to {last:g}, not the horizon from 0 "
                f"to {end:g}. {advice}"
            )

    def lines(self, t: Array) -> tuple[Array, Array]:
        """Intercept and slope of the piece that holds each time."""
        i = np.maximum(np.searchsorted(self.times, t, side="right") - 1, 0)
        if self.kind == "step":
            return self.values[i], np.zeros(len(t))
        i = np.minimum(i, len(self.times) - 2)
        slope = (self.values[i + 1] - self.values[i]) / (self.times[i + 1] - self.times[i])
        return self.values[i] - slope * self.times[i], slope

    @property
    def breaks(self) -> Array:
        """The times at which the value or its slope jumps."""
        intercept, slope = self.lines(self.times)
        smooth = np.isclose(slope[1:], slope[:-1], rtol=1e-12, atol=0)
        return np.asarray(self.times)[1:][~smooth if self.kind == "linear" else np.diff(intercept) != 0]


def _column(data: object, what: str) -> Array:
    if hasattr(data, "__len__") and len(data) > MAX_STEPS:
        raise ModelError(f"The {what} number {len(data):,}; the limit is {MAX_STEPS:,}.")
    try:
        column = np.array(data, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"The {what} must be numbers: {error}.") from None
    if column.ndim != 1:
        raise ModelError(f"The {what} must be one list of numbers, not of shape {column.shape}.")
    return column
