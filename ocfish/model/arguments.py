"""Check the names, units and horizons that the builder is given."""

from __future__ import annotations

import math
import sys
import warnings
from numbers import Integral

import numpy as np

from ocfish.errors import ModelError
from ocfish.limits import MAX_CONTROLS, MAX_STEPS
from ocfish.model.expressions import real

_YEARS = 1900, 2300
"""A free horizon with both ends in this range reads like two dates."""
_FACTORS, _LONG = (0.8, 1.0), 5
"""A rate in this range leaves under 2% of the weight after so long, and is a usual factor for a year."""


def warn(message: str) -> None:
    """A warning that points at the line of the user's program."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("ocfish."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def warn_of_slips(horizon: object, discount: float, length: float) -> None:
    """Of settings that are valid, but more likely meant as a calendar or as a discount factor."""
    if isinstance(horizon, tuple | list) and _YEARS[0] <= horizon[0] <= horizon[1] <= _YEARS[1]:
        first, last = horizon
        warn(
            f"horizon=({first:g}, {last:g}) is a free final time, that long after time 0. For the calendar "
            f"years, give horizon={last - first:g} and origin={first:g}."
        )
    if _FACTORS[0] <= discount < _FACTORS[1] and length >= _LONG:
        warn(
            f"discount={discount:g} is a rate of {discount:.0%} for each unit of time. If it is meant as a "
            f"discount factor, give discount=-math.log({discount:g}), which is {-math.log(discount):.4g}."
        )


def as_size(size: object, name: str) -> int:
    if not isinstance(size, Integral) or isinstance(size, bool) or not 1 <= int(size) <= MAX_CONTROLS:
        raise ModelError(
            f"The size of {name!r} must be a whole number from 1 to the limit of {MAX_CONTROLS:,}, "
            f"not {size!r}."
        )
    return int(size)


def is_vector(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1


def as_name(value: object, what: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ModelError(f"{what} must be text that is not empty, not {value!r}.")
    return value


def as_unit(unit: str | None) -> str:
    return as_name(unit, "A unit") if unit else ""


def horizon_span(horizon: object) -> tuple[float, float]:
    if isinstance(horizon, tuple | list) and len(horizon) == 2:
        shortest, longest = (real(end, "Each end of a free horizon") for end in horizon)
        if not 0 <= shortest <= longest or longest == 0:
            raise ModelError(f"A free horizon needs 0 <= shortest <= longest, not {horizon!r}.")
        return shortest, longest
    length = real(horizon, "The horizon", finite=False)
    if length <= 0:
        raise ModelError(f"The horizon must be positive, not {length:g}.")
    return length, length


def step_span(steps: object) -> tuple[float, float]:
    count = real(steps, "The number of steps", finite=False)
    if count < 1 or (count < math.inf and count != round(count)):
        raise ModelError(f"The number of steps must be a positive whole number or math.inf, not {count:g}.")
    if MAX_STEPS < count < math.inf:
        raise ModelError(f"{count:,.0f} steps exceed the limit of {MAX_STEPS:,}. Use fewer, or math.inf.")
    return count, count
