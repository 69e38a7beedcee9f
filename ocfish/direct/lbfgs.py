"""Projected limited-memory BFGS with backtracking, for many independent problems of one size at once.

Every call of `step` evaluates each problem once, so that NumPy's overhead is shared between them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.guards import NOT_ZERO

Function = Callable[[Array, Array], tuple[Array, Array]]
"""From points and the indices of their problems to values and gradients. NaN rejects a point."""

_MEMORY = 6
"""Pairs of steps and gradient changes that are kept. More give better directions and dearer steps."""
_ARMIJO, _BACKTRACK = 1e-4, 0.3
"""The share of the predicted decrease that Armijo's rule asks for, and the factor on a step that fails it."""
_LEAST_LENGTH = 1e-5
"""A problem is stuck once a gradient step of this share of the reach fails."""
_REGROWTH = 4
"""The factor on a gradient step that succeeded, which undoes about one backtrack."""
_FORGET_LENGTH = 1e-2
"""A quasi-Newton direction that has to be cut to this length is poor, and the memory is cleared."""
_LEAST_COSINE = 1e-8
"""The curvature condition: a pair nearer to orthogonal than this would make the update singular."""
_MOST_CLIPPED = 10
"""A quasi-Newton step is scaled to at most this many times the reach, and then clipped to it."""


class Lbfgs:
    def __init__(self, function: Function, z: Array, lower: Array, upper: Array, reach: Array) -> None:
        """No step moves an unknown by more than its `reach`."""
        self._function, self._lower, self._upper, self._reach = function, lower, upper, reach
        self.z = np.clip(z, lower, upper)
        self.value, self.gradient = function(self.z, np.arange(len(z)))
        self._s, self._y = np.zeros((2, len(z), _MEMORY, z.shape[1]))
        self._length = np.ones(len(z))
        self.stuck = ~np.isfinite(self.value)
        """No step along the projected gradient decreases these."""

    def refresh(self, rows: Array) -> None:
        """After the function of these problems has changed."""
        self.value[rows], self.gradient[rows] = self._function(self.z[rows], rows)
        self._s[rows], self._length[rows], self.stuck[rows] = 0, 1, ~np.isfinite(self.value[rows])

    def step(self, rows: Array) -> None:
        z, gradient, length = self.z[rows], self.gradient[rows], self._length[rows]
        free = ~(((z <= self._lower) & (gradient > 0)) | ((z >= self._upper) & (gradient < 0)))
        direction, informed = self._direction(rows, gradient * free, free)
        trial = np.clip(z + length[:, None] * direction, self._lower, self._upper)
        value, following = self._function(trial, rows)
        slope = np.einsum("bn,bn->b", gradient, trial - z)
        accepted = (value <= self.value[rows] + _ARMIJO * slope) & (slope < 0)
        moved = rows[accepted]
        for memory, pair in ((self._s, trial - z), (self._y, following - gradient)):
            memory[moved, :-1], memory[moved, -1] = memory[moved, 1:], pair[accepted]
        self.z[moved], self.value[moved] = trial[accepted], value[accepted]
        self.gradient[moved] = following[accepted]
        length = np.where(
            accepted, np.where(informed, 1, np.minimum(_REGROWTH * length, 1)), _BACKTRACK * length
        )
        # Projection can spoil a quasi-Newton direction, but not the gradient's.
        forget = ~accepted & informed & ((length < _FORGET_LENGTH) | (slope >= 0))
        self._s[rows[forget]], self._length[rows] = 0, np.where(forget, 1, length)
        self.stuck[rows] = ~informed & ((length < _LEAST_LENGTH) | (slope >= 0))

    def _direction(self, rows: Array, gradient: Array, free: Array) -> tuple[Array, Array]:
        """The two-loop recursion on the free unknowns, and whether it had any curvature to go by."""
        s, y = self._s[rows] * free[:, None], self._y[rows] * free[:, None]
        sy, yy = np.einsum("bmn,bmn->bm", s, y), np.einsum("bmn,bmn->bm", y, y)
        usable = sy > _LEAST_COSINE * np.sqrt(yy * np.einsum("bmn,bmn->bm", s, s))
        rho, q, alphas = usable / np.where(usable, sy, 1), gradient.copy(), np.empty(sy.shape)
        for i in reversed(range(_MEMORY)):
            alphas[:, i] = rho[:, i] * np.einsum("bn,bn->b", s[:, i], q)
            q -= alphas[:, i, None] * y[:, i]
        informed = usable.any(axis=1)
        newest = np.arange(len(q)), _MEMORY - 1 - usable[:, ::-1].argmax(axis=1)
        q *= np.where(informed, sy[newest] / np.where(informed, yy[newest], 1), 1)[:, None]
        for i in range(_MEMORY):
            q += (alphas[:, i] - rho[:, i] * np.einsum("bn,bn->b", y[:, i], q))[:, None] * s[:, i]
        longest = np.abs(q / self._reach).max(axis=1) + NOT_ZERO
        # A quasi-Newton step may go further in a few unknowns, which then meet their bounds.
        q /= np.where(informed, np.maximum(longest / _MOST_CLIPPED, 1), longest)[:, None]
        return -np.clip(q, -self._reach, self._reach), informed
