"""The array type used throughout, and sizes read off arrays."""

from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]


def magnitude(values: Array) -> Array:
    """Absolute values, with 0 for those that are not finite."""
    return np.where(np.isfinite(values), np.abs(values), 0.0)
