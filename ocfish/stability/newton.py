"""Newton's method for equilibria, from many starts at once and inside the states' bounds."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.stability.steady import EPSILON, Steady

_ITERATIONS = 70
_FACTOR = 100.0
"""The most by which one step may shrink the distance to a bound, or enlarge a state."""
NOTHING = 1e-26
"""The share of a state's scale that counts as no distance from an anchor."""


def settle(steady: Steady, starts: Array, *, loose: bool = False, fixed: Array | None = None) -> Array:
    """The equilibrium that each start leads to, or a row of NaN.

    If `loose`, the varied value moves too. `fixed` gives, for each start, a state that must not move.
    """
    points, before = starts.copy(), starts.copy()
    active, reach = np.arange(len(points)), np.maximum(1e15, 1e6 * steady.scale)
    for _ in range(_ITERATIONS):
        if not len(active):
            break
        z = points[active]
        balance, x = steady.balance(z), z[:, :-1]
        change, slopes = steady.per_head(z, balance, (x[:, None] == steady.walls).any(axis=1))
        slopes = slopes if loose else slopes[:, :, :-1]
        if fixed is not None:
            slopes[np.arange(len(z)), :, fixed[active]] = 0
        defined = np.isfinite(change.sum(axis=1) + slopes.sum(axis=(1, 2)))
        # Aim well inside the rounding bound: near a double root its edge is far from the root.
        done = (np.abs(change) <= balance.noise / 16).all(axis=1)
        new, go = (z + before[active]) / 2, defined & ~done  # step back from where the model is undefined
        if go.any():
            new[go] = _advance(steady, z[go], change[go], slopes[go])
        new[done] = z[done]
        before[active[defined]] = z[defined]
        points[active] = new
        moving = (np.abs(new - z) > 4 * EPSILON * np.abs(z)).any(axis=1)
        active = active[moving & (np.abs(new[:, :-1]) < reach).all(axis=1)]

    found = np.full_like(points, np.nan)
    for closeness in (0, 1e-20, 1e-12, 1e-7):
        tidy = _snap(steady, points, closeness)
        # An equilibrium near an anchor moves onto it only if the two cannot be told apart.
        good = at_rest(steady, tidy) & (np.isnan(found[:, 0]) | at_rest(steady, (found + tidy) / 2))
        found[good] = tidy[good]
    found[~(np.abs(found[:, :-1]) < reach).all(axis=1)] = np.nan
    return found


def at_rest(steady: Steady, points: Array) -> Array:
    return np.asarray(steady.balance(points).zero.all(axis=1))


def _advance(steady: Steady, points: Array, change: Array, slopes: Array) -> Array:
    x, (low, high) = points[:, :-1], steady.span
    size = np.abs(x) + 1e-12 * steady.scale
    new = points.copy()
    if slopes.shape[2] > steady.n:
        size = np.column_stack([size, np.full(len(x), high - low)])
        slopes = slopes * size[:, None]
        rows = _largest(slopes, 2)
        step = -size * (np.linalg.pinv(slopes / rows) @ (change[..., None] / rows))[..., 0]
        new[:, -1] = np.clip(
            points[:, -1] + step[:, -1], (points[:, -1] + low) / 2, (points[:, -1] + high) / 2
        )
    else:
        step = -size * solved(slopes * size[:, None], change)
    most = _FACTOR * (np.abs(x) + steady.scale)
    down, up = (np.minimum(most, gap * (1 - 1 / _FACTOR)) for gap in (x - steady.lower, steady.upper - x))
    new[:, :-1] += np.clip(step[:, : steady.n], -down, up)
    return _snap(steady, new, NOTHING)


def solved(matrices: Array, sides: Array) -> Array:
    """Solve each linear system, by least squares where it is singular."""
    rows = _largest(matrices, 2)
    matrices, sides = matrices / rows, sides[..., None] / rows
    columns = _largest(matrices, 1)
    matrices = matrices / columns
    try:
        found = np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        found, regular = np.full_like(sides, np.nan), np.linalg.slogdet(matrices)[0] != 0
        found[regular] = np.linalg.solve(matrices[regular], sides[regular])
    wild = ~(np.abs(found).max(axis=(1, 2)) <= 1e9 * np.abs(sides).max(axis=(1, 2)))
    if (wild := wild & np.isfinite(matrices).all(axis=(1, 2))).any():
        found[wild] = np.linalg.pinv(matrices[wild], rcond=1e-14) @ sides[wild]
    return np.asarray(found[..., 0] / columns[:, 0])


def _largest(matrices: Array, axis: int) -> Array:
    largest = np.abs(matrices).max(axis=axis, keepdims=True)
    return np.where(largest > 0, largest, 1.0)


def _snap(steady: Steady, points: Array, closeness: float) -> Array:
    points = points.copy()
    for anchor in steady.anchors:
        near = np.abs(points[:, :-1] - anchor) <= closeness * steady.scale + 4 * EPSILON * np.abs(anchor)
        np.copyto(points[:, :-1], anchor, where=near)
    return points
