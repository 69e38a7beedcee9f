"""The eigenvalues of an equilibrium or, with lags, its characteristic roots, and which are marginal."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import LimitReached
from ocfish.stability.search import solved
from ocfish.stability.steady import EPSILON, Steady

_MAX_ORDER = 1500
"""The largest matrix whose eigenvalues are sought. The work grows as the cube of its order."""
Lagged = Mapping[float, Array]
"""The matrix that multiplies the states at each positive lag."""


class Spectrum(NamedTuple):
    """Roots, the least stable first. `growth` is the real part or, for a map, the modulus less 1."""

    roots: Array
    growth: Array
    margin: Array
    """The growth that rounding could account for."""
    group: Array
    """The first of the states that each root belongs to."""

    @property
    def excess(self) -> Array:
        """Growth beyond the margin, in falling order: continuous along a branch, and positive if unstable."""
        return np.sort(np.nan_to_num(self.growth - self.margin, nan=-np.inf, posinf=np.inf))[::-1]

    @property
    def unstable(self) -> int:
        return int((self.growth > self.margin).sum())

    @property
    def marginal(self) -> int:
        return int((np.abs(self.growth) <= self.margin).sum())

    def leading(self, group: int) -> Array:
        """The unstable roots of a group, and the next few."""
        return whole_pairs(self.roots[self.group == group], self.unstable + 6)

    @property
    def stable(self) -> bool:
        return bool(len(self.roots) and (self.growth < -self.margin).all())


def whole_pairs(roots: Array, count: int) -> Array:
    """The first `count` roots, and more if that would split a conjugate pair."""
    return roots[: count + max(int(np.sign(roots[:count].imag).sum()), 0)]


def spectrum(steady: Steady, point: Array, near: Spectrum | None = None) -> Spectrum:
    """Each group of states that act on one another is taken alone, so a fast one cannot drown a slow one.

    With lags, it is much quicker to follow the leading roots of a point `near` this one than to start afresh.
    """
    now, late, noise = _linearised(steady, point)
    discrete, sizes = steady.model.discrete, np.abs(now) + sum(np.abs(part) for part in late.values())
    found, margins, groups = [], [], []
    for group in _groups((sizes != 0).tobytes(), steady.n):
        block = (group[:, None], group)
        lagged = {lag: part[block] for lag, part in late.items() if part[block].any()}
        if not np.isfinite(sizes[block]).all():
            roots, size = now[block][0] if len(group) == 1 else np.full(len(group), np.nan), 0.0
        else:
            own = now[block]
            if not lagged:
                roots = _eigenvalues(own)
            elif discrete:
                roots = _multipliers(own, lagged)
            else:
                close = None if near is None else _followed(own, lagged, near.leading(group[0]))
                roots = _exponents(own, lagged) if close is None else close
            size = np.abs(_eigenvalues(sizes[block] + np.diag(noise[group]))).max()
        found.append(roots)
        groups.append(np.full(len(roots), group[0]))
        margins.append(np.full(len(roots), 16 * EPSILON * size))
    roots = np.concatenate(found).astype(complex)
    growth = np.abs(roots) - 1 if discrete else roots.real
    order = np.lexsort((-roots.imag, -growth))
    return Spectrum(
        roots[order], growth[order], np.concatenate(margins)[order], np.concatenate(groups)[order]
    )


def surely_stable(steady: Steady, point: Array) -> bool:
    """Stable wherever rounding may have put the equilibrium. That rules out a double root."""
    if not spectrum(steady, point).stable:
        return False
    balance = steady.balance(point[None])
    _, slopes = steady.per_head(point[None], balance, steady.anchored(point[None]))
    uncertainty = np.where(steady.anchored(point), 0, balance.noise)
    shift = np.append(2 * solved(slopes[:, :, :-1], uncertainty)[0], 0)
    return all(spectrum(steady, point + side * shift).stable for side in (-1, 1))


def _eigenvalues(matrix: Array) -> Array:
    return matrix[0] if len(matrix) == 1 else np.linalg.eigvals(matrix)


def _linearised(steady: Steady, point: Array) -> tuple[Array, Lagged, Array]:
    model, rows = steady.model, steady.rows
    found, count = steady.evaluate(steady.rest.linear, point[None]), len(model.states)
    by_lag = {0.0: found["now"].reshape(count, count)}
    columns, values = found["late"].reshape(count, -1).T, steady.values(point[-1])
    for delay, source, column in zip(model.graph.spec.delays, model.sources, columns, strict=True):
        if source < count:
            lag = max(float(delay.lag.at(values)), 0.0)
            by_lag.setdefault(lag, np.zeros((count, count)))[:, source] += column
    by_lag = {lag: part[rows[:, None], rows] for lag, part in by_lag.items()}
    noise = found["noise"][0, rows]
    return by_lag.pop(0.0), by_lag, np.where(noise < np.inf, noise, 0)


@lru_cache(maxsize=256)
def _groups(pattern: bytes, n: int) -> list[Array]:
    """The strongly connected components of a matrix with this pattern of nonzeros."""
    reach = np.frombuffer(pattern, dtype=bool).reshape(n, n) | np.eye(n, dtype=bool)
    for _ in range(n.bit_length()):
        reach = reach @ reach
    return [np.flatnonzero(row) for row in np.unique(reach & reach.T, axis=0)]


def _multipliers(now: Array, late: Lagged) -> Array:
    """The eigenvalues of x[k+1] = now x[k] + sum of late[lag] x[k - lag], with the past as extra states."""
    depth = int(max(late))
    matrix, past = _frame(now, late, depth)
    for lag, part in late.items():
        matrix[: len(now), past[int(lag)]] += part[:, past[0]]
    matrix[past[1:], past[:-1]] = 1
    return np.linalg.eigvals(matrix)


def _exponents(now: Array, late: Lagged) -> Array:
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


def _followed(now: Array, late: Lagged, known: Array) -> Array | None:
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
