"""An infinite horizon as ever longer finite ones, and the value of what comes after their end."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import NotConverged
from ocfish.limits import MAX_STEPS

_HORIZONS = 4
"""The number of horizons that are tried. A payoff that needs more grows nearly as fast as it is
discounted."""
_LEAST_STEPS = 8
"""In discrete time each quarter of the horizon needs two steps, for the tail to be estimated from it."""


def longer_horizons(discount: float, discrete: bool, weight: float, least: float = 0) -> Iterator[float]:
    """The time T at which exp(-discount T) = weight, or `least` if that is later, and then 2 T, 4 T, 8 T.

    T is rounded up to a whole number, unless it is below 1. Asking for a further one raises `NotConverged`.
    """
    end = max(math.log(1 / weight) / discount, least, _LEAST_STEPS if discrete else 0)
    end = math.ceil(end) if end > 1 else end
    for _ in range(_HORIZONS):
        yield min(end, MAX_STEPS) if discrete else end
        end *= 2
    raise NotConverged(
        f"The discounted payoff has not faded by t = {end / 2:g}, so the objective may be infinite. Raise "
        f"the discount rate, or choose an end with problem.with_values({length_name(discrete)}=...)."
    )


def length_name(discrete: bool) -> str:
    """The argument that sets the length of a problem."""
    return "steps" if discrete else "horizon"


def perpetuity(discount: float, discrete: bool) -> float:
    """The present value of 1 for ever from now on: 1 / discount, or 1 / (1 - exp(-discount)) in steps."""
    return -1 / math.expm1(-discount) if discrete else 1 / discount


def last_quarters(edges: Array, earned: Array) -> Array:
    """What the third and the fourth quarter of a grid earn, given what each of its intervals does."""
    marks = edges[-1] * np.array([0.5, 0.75, 1])
    return np.diff(np.interp(marks, edges, np.append(0, np.cumsum(earned))))


def geometric_tail(last: float, ratio: float) -> float:
    """The sum of the terms after `last`: last * (ratio + ratio^2 + ...). It is infinite unless ratio < 1."""
    return last * ratio / (1 - ratio) if ratio < 1 else math.inf


def tail_after(third: float, fourth: float, negligible: float) -> float:
    """What comes after two quarters that earn these gross amounts, continued as a geometric series.

    A fourth quarter that earns no more than `negligible` may be all rounding, so it need not show a decline.
    """
    tail = geometric_tail(fourth, fourth / third) if third > 0 else math.inf
    return min(tail, fourth) if fourth <= negligible else tail
