"""Guards against overflow, division by zero and rounding, which the methods and the checks share."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array

NOT_ZERO = 1e-300
"""Stands for a divisor of 0. It is near the least normal float, so it changes no other value."""
ZERO_CURVATURE = 1e-9
"""H_uu times the control's size counts as zero below this share of the switching function's usual size."""
TIME_ROUNDING = 1e-12
"""A time is moved by this much, relatively, so that rounding does not decide its side of an edge."""
_LARGEST_EXPONENT = 700
"""The exponential overflows just above 709."""


def compounded(discount: float, t: Array | float) -> Array:
    """exp(discount * t), from present to current value. It stays finite."""
    return np.exp(np.minimum(discount * t, _LARGEST_EXPONENT))


def discounted(discount: float, t: Array) -> Array:
    """exp(-discount * t), from current to present value. It stays positive, so it may be divided by."""
    return np.exp(-np.minimum(discount * t, _LARGEST_EXPONENT))
