"""The linearised dynamics of a small program without delays, solved for all its pieces at once."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ocfish.arrays import Array


class DenseDynamics:
    """Each piece gives its states in terms of those at its start. That leaves a small system at the edges.

    A singular matrix raises `LinAlgError`.
    """

    def __init__(self, states: Array, rows: Array, unknowns: int) -> None:
        """`states` has the shape (pieces, support points, states), and `rows` one point less."""
        pieces, _, nx = states.shape
        self._nx = nx
        self.states, self.rows = states[:, 1:].ravel(), rows.ravel()
        self._places = rows.reshape(pieces, -1, 1) * unknowns + states.reshape(pieces, 1, -1)
        self._across = np.eye((pieces - 1) * nx)
        """How the states at each inner edge follow those at the earlier ones."""
        below = [self._across[k * nx : (k + 1) * nx] for k in range(pieces - 1)]
        self._bands = [(a[:, : k * nx], b[:, : k * nx]) for k, (a, b) in enumerate(pairwise(below), 1)]

    def factorise(self, jacobian: Array) -> None:
        blocks, nx = jacobian.take(self._places), self._nx
        self._own = np.linalg.inv(blocks[:, :, nx:])
        self._carried = self._own[1:] @ blocks[1:, :, :nx]
        for transition, (earlier, later) in zip(-self._carried[:-1, -nx:], self._bands, strict=True):
            np.matmul(transition, earlier, later)

    def solve(self, rhs: Array) -> Array:
        """The states that these columns of right-hand sides ask for."""
        nx, width = self._nx, rhs.shape[1]
        x = self._own @ rhs.reshape(len(self._own), -1, width)
        x[1:] -= self._carried @ (self._across @ x[:-1, -nx:].reshape(-1, width)).reshape(-1, nx, width)
        return x.reshape(rhs.shape)

    def solve_transposed(self, rhs: Array) -> Array:
        """The multipliers of the rows, for one slope in the states."""
        nx, slope = self._nx, rhs.reshape(len(self._own), 1, -1).copy()
        slope[:-1, 0, -nx:] -= ((slope[1:] @ self._carried).ravel() @ self._across).reshape(-1, nx)
        return (slope @ self._own).ravel()
