"""The proximal term: how far a change of the control counts as being from the old control.

Where H is linear in a control, the objective feels a change only through the states, which integrate it. A
fast ripple then costs almost nothing, and under a plain sum of squares takes hundreds of sweeps to die out.
So changes at nearby times are correlated by exp(-|t - s| / time), which measures their running integral.
The inverse of that matrix is tridiagonal, also on any subset of the times.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpttrs

from ocfish.arrays import Array

_UNCORRELATED = 50.0
"""A gap at which the correlation is below rounding."""
_LEAST_GAP = 1e-7
"""Closer values would be correlated to within rounding."""


class Proximal:
    """The matrix diag(root) C diag(root), with the correlation C."""

    def __init__(self, weights: Array, lengths: Array) -> None:
        """A slow change costs `weights` times its square. `lengths` are the spans of the control values, in
        units of the time over which they are correlated; an infinite one stands alone."""
        lengths = np.clip(lengths, _LEAST_GAP, 2 * _UNCORRELATED)
        self.weights, self.diagonal = weights, weights * np.tanh(lengths / 2)
        self._root, self._places = np.sqrt(self.diagonal), np.cumsum(lengths) - lengths / 2
        self._links, self._precisions = _factors(self._places)

    def times(self, change: Array) -> Array:
        if len(change) == 1:  # LAPACK takes no empty array
            return self.diagonal * change
        return self._root * dpttrs(self._precisions, -self._links, self._root * change)[0]

    def solve(self, rows: Array, free: Array, diagonal: Array) -> Array:
        """Each row times the inverse of the part of the matrix that is `free`, scaled to this diagonal."""
        links, precisions = _factors(self._places[free])
        root = np.sqrt(diagonal[free])
        found = rows / root
        found[:, :-1] -= links * found[:, 1:]
        found *= precisions
        found[:, 1:] -= links * found[:, :-1]
        return found / root


def _factors(places: Array) -> tuple[Array, Array]:
    """The inverse of the correlation is L diag(precisions) L', where L has -links below its unit diagonal."""
    gaps = np.diff(places)
    return np.exp(-gaps), np.append(-1 / np.expm1(-2 * gaps), 1)
