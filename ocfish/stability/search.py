"""Look for every equilibrium by Newton's method, from many starts at once and inside the states' bounds."""

from __future__ import annotations

import itertools
import math
import warnings

import numpy as np

from ocfish.arrays import Array
from ocfish.stability.steady import EPSILON, Steady

_MAX_FACES = 4096
"""The most combinations of absent states that are all searched: those of twelve species."""
_ROUNDS = 4
"""The most searches round the equilibria found so far. The first that finds nothing new is the last."""
_ITERATIONS = 70
"""The limit on Newton's steps. At a double root each only halves the error, and a float has 53 bits."""
_FACTOR = 100.0
"""The most by which one step may shrink the distance to a bound, or enlarge a state."""
ON_ANCHOR = 1e-26
"""The share of a state's scale that counts as no distance from an anchor."""


def search(steady: Steady, value: float = 0.0) -> list[tuple[Array, bool]]:
    """The equilibria at one varied value, each with whether it is isolated."""
    found = _distinct(steady, settle(steady, starts(steady, np.array([value]), budget(steady))))
    for _ in range(_ROUNDS):
        if not found:
            break
        # An equilibrium close to others has a small basin, which lies beside them or between them.
        known = np.array(sorted(point.tolist() for point, _ in found))
        fresh = np.vstack([around(steady, known, budget(steady) // 2), (known[1:] + known[:-1]) / 2])
        count, found = len(found), _distinct(steady, np.vstack([known, settle(steady, fresh)]))
        if len(found) == count:
            break
    return sorted(found, key=lambda pair: [float(f"{x:.9e}") for x in pair[0]])


def budget(steady: Steady) -> int:
    """A number of starts that takes about the same time for any number of states."""
    return int(np.clip(100_000 // steady.n**2, 60, 1200))


def starts(steady: Steady, values: Array, count: int) -> Array:
    """About `count` points, over many orders of magnitude, on every face and at each varied value."""
    faces, random = _faces(steady), np.random.default_rng(0)
    each = max(count // (len(faces) * len(values)), 1 if len(values) > 1 else 3)
    # The interior is the hardest face, so it gets a second share.
    faces = np.vstack(
        [np.repeat(faces, each, axis=0), np.full((count // (3 * len(values)) + 1, steady.n), np.nan)]
    )
    faces = np.repeat(faces, len(values), axis=0)
    total, n = faces.shape
    together, apart = (random.choice([0.3, 1.5, 5, 13], (total, 1)) for _ in range(2))
    decades = together * random.uniform(-1, 1, (total, 1)) + apart * random.uniform(-0.7, 0.7, (total, n))
    distance = np.minimum(steady.scale * 10**decades, np.maximum(1e13, 1e4 * steady.scale))
    one_sign = random.random((total, 1)) < 0.5
    free = (
        np.where(one_sign, np.where(steady.start < 0, -1, 1), random.choice([-1, 1], (total, n))) * distance
    )
    x = np.where(
        steady.lower >= 0, steady.lower + distance, np.where(steady.upper <= 0, steady.upper - distance, free)
    )
    width = steady.upper - steady.lower
    spread = np.where(np.isfinite(width), width * random.random((total, n)), distance)
    within = np.where(np.isfinite(steady.lower), steady.lower + spread, steady.upper - spread)
    x = np.where((x > steady.lower) & (x < steady.upper), x, within)
    x[-len(values) :] = np.clip(steady.start, steady.lower, steady.upper)
    points = np.column_stack([np.where(np.isnan(faces), x, faces), np.resize(values, total)])
    # A group of states can rest on its bounds together, as the age classes of an extinct stock do.
    corners = [np.append(np.where(np.isnan(a), x[-1], a), v) for a in steady.anchors for v in values]
    origin = np.clip(0.0, steady.lower, steady.upper)
    return np.vstack([points, corners, [np.append(origin, v) for v in values]])


def around(steady: Steady, points: Array, count: int) -> Array:
    """About `count` starts near the points, from a millionth of their size away to ten times it."""
    random = np.random.default_rng(1)
    near = np.repeat(points, max(count // len(points), 2), axis=0)
    x = near[:, :-1]
    size = np.where(x == 0, steady.scale * (random.random((len(x), 1)) < 0.5), np.abs(x))
    step = size * 10 ** random.uniform(-6, 1, (len(x), 1)) * random.normal(size=x.shape)
    step = np.where((x + step < steady.lower) | (x + step > steady.upper), -step, step)
    near[:, :-1] = np.clip(x + step, steady.lower, steady.upper)
    return near


def _faces(steady: Steady) -> Array:
    """One row per choice of states to hold on their walls, with NaN for the others."""
    choices = [[np.nan, *np.unique(walls[~np.isnan(walls)])] for walls in steady.walls.T]
    if (count := math.prod(map(len, choices))) <= _MAX_FACES:
        return np.array(list(itertools.product(*choices)))
    warnings.warn(
        f"The states of {steady.model.name!r} can be absent, or on a limit, in {count:.3g} combinations, "
        "and only some were searched. Equilibria with several states absent may be missing.",
        stacklevel=2,
    )
    single, first = np.eye(steady.n, dtype=bool), np.tri(steady.n + 1, steady.n, -1, dtype=bool)
    return np.where(np.vstack([first, ~first, single, ~single]), np.fmin.reduce(steady.walls), np.nan)


def unique(steady: Steady, points: Array) -> Array:
    """The rows that are not NaN, without plain repeats, the nearest to the initial state first."""
    points = points[~np.isnan(points).any(axis=1)]
    fraction, exponent = np.frexp(points * 1.2345)  # off the powers of two, where the exponent jumps
    first = np.unique(np.hstack([np.round(fraction, 10) + 0.0, exponent]), axis=0, return_index=True)[1]
    points = points[np.sort(first)]
    distance = np.abs((points[:, :-1] - steady.start) / steady.scale).sum(axis=1)
    return points[np.argsort(distance, kind="stable")]


def _distinct(steady: Steady, points: Array) -> list[tuple[Array, bool]]:
    """One point for each isolated equilibrium, and at most one on each face for a continuum."""
    points = unique(steady, points)
    points = points[np.argsort(-steady.anchored(points).sum(axis=1), kind="stable")]
    alone = isolated(steady, points)
    found: list[tuple[Array, bool]] = []
    for point in {_face(steady, p): p for p in points[~alone & ~remote(steady, points)][::-1]}.values():
        if not any(_joined(steady, other, point[None])[0] for other, _ in found):
            found.append((point, False))
    points = points[alone]
    while len(points):
        first, points = points[0], points[1:]
        # Rounding blurs a multiple root. Two points are the same root if all is at rest between them.
        same = (np.abs(points - first)[:, :-1] <= 1e-2 * (np.abs(first[:-1]) + steady.scale)).all(axis=1)
        same[same] = _joined(steady, first, points[same])
        found.append((first, True))
        points = points[~same]
    return found


def _joined(steady: Steady, point: Array, others: Array) -> Array:
    """Is the model at rest along the line from the point to each of the others?"""
    joined = np.ones(len(others), dtype=bool)
    for share in (0.5, 0.309, 0.764):
        if joined.any():
            balance = steady.balance(point + share * (others[joined] - point))
            joined[joined] = (np.abs(balance.change) <= 2 * balance.noise).all(axis=1)
    return joined


def _face(steady: Steady, point: Array) -> bytes:
    """A key for the anchors that a point lies on."""
    return bytes((point[:-1] == steady.anchors).tobytes())


def remote(steady: Steady, points: Array) -> Array:
    """Far enough out that a term may be lost to rounding, which mimics a continuum of equilibria."""
    return np.asarray((np.abs(points[:, :-1]) > 1e9 * steady.scale).any(axis=1))


def _scaled(steady: Steady, points: Array) -> tuple[Array, Array]:
    """The Jacobians in units of each state's size and each equation's terms, and those sizes."""
    balance, x = steady.balance(points), points[:, :-1]
    size = np.where(x == 0, steady.scale, np.abs(x))
    slopes = np.nan_to_num(balance.slopes[:, :, :-1], nan=1e100, posinf=1e100, neginf=-1e100) * size[:, None]
    own = steady.evaluate(steady.rest.linear, points)["noise"][:, steady.rows]
    terms = np.abs(slopes).sum(axis=2) + balance.noise / EPSILON + np.where(own < np.inf, own, 0) * size
    return slopes / np.where(terms > 0, terms, 1)[..., None], size


def singular(steady: Steady, points: Array) -> Array:
    return np.asarray(np.linalg.svd(_scaled(steady, points)[0], compute_uv=False)[:, -1] < 1e-10)


def isolated(steady: Steady, points: Array) -> Array:
    """False where more equilibria lie along the Jacobian's null space. One test serves a whole face."""
    alone = np.ones(len(points), dtype=bool)
    verdicts: dict[bytes, bool] = {}
    for i in np.flatnonzero(singular(steady, points)):
        key = _face(steady, points[i])
        if key not in verdicts:
            verdicts[key] = not len(neighbours(steady, points[i]))
        alone[i] = verdicts[key]
    return alone


def neighbours(steady: Steady, point: Array) -> Array:
    """Other equilibria close by, along the null space of the Jacobian. An isolated one has none."""
    (matrix,), (size,) = _scaled(steady, point[None])
    _, strengths, vectors = np.linalg.svd(matrix)
    null = vectors[strengths < 1e-10]
    ways = np.vstack([null, null.T @ null])
    ways = ways[np.abs(ways).max(axis=1) > 1e-3]
    ways = np.vstack([ways, -ways]) / np.tile(np.abs(ways).max(axis=1), 2)[:, None]
    works = np.ones(len(ways), dtype=bool)
    for length in (1e-2, 3e-3):
        moved = np.repeat(point[None], len(ways), axis=0)
        moved[:, :-1] = np.clip(point[:-1] + length * ways * size, steady.lower, steady.upper)
        moved = settle(steady, moved, fixed=np.abs(ways).argmax(axis=1))
        distance = np.abs((moved - point)[:, :-1] / size).max(axis=1)
        works &= (distance > 0.6 * length) & (distance < 1.6 * length)
    return moved[works]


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
        tidy = snapped(steady, points, closeness)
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
    return snapped(steady, new, ON_ANCHOR)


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


def snapped(steady: Steady, points: Array, closeness: float) -> Array:
    """With each state moved onto any anchor that is within this share of its scale."""
    points = points.copy()
    for anchor in steady.anchors:
        near = np.abs(points[:, :-1] - anchor) <= closeness * steady.scale + 4 * EPSILON * np.abs(anchor)
        np.copyto(points[:, :-1], anchor, where=near)
    return points
