"""The change of the control that a switching function calls for, under the automatic relaxation.

The plain update maximises H, less a proximal term that keeps the control near the old one:

    change = -B^-1 gradient,    B = diag(|H_uu|) + weight * P

Where H is linear in a control, the objective feels a change only through the states, which integrate it. A
fast ripple then costs almost nothing, and under a diagonal P takes hundreds of sweeps to die out. So P
correlates changes at nearby times by exp(-|t - s| / time), which measures their running integral. The inverse
of that matrix is tridiagonal, also on any subset of the times.

Earlier sweeps then correct B for what H does not see: how a change at one time moves the switching function
at another. That is the limited-memory BFGS method in its compact form, with bounds.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpttrs

from ocfish.arrays import Array

_MEMORY = 12
"""Sweeps that are remembered. More would save a few sweeps on singular arcs, and make each one dearer."""
_FIRST_MOVE = 0.2
"""With nothing remembered, the largest change, as a share of the control's size."""
_LEAST_ALIGNMENT = 1e-8
"""A sweep is remembered only if it showed the objective to be concave by more than rounding could."""
_BOUND_ROUNDS = 8
"""How often an update is found again after more control values have met their bounds."""
_UNCORRELATED = 50.0
"""A gap at which the correlation is below rounding."""
_LEAST_GAP = 1e-7
"""Closer values would be correlated to within rounding."""


class Proximal:
    """The matrix P = diag(root) C diag(root), with the correlation C."""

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


class QuasiNewton:
    """Gradients and curvatures are those of a cost, so the update runs against the gradient."""

    def __init__(self, proximal: Proximal) -> None:
        self._proximal = proximal
        self.forget()

    def forget(self) -> None:
        self._moves, self._images, self._responses = np.empty((3, 0, len(self._proximal.weights)))
        self._weight = 0.0
        """Of the proximal term."""

    @property
    def informed(self) -> bool:
        return bool(len(self._moves))

    def remember(self, move: Array, response: Array, curvature: Array) -> None:
        """A change of the control, the change of the gradient that followed, and H's own curvature."""
        proximal, moved, product = self._proximal, move != 0, move @ response
        image = proximal.times(move)
        # The proximal term stands for the part of the response that came through the states.
        indirect = (response - curvature * move)[moved]
        square = float(proximal.solve(indirect[None], moved, proximal.diagonal)[0] @ indirect)
        if not product > _LEAST_ALIGNMENT * np.sqrt(square * (move @ image)):
            self._weight /= 2  # no curvature was met, so a longer step is safe to try
            return
        self._moves, self._images, self._responses = (
            np.vstack([old[1 - _MEMORY :], new])
            for old, new in ((self._moves, move), (self._images, image), (self._responses, response))
        )
        self._weight = max(np.sqrt(square / (move @ image)), _LEAST_ALIGNMENT * self._weight)

    def change(self, gradient: Array, curvature: Array, least: Array, most: Array, sizes: Array) -> Array:
        """A change between `least` and `most` along which the cost falls, unless none does."""
        free, weights = np.where(gradient > 0, least < 0, most > 0), self._proximal.weights
        if not self._weight:
            self._weight = float(np.abs(gradient * free / weights / sizes).max()) / _FIRST_MOVE
        if self.informed:
            try:
                if (change := self._corrected(gradient, curvature, least, most, free)).any():
                    return change
            except np.linalg.LinAlgError:  # the remembered sweeps repeat each other
                pass
        return np.clip(np.nan_to_num(-gradient / (curvature + self._weight * weights)), least, most)

    def _corrected(self, gradient: Array, curvature: Array, least: Array, most: Array, free: Array) -> Array:
        """The best change that is met for the curvature B - W' M^-1 W, where B is that of the plain update.

        Woodbury's identity inverts its part in the values that are off their bounds.
        """
        proximal, count = self._proximal, len(self._moves)
        W = np.vstack([self._responses, curvature * self._moves + self._weight * self._images])
        products, M = self._moves @ W.T, np.zeros((2 * count, 2 * count))
        M[count:] = products
        M[count:, :count] = np.tril(products[:, :count], -1)
        M[:count, count:] = M[count:, :count].T
        M[range(count), range(count)] = -np.diag(products)
        inverse, diagonal = np.linalg.inv(M), curvature + self._weight * proximal.diagonal
        best, change, lowest, slope = np.zeros_like(gradient), np.zeros_like(gradient), 0.0, gradient
        for _ in range(_BOUND_ROUNDS):
            if not free.any():
                break
            part = W[:, free]
            solved = proximal.solve(np.vstack([part, slope[free]]), free, diagonal)
            wanted = change.copy()
            wanted[free] -= (
                solved[-1] + np.linalg.solve(M - solved[:-1] @ part.T, part @ solved[-1]) @ solved[:-1]
            )
            change = np.clip(wanted, least, most)
            slope = (
                gradient
                + curvature * change
                + self._weight * proximal.times(change)
                - inverse @ (W @ change) @ W
            )
            if (predicted := (gradient + slope) @ change / 2) < lowest:
                best, lowest = change, predicted
            if (change == wanted).all():
                break
            free = free & (change == wanted)
        return best
