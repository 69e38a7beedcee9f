"""The eigenvalues of an equilibrium, and which of them are told apart from marginal."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.stability.characteristic import Lagged, exponents, followed, multipliers
from ocfish.stability.newton import solved
from ocfish.stability.steady import EPSILON, Steady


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
                roots = multipliers(own, lagged)
            else:
                close = None if near is None else followed(own, lagged, near.leading(group[0]))
                roots = exponents(own, lagged) if close is None else close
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
    doubt = np.where(steady.anchored(point), 0, balance.noise)
    shift = np.append(2 * solved(slopes[:, :, :-1], doubt)[0], 0)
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
