"""The characteristic roots of a linear system with lags, in continuous or discrete time."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import LimitReached

_MAX_ORDER = 1500
Lagged = Mapping[float, Array]
"""The matrix that multiplies the states at each positive lag."""


def multipliers(now: Array, late: Lagged) -> Array:
    """The eigenvalues of x[k+1] = now x[k] + sum of late[lag] x[k - lag], with the past as extra states."""
    depth = int(max(late))
    matrix, past = _frame(now, late, depth)
    for lag, part in late.items():
        matrix[: len(now), past[int(lag)]] += part[:, past[0]]
    matrix[past[1:], past[:-1]] = 1
    return np.linalg.eigvals(matrix)


def exponents(now: Array, late: Lagged) -> Array:
    """The rightmost roots s of det(s - now - sum of late[lag] exp(-s lag)) = 0.

    The past is collocated at enough Chebyshev points to resolve every frequency that can be unstable.
    The eigenvalues of that matrix are refined, and thereby checked, on the equation itself.
    """
    longest = max(late)
    degree = 14 + math.ceil(0.7 * longest * _fastest(now, late))
    matrix, past = _frame(now, late, degree)
    nodes = longest * (np.cos(np.linspace(0, np.pi, degree + 1)) - 1) / 2
    weights = (-1.0) ** np.arange(degree + 1)
    weights[[0, -1]] /= 2
    slopes = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(degree + 1))
    slopes -= np.diag(slopes.sum(axis=1))
    matrix[past[1:, None], past[None]] = slopes[1:, :, None]
    for lag, part in late.items():
        hit = nodes == -lag
        basis = hit * 1.0 if hit.any() else weights / (-lag - nodes)
        matrix[: len(now), past] += (basis / basis.sum())[:, None] * part[:, None, past[0]]

    guesses = np.linalg.eigvals(matrix).astype(complex)
    guesses = guesses[(guesses.imag >= 0) & (guesses.real * longest > -200)]
    roots = _refined(now, late, guesses)
    true = np.abs(roots - guesses) <= 1e-3 * np.abs(guesses) + 1e-10 * degree**2 / longest
    pairs = roots[true & (guesses.imag > 0)]
    return np.concatenate([roots[true & (guesses.imag == 0)].real, pairs, pairs.conj()])


def followed(now: Array, late: Lagged, known: Array) -> Array | None:
    """The roots that continue those `known` of a system close by, or None if any is hard to follow."""
    if not len(known):
        return None
    rough = _refined(now, late, known)
    roots = _refined(now, late, rough)
    gaps = np.abs(known[:, None] - known) + np.diag(np.full(len(known), np.inf))
    near = np.abs(roots - known) < 0.3 * np.minimum(gaps.min(axis=1), np.pi / max(late))
    roots = np.where(known.imag == 0, roots.real, roots)
    return roots if (near & (np.abs(roots - rough) * max(late) < 1e-5)).all() else None


def _frame(now: Array, late: Lagged, depth: int) -> tuple[Array, Array]:
    """A matrix with room for `depth` past values of each lagged state, and their indices by age."""
    n, lagged = len(now), np.flatnonzero(np.any([part != 0 for part in late.values()], axis=(0, 1)))
    order = n + depth * len(lagged)
    if order > _MAX_ORDER:
        raise LimitReached(
            f"The lag {max(late):g} is too long beside the model's fastest rate: its roots need a matrix of "
            f"order {order:,}, and the limit is {_MAX_ORDER:,}. Shorten the lag, or its range."
        )
    matrix = np.zeros((order, order))
    matrix[:n, :n] = now
    return matrix, np.vstack([lagged, np.arange(n, order).reshape(depth, -1)])


def _fastest(now: Array, late: Lagged) -> float:
    """A frequency w above which the feedback |(iw - now)^-1| sum |late| is too weak to sustain a root."""
    feedback = sum((np.abs(part) for part in late.values()), np.zeros_like(now))
    bound = np.abs(np.linalg.eigvals(np.abs(now) + feedback)).max()
    resonances = np.abs(np.linalg.eigvals(now).imag)
    trials = np.concatenate([np.geomspace(1e-6, 1, 48) * bound, resonances[resonances > 0] * (1 + 1e-7)])
    lagged = feedback.any(axis=0)
    response = np.abs(np.linalg.inv((1e-9 + 1j) * trials[:, None, None] * np.eye(len(now)) - now))
    gains = np.abs(np.linalg.eigvals(response[:, lagged] @ feedback[:, lagged])).max(axis=1)
    return float(min(bound, 1.35 * trials[gains > 0.95].max(initial=0)))


def _refined(now: Array, late: Lagged, roots: Array) -> Array:
    """Newton's method on the determinant D, whose logarithmic derivative is trace(D^-1 D')."""
    roots, identity = roots.copy(), np.eye(len(now))
    for _ in range(3):
        s = roots[:, None, None]
        terms = {lag: part * np.exp(-s * lag) for lag, part in late.items()}
        matrix = s * identity - now - sum(terms.values())
        slope = identity + sum(lag * term for lag, term in terms.items())
        regular = np.isfinite(np.linalg.slogdet(matrix)[1])
        step = 1 / np.trace(np.linalg.solve(matrix[regular], slope[regular]), axis1=1, axis2=2)
        roots[regular] -= step
    return roots
