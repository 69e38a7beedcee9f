"""The change of the control that a switching function calls for.

The plain update maximises H at each time, less a proximal term that keeps the control near the old one. Earlier
sweeps then correct it for what H does not see: how a change at one time moves the switching function at
another. That is the limited-memory BFGS method in its compact form, with bounds.
"""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array

_MEMORY = 20
"""Sweeps that are remembered. More would save a few sweeps on singular arcs, and make each one dearer."""
_FIRST_MOVE = 0.2
"""With nothing remembered, the largest change, as a share of the control's size."""
_LEAST_ALIGNMENT = 1e-8
"""A sweep is remembered only if it showed the objective to be concave by more than rounding could."""
_BOUND_ROUNDS = 6
"""How often an update is found again after more control values have met their bounds."""


class Update:
    """Gradients and curvatures are those of a cost, so the update runs against the gradient."""

    def __init__(self, metric: Array) -> None:
        """`metric` weighs each control value in the proximal term."""
        self._metric = metric
        self.forget()

    def forget(self) -> None:
        self._moves, self._responses = np.empty((2, 0, len(self._metric)))
        self._proximal = 0.0

    @property
    def informed(self) -> bool:
        return bool(len(self._moves))

    def remember(self, move: Array, response: Array, curvature: Array) -> None:
        """A change of the control, the change of the gradient that followed, and H's own curvature."""
        product, metric = move @ response, self._metric
        if product <= _LEAST_ALIGNMENT * np.sqrt((move**2 @ metric) * (response**2 @ (1 / metric))):
            self._proximal /= 2  # no curvature was met, so a longer step is safe to try
            return
        self._moves = np.vstack([self._moves[1 - _MEMORY :], move])
        self._responses = np.vstack([self._responses[1 - _MEMORY :], response])
        # The proximal term stands for the part of the response that came through the states.
        indirect = (response - curvature * move) * (move != 0)
        self._proximal = max(indirect**2 @ (1 / metric) / product, _LEAST_ALIGNMENT * self._proximal)

    def change(self, gradient: Array, curvature: Array, least: Array, most: Array, sizes: Array) -> Array:
        """A change between `least` and `most` along which the cost falls, unless none does."""
        free = np.where(gradient > 0, least < 0, most > 0)
        if not self._proximal:
            self._proximal = float(np.abs(gradient * free / self._metric / sizes).max()) / _FIRST_MOVE
        diagonal = curvature + self._proximal * self._metric
        if self.informed:
            change = self._corrected(gradient, diagonal, least, most, free)
            if gradient @ change < 0:
                return change
        return np.clip(np.nan_to_num(-gradient / diagonal), least, most)

    def _corrected(self, gradient: Array, diagonal: Array, least: Array, most: Array, free: Array) -> Array:
        """For the curvature diagonal - W' M^-1 W, whose free part Woodbury's identity inverts."""
        moves, count = self._moves, len(self._moves)
        W = np.vstack([self._responses, moves * diagonal])
        products = moves @ W.T
        M = np.zeros((2 * count, 2 * count))
        M[count:] = products
        M[count:, :count] = np.tril(products[:, :count], -1)
        M[:count, count:] = M[count:, :count].T
        M[range(count), range(count)] = -np.diag(products)
        best, change, lowest = np.zeros_like(gradient), np.zeros_like(gradient), 0.0
        try:
            inverse = np.linalg.inv(M)
            for _ in range(_BOUND_ROUNDS):
                scaled = W * (free / diagonal)
                reduced = gradient - (inverse @ (W @ (change * ~free))) @ W
                correction = np.linalg.solve(M - scaled @ W.T, scaled @ reduced) @ scaled
                wanted = np.where(free, -reduced / diagonal - correction, change)
                change = np.clip(wanted, least, most)
                image = W @ change
                predicted = gradient @ change + (change**2 @ diagonal - image @ inverse @ image) / 2
                if predicted < lowest:
                    best, lowest = change, predicted
                if (change == wanted).all():
                    break
                free = free & (change == wanted)
        except np.linalg.LinAlgError:  # the remembered sweeps repeat each other
            self.forget()
        return best
