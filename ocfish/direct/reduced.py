"""Sequential quadratic programming in the space of the controls, for programs that are nearly all states.

The Jacobian of the dynamics in the states is block triangular in time, and cheap to factorise. It eliminates
the states from each Newton step (condensing), which leaves a small dense quadratic program. Every iterate
keeps to the dynamics, and a trust region with an l1 merit function globalises the steps. See Nocedal and
Wright, "Numerical Optimization", chapter 18.

With the dynamics G(x, v) = 0 in the states x and the free unknowns v, all unknowns respond to a step d in v
by R d, where R = (-G_x^-1 G_v, I). The step minimises g' R d + d' R' W R d / 2, for the gradient g and the
Hessian W of the Lagrangian, within the trust region and the other constraints' linearisations.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import casadi as ca
import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.linalg import SuperLU, splu

from ocfish.arrays import Array
from ocfish.direct.nlp import Point
from ocfish.model.batch import call

_FIRST_RADIUS = 1.0
"""The first radius of the trust region, in scaled unknowns of size 1."""
_LEAST_RADIUS = 1e-4
"""Below this radius the method gives up."""
_ACCEPT, _WIDEN = 0.05, 0.7
"""The shares of the predicted gain at which a step is taken, and at which the region doubles."""
_LAST_STEP = 1e-5
"""Newton's method converges quadratically, so a step this short leaves an error near IPOPT's tolerance."""
_SHORT_STEP = 0.02
"""After a shorter step the last quadratic model is kept, with a new gradient. Each step then leaves
about this share of the error, and the last must be shorter by as much."""
_DEFECT = 1e-11
"""The scaled defect to which the dynamics are solved, a little below what IPOPT is asked for."""
_MOST_CORRECTIONS, _CONTRACTION = 25, 0.3
"""Of Newton's method on the states, whose factors are renewed when they leave more than this share."""
_ROUNDING = 1e-10
"""A predicted gain below this share of the merit drowns in the defects, and the step is taken on trust."""
_PENALTY_MARGIN = 2
"""The l1 penalty is exact once it exceeds every multiplier."""
_STIFFENING = 1e3
"""Curvature is added across the constraints that bind, this many times what is there. That moves no solution
of the quadratic program, and makes it convex near a strict local optimum."""
_LEAST_CURVATURE = 1e-6
"""The floor on the eigenvalues of a Hessian with a unit diagonal that has to be made convex."""
_MOST_MODIFIED = 8
"""Steps with such a Hessian. More point to a linear or a singular problem, which suits IPOPT better."""
_MOST_WATCHED = 4
"""Bounds of states in the quadratic program, for each free unknown. With more it is no longer small."""
_BANDS = 8
"""The Hessian is condensed in so many stretches of time. More skip few further zeros."""
_QP_TOL = 1e-11
"""Of the quadratic program's constraints, as tight as `_DEFECT`."""
_NO_LIMIT = 1e30
"""DAQP's infinity."""
_PIVOT_THRESHOLD = 0.01
"""A diagonal pivot of this share of the largest will do. That keeps the factors sparse."""
_RELAXATION, _PANEL = 1, 4
"""By default SuperLU pads small supernodes with zeros, which can double the factors of an interval."""


class Unsuited(Exception):
    """Condensing cannot go on, and says why. IPOPT then takes the program."""


@dataclass(frozen=True, eq=False)
class _Quadratic:
    """The model of the program at one point, in the free unknowns."""

    responses: Array
    """Of all unknowns."""
    gradient: Array
    hessian: Array
    modified: bool
    """Whether the Hessian had to be changed along a direction that no constraint blocks."""
    rows: Array
    """The slopes of the constraints other than the dynamics."""


class ReducedSqp:
    def __init__(
        self,
        functions: dict[str, ca.Function],
        given: Array,
        limits: tuple[Array, Array],
        states: Array,
        dynamics: Array,
    ) -> None:
        """`limits` are those of the unknowns and the rows. The rows `dynamics` determine the `states`.

        Those have the shape (intervals, stages, states).
        """
        self._block = dynamics.shape[1:]
        self._functions, self._given = functions, given
        self._states, self._dynamics = states.ravel(), dynamics.ravel()
        self._bounds, rows = limits
        self._free = np.setdiff1d(np.flatnonzero(self._bounds[0] < self._bounds[1]), states)
        self._others = np.setdiff1d(np.arange(rows.shape[1]), dynamics)
        self._limits = rows[:, self._others]
        self._watched = np.zeros(0, dtype=int)
        """The states whose bounds have been met. Most never are, and each would add a dense row."""
        self._patterns = {name: _pattern(functions[name]) for name in ("jac_g", "hess_lag")}
        self.iterations = 0

    def solve(self, start: Point, most: int, check: Callable[[], None]) -> tuple[Point, float]:
        """The solution and its objective, in at most so many iterations. Calls `check` in each."""
        w, objective, values = self._on_dynamics(np.clip(start.w, *self._bounds), None)
        on_bounds, on_rows = start.on_bounds.copy(), start.on_rows.copy()
        on_bounds[self._states] = 0
        radius, penalty, modified, last, converged = _FIRST_RADIUS, 0.0, 0, np.inf, False
        kept: _Quadratic | None = None
        while True:
            check()
            jacobian, gradient = self._matrix("jac_g", w).tocsr(), self._call("grad_f", w)[1]
            factors = self._factorise(jacobian)
            on_rows[self._dynamics] = 0
            slope = gradient + jacobian.T @ on_rows + on_bounds
            on_rows[self._dynamics] = -factors.solve(slope[self._states], "T")
            if converged:
                fixed = self._bounds[0] == self._bounds[1]
                on_bounds[fixed] = -(gradient + jacobian.T @ on_rows)[fixed]
                return Point(w, on_bounds, on_rows), objective
            if self.iterations >= most or modified > _MOST_MODIFIED:
                raise Unsuited("it converges too slowly")
            self.iterations += 1
            if kept:
                slope = (gradient + jacobian.T @ on_rows)[self._free] - on_rows[self._others] @ kept.rows
                model = replace(
                    kept, gradient=slope - on_bounds[self._watched] @ kept.responses[self._watched]
                )
            else:
                model = self._condense(w, jacobian, gradient, factors, on_bounds, on_rows)
            modified += model.modified
            while True:
                step, on_bounds, on_rows[self._others] = self._step(model, w, values, radius)
                largest = np.abs(np.append(on_rows[self._others], on_bounds[self._states])).max()
                penalty, length = max(penalty, _PENALTY_MARGIN * largest), np.abs(step).max()
                trial, ratio = self._tried(
                    model, w, step, factors, objective, self._violation(w, values), penalty
                )
                if trial and ratio >= _ACCEPT:
                    break
                if (radius := length / 4) < _LEAST_RADIUS:
                    raise Unsuited("no step gains")
                check()
            w, objective, values = trial
            converged = length < _LAST_STEP * (_SHORT_STEP if kept else 1) and not model.modified
            kept = model if length < min(_SHORT_STEP, last / 4) and not model.modified else None
            last = length
            radius = max(radius, 2 * length) if ratio > _WIDEN else radius

    def _call(self, name: str, w: Array, *more: Array) -> list[Array]:
        return call(self._functions[name], [w, self._given, *more])

    def _matrix(self, name: str, w: Array, *more: Array) -> csc_array:
        rows, starts, shape = self._patterns[name]
        if not np.isfinite(values := self._call(name, w, *more)[-1]).all():
            raise Unsuited("the derivatives are not finite")
        return csc_array((values, rows, starts), shape)

    def _factorise(self, jacobian: csr_array) -> Factors:
        try:
            return factorise(jacobian[self._dynamics][:, self._states], *self._block)
        except RuntimeError:
            raise Unsuited("the dynamics do not determine the states") from None

    def _on_dynamics(self, w: Array, factors: Factors | None) -> tuple[Array, float, Array]:
        """The point with the states that its controls lead to, its objective and its other constraints."""
        w, last = w.copy(), np.inf
        for _ in range(_MOST_CORRECTIONS):
            objective, values = self._call("values", w)
            if not np.isfinite(defect := np.abs(values[self._dynamics]).max() + 0 * objective[0]):
                break
            if defect < _DEFECT:
                return w, float(objective[0]), values[self._others]
            if factors is None or defect > _CONTRACTION * last:
                factors = self._factorise(self._matrix("jac_g", w).tocsr())
            w[self._states] -= factors.solve(values[self._dynamics])
            last = defect
        raise Unsuited("the dynamics have no solution near the start")

    def _violation(self, w: Array, values: Array) -> float:
        pairs = (w, self._bounds), (values, self._limits)
        return float(sum(np.abs(v - np.clip(v, *limits)).sum() for v, limits in pairs))

    def _condense(
        self,
        w: Array,
        jacobian: csr_array,
        gradient: Array,
        factors: Factors,
        on_bounds: Array,
        on_rows: Array,
    ) -> _Quadratic:
        responses = np.zeros((len(w), len(self._free)))
        responses[self._free] = np.eye(len(self._free))
        responses[self._states] = factors.solve((-jacobian[self._dynamics][:, self._free]).toarray())
        upper = self._matrix("hess_lag", w, np.ones(1), on_rows)
        half = _causal_product((upper - diags_array(upper.diagonal() / 2)).T, responses)
        rows = jacobian[self._others] @ responses
        held = (on_bounds != 0) & (np.minimum(w - self._bounds[0], self._bounds[1] - w) < _LAST_STEP)
        blocked = np.vstack([responses[held], rows[on_rows[self._others] != 0]])
        return _Quadratic(responses, gradient @ responses, *_convex(half + half.T, blocked), rows)

    def _step(self, model: _Quadratic, w: Array, values: Array, radius: float) -> tuple[Array, Array, Array]:
        """The step of the free unknowns, and the multipliers of the bounds and of the other constraints."""
        room, count = self._bounds - w, len(values)
        box = np.clip(room[:, self._free], -radius, radius)
        while True:
            rows = np.vstack([model.rows, model.responses[self._watched]])
            limits = np.hstack([self._limits - values, room[:, self._watched]])
            step, on_box, on_rows = _quadratic_program(model.hessian, model.gradient, box, rows, limits)
            move = model.responses @ step
            broken = np.flatnonzero(np.abs(move - np.clip(move, *room)) > _LAST_STEP**2)
            if not (new := np.setdiff1d(np.intersect1d(broken, self._states), self._watched)).size:
                break
            if len(self._watched) + len(new) > _MOST_WATCHED * len(step):
                raise Unsuited("too many states meet their bounds")
            self._watched = np.append(self._watched, new)
        on_bounds = np.zeros(len(w))
        on_bounds[self._free] = on_box * (np.abs(step) < radius * (1 - _LAST_STEP))
        on_bounds[self._watched] = on_rows[count:]
        return step, on_bounds, on_rows[:count]

    def _tried(
        self,
        model: _Quadratic,
        w: Array,
        step: Array,
        factors: Factors,
        objective: float,
        violation: float,
        penalty: float,
    ) -> tuple[tuple[Array, float, Array] | None, float]:
        """The point after the step, and the share of the predicted gain in merit that it achieves."""
        try:
            trial = self._on_dynamics(np.clip(w + model.responses @ step, *self._bounds), factors)
        except Unsuited:
            return None, 0.0
        predicted = penalty * violation - step @ (model.gradient + model.hessian @ step / 2)
        gain = objective - trial[1] + penalty * (violation - self._violation(trial[0], trial[2]))
        return trial, 1.0 if predicted < _ROUNDING * (1 + abs(objective)) else gain / predicted


def _pattern(function: ca.Function) -> tuple[Array, Array, tuple[int, int]]:
    sparsity = function.sparsity_out(function.n_out() - 1)
    return np.fromiter(sparsity.row(), np.int32), np.fromiter(sparsity.colind(), np.int32), sparsity.shape


def _causal_product(lower: csr_array, responses: Array) -> Array:
    """R' L R for a lower triangular L. States come in the order of time, and do not feel later controls."""
    total, felt = np.zeros((responses.shape[1],) * 2), np.zeros(responses.shape[1], dtype=bool)
    for start, stop in pairwise(np.linspace(0, len(responses), _BANDS + 1).astype(int).tolist()):
        felt |= responses[start:stop].any(axis=0)
        band, columns = lower[start:stop], np.flatnonzero(felt)
        first = min(band.indices.min(initial=start), start)
        part = responses[first:stop].take(columns, axis=1)
        total[np.ix_(columns, columns)] += part[start - first :].T @ (band[:, first:stop] @ part)
    return total


def _convex(hessian: Array, blocked: Array) -> tuple[Array, bool]:
    """A positive definite Hessian, and whether it differs on the null space of the rows `blocked`."""
    unit = np.sqrt(np.abs(hessian.diagonal()).clip(_ROUNDING * np.abs(hessian).max() + _ROUNDING**2))
    scaled, rows = hessian / unit / unit[:, None], blocked / unit
    rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(_ROUNDING**2)
    for candidate in (scaled, scaled + _STIFFENING * rows.T @ rows):
        sizes, axes = np.linalg.eigh(candidate)
        if sizes[0] > _LEAST_CURVATURE:
            return candidate * unit * unit[:, None], False
    return (axes * np.abs(sizes).clip(_LEAST_CURVATURE)) @ axes.T * unit * unit[:, None], True


def _quadratic_program(
    hessian: Array, gradient: Array, box: Array, rows: Array, limits: Array
) -> list[Array]:
    """The minimiser, and the multipliers of the box and of the rows, by the dual active-set method DAQP."""
    unit, size = np.sqrt(hessian.diagonal()), len(gradient)
    shapes = {"h": ca.Sparsity.dense(size, size), "a": ca.Sparsity.dense(len(rows), size)}
    solver = ca.conic("qp", "daqp", shapes, {"error_on_fail": False, "daqp": {"primal_tol": _QP_TOL}})
    limits, box = (np.clip(a, -_NO_LIMIT, _NO_LIMIT) for a in (limits, box * unit))
    inputs = [hessian / unit / unit[:, None], gradient / unit, (rows / unit).T, *limits, *box]
    stats: dict[str, bool] = {}
    step, _, on_rows, on_box = call(solver, inputs, stats)
    if not stats["success"]:
        raise Unsuited("the linearised constraints cannot be met")
    return [step / unit, on_box * unit, on_rows]


class _Interval(NamedTuple):
    own: slice
    factors: SuperLU
    earlier: Array
    """The earlier states that its equations read."""
    coupling: csr_array
    """Its slopes in those."""


class PiecewiseLU:
    """Factors of G_x by block forward substitution, with the interface of `SuperLU`.

    No interval depends on a later one. It responds to all earlier controls through a few earlier states, so
    its factors are applied to those and not to every control.
    """

    def __init__(self, matrix: csr_array, block: int) -> None:
        self._intervals: list[_Interval] = []
        for start in range(0, matrix.shape[0], block):
            first = matrix.indptr[start : start + block + 1]
            entries, first = slice(first[0], first[-1]), first - first[0]
            columns, values = matrix.indices[entries] - start, matrix.data[entries]
            own, before = np.flatnonzero((columns >= 0) & (columns < block)), np.flatnonzero(columns < 0)
            diagonal = csr_array((values[own], columns[own], own.searchsorted(first)), (block, block))
            factors = splu(diagonal.tocsc(), "MMD_AT_PLUS_A", _PIVOT_THRESHOLD, _RELAXATION, _PANEL)
            earlier, index = np.unique(columns[before] + start, return_inverse=True)
            coupling = csr_array((values[before], index, before.searchsorted(first)), (block, len(earlier)))
            self._intervals.append(_Interval(slice(start, start + block), factors, earlier, coupling))

    def solve(self, rhs: Array, trans: str = "N") -> Array:
        """Only a vector may be solved for with the transpose."""
        if rhs.ndim == 2:
            return self._responses(rhs)
        x = rhs.copy()
        if trans == "T":
            for own, factors, earlier, coupling in reversed(self._intervals):
                x[own] = factors.solve(x[own], "T")
                x[earlier] -= coupling.T @ x[own]
        else:
            for own, factors, earlier, coupling in self._intervals:
                x[own] = factors.solve(x[own] - coupling @ x[earlier])
        return x

    def _responses(self, rhs: Array) -> Array:
        x = np.zeros(rhs.shape)
        for own, factors, earlier, coupling in self._intervals:
            before, forced = x[earlier], np.flatnonzero(rhs[own].any(axis=0))
            if (felt := np.flatnonzero(before.any(axis=0))).size > len(earlier):
                np.matmul(factors.solve(coupling.toarray()), -before, x[own])
            else:
                x[own, felt] = factors.solve(coupling @ -before[:, felt])
            x[own, forced] += factors.solve(rhs[own, forced])
        return x


Factors: TypeAlias = PiecewiseLU | SuperLU


def factorise(matrix: csr_array, stages: int, states: int) -> Factors:
    """Raises `RuntimeError` if the matrix is singular."""
    if stages == 1:  # it is triangular as it stands
        return splu(matrix.tocsc(), "NATURAL", _PIVOT_THRESHOLD)
    return PiecewiseLU(matrix, stages * states)
