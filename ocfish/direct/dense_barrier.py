"""IPOPT's regular iteration on a small program, with dense linear algebra.

Setting up IPOPT and the graphs of its derivatives costs more than all the iterations of such a program.
This is the primal-dual barrier method with a filter of Waechter and Biegler (Mathematical Programming 106,
2006), with IPOPT's constants, and it takes the same steps. It has none of IPOPT's remedies: where a step is
rejected or a matrix is singular, it gives way. The dynamics eliminate the states from each Newton step.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ocfish.arrays import Array
from ocfish.direct.dense_dynamics import DenseDynamics
from ocfish.direct.dense_program import DenseProgram
from ocfish.direct.outcome import Point, Unsuited

BARRIER_MARGIN = 11
"""The last barrier parameter is the tolerance over this, which is `_BARRIER_TOL` + 1."""
_BARRIER_TOL, _LINEAR_FALL, _POWER_FALL = 10, 0.2, 1.5
"""Once the error is within the first times the barrier parameter, that falls by a factor or by a power."""
_TO_BOUNDARY = 0.99
"""A step may cover at least this share of the way to a bound."""
_LARGE_MULTIPLIER = 100
"""Where the mean multiplier exceeds this, the dual errors count in proportion to it."""
_DAMPING = 1e-5
"""Times the barrier parameter, the slope that keeps an unknown with one bound from drifting off."""
_MOST_DEVIATION = 1e10
"""The factor by which the multiplier of a bound may differ from its value on the central path."""
_FIRST_SHIFT, _FIRST_GROWTH, _GROWTH, _DECAY, _MOST_SHIFT = 1e-4, 100, 8, 1 / 3, 1e20
"""Of the multiple of the identity that is added to a Hessian which is not convex along the constraints."""
_MOST_CURVATURE = 1e10
"""A limit that binds can add more than this to the reduced Hessian, which drowns its small eigenvalues."""
_NEARLY_FEASIBLE = 1e-4
"""Below this share of the first violation, a step that promises enough must lower the barrier function."""
_SLOPE_POWER, _VIOLATION_POWER = 2.3, 1.1
"""It promises enough if its slope to the first power outweighs the violation to the second."""
_LESS_VIOLATION, _LESS_COST = 1e-5, 1e-8
"""The margins by which a step must gain."""
_ROUNDING = 10 * np.finfo(float).eps
"""Comparisons allow for this relative error."""


class DenseBarrier:
    """One run. The variables are the program's unknowns and then a slack for each inequality."""

    def __init__(self, program: DenseProgram, dynamics: DenseDynamics, limits: tuple[Array, Array]) -> None:
        """`limits` are those of the unknowns and the rows."""
        (unknowns, rows), self._program, self._dynamics = limits, program, dynamics
        self._size = unknowns.shape[1]
        equal, self._targets = rows[0] == rows[1], rows[0].copy()
        self._slacks = (~equal).nonzero()[0]
        equal[dynamics.rows] = False
        self._equations = equal.nonzero()[0]
        self._bounds = bounds = np.concatenate([unknowns, rows[:, self._slacks]], axis=1)
        self._moving = bounds[0] < bounds[1]
        free = self._moving[: self._size].copy()
        free[dynamics.states] = False
        self._free = free.nonzero()[0]
        finite = np.isfinite(bounds) & self._moving
        upper, self._bounded = finite.nonzero()
        self._sign, self._bound = 1.0 - 2 * upper, bounds[finite]
        self._damping = _DAMPING * (finite[0] != finite[1])[self._bounded]
        self._shift, self.iterations = 0.0, 0

    def solve(self, start: Point, options: dict[str, Any]) -> tuple[Point, float, float]:
        """The solution, its objective and its primal or dual infeasibility, under these options of IPOPT.

        Raises `Unsuited`, or `LinAlgError`, where it gives way.
        """
        mu, sign, bounded, moving = options["mu_init"], self._sign, self._bounded, self._moving
        least_mu = min(options["tol"], options["compl_inf_tol"]) / BARRIER_MARGIN
        if not moving[self._dynamics.states].all() or len(self._equations) > len(self._free):
            raise Unsuited("there are more equations than unknowns")
        v, y, z = self._first(start, options)
        objective, defects, gap = self._at(v)
        steps = _Filter(float(np.abs(defects).sum()), options["theta_max_fact"])
        while True:
            jacobian = self._program.jacobian()
            slope = np.concatenate([y @ jacobian, -y[self._slacks]])
            on_bounds = self._summed(-sign * z)
            primal, dual = np.abs(defects).max(), np.abs((slope + on_bounds)[moving]).max()
            if not math.isfinite(primal + dual + objective):
                raise Unsuited("the model is not finite")
            total, products = z.sum(), gap * z
            dual_scale = max(1, (total + np.abs(y).sum()) / (len(z) + len(y)) / _LARGE_MULTIPLIER)
            scale, error = max(1, total / max(len(z), 1) / _LARGE_MULTIPLIER), max(primal, dual / dual_scale)
            if (
                error <= options["tol"]
                and primal <= options["constr_viol_tol"]
                and products.max(initial=0) <= min(options["compl_inf_tol"], options["tol"] * scale)
            ):
                on_bounds = np.where(moving, on_bounds, -slope)[: self._size]
                return Point(v[: self._size], on_bounds, y[:-1]), objective, float(max(primal, dual))
            if self.iterations >= options["max_iter"]:
                raise Unsuited("it converges too slowly")
            while (
                mu > least_mu
                and error <= _BARRIER_TOL * mu
                and np.abs(products - mu).max(initial=0) <= _BARRIER_TOL * mu * scale
            ):
                mu = max(min(_LINEAR_FALL * mu, mu**_POWER_FALL), least_mu)
                steps.forget()

            push = self._summed(sign * mu * (self._damping - 1 / gap))
            dv, dy = self._newton(jacobian, y, self._summed(z / gap), slope + push, defects)
            closing = -sign * dv[bounded] / gap
            dz, reach = mu / gap + z * (closing - 1), max(_TO_BOUNDARY, 1 - mu)
            length = reach / closing.max(initial=reach)
            before = objective, defects, gap
            v = v + length * dv
            objective, defects, gap = after = self._at(v)
            if options["accept_every_trial_step"] == "no":
                descent = float(jacobian[-1] @ dv[: self._size] + push @ dv)
                steps.check(self._merits(mu, *before), self._merits(mu, *after), descent, length)
            y[:-1] += length * dy
            z, central = z + reach / (-dz / z).max(initial=reach) * dz, mu / gap
            z = np.minimum(np.maximum(z, central / _MOST_DEVIATION), central * _MOST_DEVIATION)
            self.iterations += 1

    def _first(self, start: Point, options: dict[str, Any]) -> tuple[Array, Array, Array]:
        """The variables, the multipliers of the rows with a 1 for the objective, and those of the bounds."""
        w = _pushed(start.w, self._bounds[:, : self._size], options["warm_start_bound_push"])
        if self._slacks.size:
            slacks, bounds = self._program.values(w)[self._slacks], self._bounds[:, self._size :]
            w = np.concatenate([w, _pushed(slacks, bounds, options["warm_start_slack_bound_push"])])
        z = -self._sign * np.concatenate([start.on_bounds, start.on_rows[self._slacks]])[self._bounded]
        return w, np.append(start.on_rows, 1), np.maximum(z, options["warm_start_mult_bound_push"])

    def _at(self, v: Array) -> tuple[float, Array, Array]:
        """The objective, the defects of the rows, and the distances to the bounds."""
        values = self._program.values(v[: self._size])
        self._targets[self._slacks] = v[self._size :]
        return float(values[-1]), values[:-1] - self._targets, self._sign * (v[self._bounded] - self._bound)

    def _summed(self, by_bound: Array) -> Array:
        return np.bincount(self._bounded, by_bound, len(self._moving)).astype(float, copy=False)

    def _merits(self, mu: float, objective: float, defects: Array, gap: Array) -> tuple[float, float]:
        """The violation and the barrier function."""
        return float(np.abs(defects).sum()), objective + mu * float(self._damping @ gap - np.log(gap).sum())

    def _newton(
        self, jacobian: Array, y: Array, diagonal: Array, slope: Array, defects: Array
    ) -> tuple[Array, Array]:
        """The step of the variables and of the rows' multipliers."""
        size, dynamics, free, slacks = self._size, self._dynamics, self._free, self._slacks
        states, count = dynamics.states, len(free)
        dynamics.factorise(jacobian)
        # A column for each free unknown, and a last one that removes the defects while those stand still.
        basis = np.zeros((len(slope), count + 1))
        basis[free, np.arange(count)] = 1
        forcing = np.concatenate([jacobian[:-1].take(free, axis=1), defects[:, None]], axis=1)
        basis[states] = -dynamics.solve(forcing[dynamics.rows])
        if slacks.size:
            basis[size:] = jacobian[slacks] @ basis[:size]
            basis[size:, -1] += defects[slacks]
        bent = diagonal[:, None] * basis
        bent[:size] += self._program.hessian(y) @ basis[:size]
        rows = jacobian[self._equations] @ basis[:size]
        rows[:, -1] += defects[self._equations]
        reduced = basis[:, :-1].T @ bent
        if shift := self._convexifying(reduced[:, :-1], rows[:, :-1], basis[:, :-1]):
            bent += shift * basis
            reduced = basis[:, :-1].T @ bent
        reduced[:, -1] += slope @ basis[:, :-1]

        matrix = np.zeros((count + len(rows),) * 2)
        matrix[:count, :count] = reduced[:, :-1]
        matrix[count:, :count], matrix[:count, count:] = rows[:, :-1], rows[:, :-1].T
        found = -np.linalg.solve(matrix, np.concatenate([reduced[:, -1], rows[:, -1]]))
        weights, dy = np.append(found[:count], 1), np.zeros(len(defects))
        residual = slope + bent @ weights
        dy[self._equations], dy[slacks] = found[count:], residual[size:]
        dy[dynamics.rows] = -dynamics.solve_transposed((residual[:size] + dy @ jacobian[:-1])[states])
        return basis @ weights, dy

    def _convexifying(self, hessian: Array, rows: Array, basis: Array) -> float:
        """What must be added to the diagonal of the whole Hessian, for convexity along the constraints."""
        if _is_convex(hessian):
            return 0.0
        if len(rows):
            tangents = np.linalg.qr(rows.T, "complete")[0][:, len(rows) :]
            hessian, basis = tangents.T @ hessian @ tangents, basis @ tangents
            if _is_convex(hessian):
                return 0.0
        if hessian.diagonal().max() > _MOST_CURVATURE:
            raise Unsuited("rounding hides whether the Hessian is convex")
        shift, metric = _DECAY * self._shift or _FIRST_SHIFT, basis.T @ basis
        while not _is_convex(hessian + shift * metric):
            if (shift := shift * (_GROWTH if self._shift else _FIRST_GROWTH)) > _MOST_SHIFT:
                raise Unsuited("the Hessian cannot be made convex")
        self._shift = shift
        return shift


class _Filter:
    """The pairs of a violation and a barrier function that no later point may be worse than in both."""

    def __init__(self, violation: float, most: float) -> None:
        self._small, self._most = _NEARLY_FEASIBLE * max(1, violation), most * max(1, violation)
        self._pairs: list[tuple[float, float]] = []

    def forget(self) -> None:
        self._pairs = []

    def check(self, old: tuple[float, float], new: tuple[float, float], slope: float, length: float) -> None:
        """Raise unless the step is acceptable."""
        (violation, cost), rounding = old, _ROUNDING * abs(old[1])
        promising = slope < 0 and length * np.power(-slope, _SLOPE_POWER) > np.power(
            violation, _VIOLATION_POWER
        )
        armijo = promising and new[1] <= cost + _LESS_COST * length * slope + rounding
        pair = (1 - _LESS_VIOLATION) * violation, cost - _LESS_COST * violation
        gains = new[0] <= pair[0] or new[1] <= pair[1] + rounding
        if not (
            (armijo if promising and violation <= self._small else gains)
            and new[0] <= self._most
            and all(new[0] <= a or new[1] <= b for a, b in self._pairs)
        ):
            raise Unsuited("a step is rejected")
        if not armijo:
            self._pairs.append(pair)


def _pushed(values: Array, bounds: Array, push: float) -> Array:
    """Within their bounds by this share of the bound's size, or of the range if that is less."""
    margins = np.where(np.isinf(bounds), 0, np.minimum(np.maximum(np.abs(bounds), 1), bounds[1] - bounds[0]))
    return np.minimum(np.maximum(values, bounds[0] + push * margins[0]), bounds[1] - push * margins[1])


def _is_convex(hessian: Array) -> bool:
    try:
        np.linalg.cholesky(hessian)
    except np.linalg.LinAlgError:
        return False
    return True
