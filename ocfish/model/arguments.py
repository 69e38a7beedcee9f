"""Check the names, units and horizons that the builder is given."""

from __future__ import annotations

import math

import numpy as np

from ocfish.errors import ModelError
from ocfish.limits import MAX_STEPS
from ocfish.model.expressions import real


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
