"""Numbers such as -99.99 that stand for a missing value."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array

_NINES = re.compile(r"-9+(\.9+)?|99+(\.9+)?")
_FILLS = (-32768, -32767, 32767, -2147483648, -2147483647)
"""The ends of the ranges of integers, with which binary formats fill gaps."""
_HUGE = 1e20
"""From here on a value is the fill of a netCDF file, such as 1e20, -1e34 or 9.97e36, if others are not."""
_HUGE_RATIO = 1e6
"""Counts of cells or larvae can be huge too, but do not leap by this factor."""
_FAR = 2.5
"""A code is so many times further from 0 than any value on its side. An index of up to 35 still has -99."""
_UNLIKE = 10
"""The ratio at which two numbers are no longer of like size."""
_SPREADS = 3
"""So many times the range of the other values from them, a number is far outside whatever its size."""


class Suspects(NamedTuple):
    """Masks of the values that look like codes."""

    far: Array
    """Too far from the other values to be one of them."""
    doubtful: Array
    """Outside the other values, but of a size that they could reach."""


def suspects(values: Array) -> Suspects:
    """Judge each value that is written like a code against those that are not. NaN is ignored."""
    finite = np.isfinite(values)
    codes = [value for value in np.unique(values[finite]).tolist() if _could_be_code(value)]
    others = values[finite & ~np.isin(values, codes)]
    outside = [code for code in codes if _is_outside(code, others)]
    far = [code for code in outside if not _is_within_reach(code, others)]
    return Suspects(np.isin(values, far), np.isin(values, outside) & ~np.isin(values, far))


def _digits(value: float) -> str:
    """To single precision, in which -99.9 is -99.900002."""
    return f"{value:.0f}" if value.is_integer() else f"{value:.7g}"


def _could_be_code(value: float) -> bool:
    return abs(value) >= _HUGE or value in _FILLS or bool(_NINES.fullmatch(_digits(value)))


def _is_short(code: float) -> bool:
    """Real data often hit -9, -9.9, -99, 99 or 999, and seldom a longer run of nines."""
    return _digits(code) in ("-9", "-9.9", "-99", "99", "999")


def _is_outside(code: float, others: Array) -> bool:
    if not others.size:
        return -_HUGE < code < 0 and not _is_short(code)
    size = np.abs(others).max()
    if abs(code) >= _HUGE:
        return bool(abs(code) > _HUGE_RATIO * size > 0)
    return bool(code < _FAR * min(others.min(), 0) if code < 0 else code > _FAR * size > 0)


def _is_within_reach(code: float, others: Array) -> bool:
    if not _is_short(code):
        return False
    size = np.abs(others).max()
    if code > 0:
        return bool(code <= _UNLIKE * size)
    like_size = -code <= _FAR * size and np.median(np.abs(others)) <= _UNLIKE * -code
    return bool(like_size and others.min() - code <= _SPREADS * np.ptp(others))
