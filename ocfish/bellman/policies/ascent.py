"""Many small maximisations over boxes at once: Newton's method in a trust region, on finite differences.

Differences, because the objective holds an interpolated value function and may have kinks. A point is done
when its model promises no gain and its second differences are negligible too. For a concave function these
bound what a kink between the stencil's points could add.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import combinations

import numpy as np

from ocfish.arrays import Array

Objective = Callable[[Array, Array], Array]
"""Of row numbers and of controls with a row for each. It is -inf where it is not defined."""

_MOST_ITERATIONS = 120
"""A kink is found by shrinking the trust region, which gains a digit in about three iterations."""
_FIRST_STENCIL = 1e-5
"""The first width, relative to a control's size. It is near the cube root of the rounding error."""
_WIDEST_STENCIL = 1e-2
"""A stencil that sees only rounding error widens, up to this share of the size."""
_NARROWEST_STENCIL = 1e-14
"""A narrower stencil is lost in the rounding of the control, so the ascent ends."""
_FIRST_RADIUS = 0.1
_AGREEMENT = 0.25
"""A step that gains less than this share of what was predicted shrinks the trust region."""
_SHRINKING = 4.0
"""The factor by which the trust region shrinks or grows."""
_LOST = 1e-2
"""A second difference below this share of the precision is too small to rely on."""
_ROUNDING = 1e-13
"""One below this share of the value is mostly rounding error."""
_FLATTEST = 1e-10
"""The least eigenvalue of a Hessian, relative to the greatest or to the gradient."""


def ascend(
    objective: Objective, rows: Array, start: Array, lower: Array, upper: Array, size: Array, precision: Array
) -> tuple[Array, Array]:
    """Local maxima from `start`, and their values to within `precision`. Arguments have a row per point."""
    u, value = start.copy(), objective(rows, start)
    room = np.minimum(u - lower, upper - u)
    stencil = _FIRST_STENCIL * np.where(room > 0, np.clip(room, _WIDEST_STENCIL * size, size), size)
    radius, m = _FIRST_RADIUS * size, u.shape[1]
    live = np.flatnonzero(np.isfinite(value) & (upper > lower).any(axis=1))
    for _ in range(_MOST_ITERATIONS):
        if not live.size:
            break
        centre, low, high, reach, eps = u[live], lower[live], upper[live], radius[live], precision[live]
        width = np.minimum(stencil[live], (high - low) / 4)
        inward = np.where(centre - width < low, 1.0, np.where(centre + width > high, -1.0, 0.0))
        sign = np.where(inward == 0, 1.0, inward)
        first, second = _patterns(m)
        trials = (
            first * (sign * width)[:, None]
            + second * np.where(inward == 0, -1, 2 * inward)[:, None] * (width[:, None])
        )
        trials += centre[:, None]
        gains = objective(np.repeat(rows[live], len(first)), trials.reshape(-1, m)).reshape(len(live), -1)
        gains -= value[live, None]
        defined = np.asarray(np.isfinite(gains).all(axis=1))
        gradient, hessian = _differences(np.where(defined[:, None], gains, 0.0), inward == 0, sign)

        unit = np.where(width > 0, width, 1.0)
        least, most = np.maximum(low - centre, -reach) / unit, np.minimum(high - centre, reach) / unit
        step, predicted = _model_step(gradient, hessian, least, most)
        new = np.clip(centre + step * unit, low, high)
        new = np.where(
            step <= (low - centre) / unit, low, np.where(step >= (high - centre) / unit, high, new)
        )
        gain = np.zeros(len(live))
        if (moved := np.flatnonzero((new != centre).any(axis=1))).size:
            gain[moved] = objective(rows[live[moved]], new[moved]) - value[live[moved]]

        best = gains.argmax(axis=1)
        each = np.arange(len(live))
        probed = np.maximum(gains[each, best], 0)
        newton = gain >= probed - _LOST * eps
        u[live] = np.where(newton[:, None], new, np.where(probed[:, None] > 0, trials[each, best], centre))
        value[live] += np.where(newton, gain, probed)

        bends = np.abs(np.diagonal(hessian, axis1=1, axis2=2))
        taken = np.max(np.abs(step) * unit / np.where(reach > 0, reach, 1.0), axis=1)
        agreed = gain >= _AGREEMENT * predicted - eps
        reach = reach * np.where(agreed, np.where(taken > 0.99, _SHRINKING, 1), taken / _SHRINKING)[:, None]
        radius[live] = reach
        noise = np.clip(_ROUNDING * np.abs(value[live]), _LOST**2 * eps, _LOST * eps)
        factor = np.where(defined[:, None], _stencil_factor(bends, predicted, eps, noise), _LOST)
        stencil[live] = np.minimum(width * factor, np.minimum(reach, _WIDEST_STENCIL * size[live]))
        done = defined & (np.maximum(predicted, probed) <= eps) & (bends.max(axis=1) <= 4 * eps)
        # A stencil that sees only rounding error has shown nothing, unless the control is on its bound.
        inner = (u[live] > low) & (u[live] < high)
        done &= ~(inner & (stencil[live] > 2 * width)).any(axis=1)
        live = live[~(done | (stencil[live] <= _NARROWEST_STENCIL * size[live]).all(axis=1))]
    return u, value


@cache
def _patterns(m: int) -> tuple[Array, Array]:
    """The stencil as multiples of the first and the second offset on each axis: single axes, then pairs."""
    axes = np.eye(m)
    pairs = np.array([axes[i] + axes[j] for i, j in combinations(range(m), 2)]).reshape(-1, m)
    return np.vstack([axes, 0 * axes, pairs]), np.vstack([0 * axes, axes, 0 * pairs])


def _differences(gains: Array, centred: Array, sign: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian, in units of the stencil's widths. Near a bound they are one-sided."""
    m = sign.shape[1]
    near, other = gains[:, :m], gains[:, m : 2 * m]
    bends = np.where(centred, near + other, other - 2 * near)
    hessian = bends[:, :, None] * np.eye(m)
    for k, (i, j) in enumerate(combinations(range(m), 2)):
        twist = (gains[:, 2 * m + k] - near[:, i] - near[:, j]) * sign[:, i] * sign[:, j]
        hessian[:, i, j] = hessian[:, j, i] = twist
    return (near - bends / 2) * sign, hessian


def _model_step(gradient: Array, hessian: Array, least: Array, most: Array) -> tuple[Array, Array]:
    """The step within its limits on the concave form of the quadratic model, and the gain that it predicts.

    Each pass goes along Newton's direction in the free controls, and fixes the one that blocks it.
    """
    m = gradient.shape[1]
    floor = _FLATTEST * np.maximum(np.abs(hessian).max(axis=(1, 2)), np.abs(gradient).max(axis=1))
    floor = np.maximum(floor, np.finfo(float).tiny ** 0.5)[:, None]
    if m == 1:
        curvature = np.maximum(-hessian[:, 0], floor)
        step = np.clip(gradient / curvature, least, most)
        return step, (step * (gradient - curvature * step / 2))[:, 0]
    values, vectors = np.linalg.eigh(-hessian)
    curvature = (vectors * np.maximum(values, floor)[:, None]) @ vectors.transpose(0, 2, 1)
    step = np.zeros_like(gradient)
    free = np.where(gradient > 0, most > 0, least < 0) | ((least < 0) & (most > 0))
    for _ in range(m):
        slope = np.where(free, gradient - np.einsum("pij,pj->pi", curvature, step), 0.0)
        block = np.where(free[:, :, None] & free[:, None], curvature, np.eye(m) * floor[:, :, None])
        direction = np.linalg.solve(block, slope[:, :, None])[:, :, 0]
        limit = np.where(direction > 0, most, least)
        shares = np.where(direction != 0, (limit - step) / direction, np.inf)
        share = np.minimum(shares.min(axis=1, keepdims=True), 1)
        step = np.where(shares <= share, limit, step + share * direction)
        free &= shares > share
        if (share == 1).all():
            break
    return step, np.einsum("pi,pi->p", step, gradient - np.einsum("pij,pj->pi", curvature, step) / 2)


def _stencil_factor(bends: Array, predicted: Array, eps: Array, noise: Array) -> Array:
    """Narrow enough near the maximum to pass the test of the second differences, and clear of rounding."""
    eps = eps[:, None]
    narrower = (bends > 4 * eps) & (predicted[:, None] <= np.maximum(bends.max(axis=1, keepdims=True), eps))
    return np.where(narrower, np.sqrt(eps / bends), np.where(bends < noise[:, None], _LOST**-0.5, 1.0))
