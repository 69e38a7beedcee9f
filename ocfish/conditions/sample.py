"""A solution sampled on the certificate's own grid, which is finer than the method's and has other points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array, magnitude
from ocfish.conditions.guards import TIME_ROUNDING
from ocfish.conditions.hamiltonian import Inputs, Path
from ocfish.conditions.scales import Scales, Slopes, for_variations, scales_of
from ocfish.model import Graph, Model
from ocfish.numerics.grids import distinct, subdivide
from ocfish.numerics.polynomials import antiderivative, derivative, gauss, lagrange
from ocfish.results.records import Condition
from ocfish.results.solution import Duals, Solution

VISIBLE = 1e-6
"""Residuals are judged in current value until the discount factor falls to this, and fade with it after."""
FADED = 17.0
"""The discount rate times the time by which they have faded too far to vouch for the policy."""
MOST_INFEASIBLE = 1e-3
"""However loose the tolerance, no threshold of feasibility is larger."""
_REACH = 2.0
"""The most that a cell's width times the rate of the dynamics may be."""
_STIFF_CELLS = 1000
"""Dynamics are treated as stiff only if resolving them would need more cells than this in all."""
_STIFF_RATIO = 6
"""They must also need more than this many for each interval of the solution."""
_ZOOMS = 3
"""So many rounds place a constraint's worst point in a cell to within 1e-3 of the cell's width."""
_ZOOM_POINTS = -np.cos(np.linspace(0, np.pi, 41))
"""The points of each round, on [-1, 1]."""
_WINDOWS = 50
"""Defects are summed over at least one part in this many of the horizon."""
_FEWEST_POINTS = 5
"""Gauss points in a cell, so that the check is of higher order than even a coarse solution."""
_FIRST_ORDER = 10
"""The threshold of first order in units of tol. It is a margin: the error estimate must still meet tol."""
_SECOND_ORDER = 3
"""The threshold of second order in units of sqrt(tol), so that its square matches that of first order."""
_LOOSEST_SECOND_ORDER = 0.1
"""However loose the tolerance, that threshold is no larger."""
_ZOOM_FACTOR = 12
"""Each zoom narrows the search to about the widest gap between the points of the last."""
_NOTABLE_DIP = 1e-3
"""A dip that adds less than this share of the tolerance is not worth evaluating the model for."""
_REFINE_SHARE = 0.5
"""A summed defect above this share of its threshold is charged to the cells that build it up."""
_STIFF_PARTS = 2
"""The most cells in a piece of stiff dynamics, where no affordable number would resolve the fast rate."""
_SAME_EDGE = 1e-11
"""A break this near an edge, as a share of the horizon, is that edge but for rounding."""


class Rule(NamedTuple):
    """Both ends of [0, 1] with Gauss points between. The matrices act on values at all the points."""

    points: Array
    weights: Array
    integrate: Array
    differentiate: Array


@cache
def _rule(count: int) -> Rule:
    if count == 0:
        return Rule(np.zeros(1), np.ones(1), np.zeros((1, 1)), np.zeros((1, 1)))
    inner, weights = gauss(count)
    points, pad = np.concatenate([[0], inner, [1]]), ((0, 0), (1, 1))
    slope = lagrange(inner, points) @ derivative(inner)
    return Rule(points, np.pad(weights, 1), np.pad(antiderivative(inner, points), pad), np.pad(slope, pad))


class Check(NamedTuple):
    """A residual and, where it has a place, its share in each cell on the same scale."""

    name: Condition
    value: float
    threshold: float
    local: Array | None = None
    loss: float = 0.0
    """What the fault costs as a share of the objective, where no cell accounts for that."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Arrays of shape (cells, points, columns). In discrete time a cell is a step, with one point."""

    model: Model
    solution: Solution
    duals: Duals
    path: Path
    scales: Scales
    edges: Array
    piece: Array
    """The piece of the solution that holds each cell."""
    rule: Rule
    stiff: bool
    """Whether the cells are long beside the fastest dynamics, which then cannot be integrated explicitly."""
    inputs: Inputs
    at: dict[str, Array]
    t: Array
    width: Array
    present: Array
    """The weight of each point in a discounted integral."""
    visibility: Array
    """The weight of each cell in a residual that is judged in current value."""

    @classmethod
    def of(cls, model: Model, solution: Solution, duals: Duals) -> Sample:
        """The checks of second order take over the sample that those of first order have just made."""
        latest = model.graph.cached(_latest)
        key = model, solution.curves, duals, solution.objective, solution.final_time, solution.tol
        known, sample = latest.pop("sample", (None, None))
        if sample is None or known != key:
            latest["sample"] = key, (sample := cls._taken(model, solution, duals))
            return sample
        again = replace(sample, solution=solution)
        if "least_room" in vars(sample):
            vars(again)["least_room"] = sample.least_room
        return again

    @classmethod
    def _taken(cls, model: Model, solution: Solution, duals: Duals) -> Sample:
        end, curves = solution.final_time, solution.curves
        infinite = model.horizon == np.inf
        if infinite:
            holds = np.where(np.isinf(model.holds), end, model.holds)
            period = model.holds[np.isfinite(model.holds)].max(initial=0)
            model = replace(model.until(end), horizon=end, shortest=end, holds=holds)
        path = Path(model, curves, duals.curves, duals.integrals, end)
        scales = scales_of(path, solution.objective)
        if model.discrete:
            edges, rule, stiff = curves.edges[:-1], _rule(0), False
        else:
            edges, stiff = _cells(path, scales)
            rule = _rule(max(_FEWEST_POINTS, curves.values.shape[1] - 1))
        width = np.diff(edges)
        piece = curves.piece(edges[:-1] + width / 2)
        t = edges[:-1, None] + width[:, None] * rule.points
        middle = np.repeat(edges[:-1] + width / 2, t.shape[1])
        inputs = path.inputs(t.ravel(), np.repeat(piece, t.shape[1]), middle)
        at = path.evaluate(inputs)
        at |= {name: getattr(inputs, name) for name in ("x", "u", "costate", "price", "density")}
        at = {name: a.reshape(*t.shape, a.shape[1]) for name, a in at.items()}
        visibility = np.minimum(1, np.exp(-model.discount * edges[1:]) / VISIBLE) / scales.growth[piece]
        if infinite and len(model.lags):  # the advanced terms lie beyond what the solution holds
            longest = max(model.lags.max(), period)
            visibility[edges[1:] > end - longest - period] = 0
        present = width[:, None] * rule.weights * np.exp(-model.discount * t)
        return cls(
            model,
            solution,
            duals,
            path,
            scales,
            edges,
            piece,
            rule,
            stiff,
            inputs,
            at,
            t,
            width,
            present,
            visibility,
        )

    @property
    def first_order_tol(self) -> float:
        """The threshold for what enters the objective at first order."""
        return _FIRST_ORDER * self.solution.tol

    @property
    def second_order_tol(self) -> float:
        """The threshold for what enters the objective at second order, as at any optimum."""
        return min(_SECOND_ORDER * float(np.sqrt(self.solution.tol)), _LOOSEST_SECOND_ORDER)

    @cached_property
    def varied(self) -> Sample:
        """With the sizes by which the policy could change, for the checks of second order."""
        scales = for_variations(self.path, self.scales, self.at["curvature"])
        return self if scales is self.scales else replace(self, scales=scales)

    @cached_property
    def least_room(self) -> tuple[Array, Array]:
        """For each cell and path constraint, the least relative distance to its limit, and its time.

        A state can dip past its limit between two points. The interpolant shows where, and the model how far.
        """
        limits, values, size = self.model.paths, self.at["paths"], self.scales.paths
        room = limits.room(values) / size
        least, when = room.min(axis=1), np.take_along_axis(self.t, room.argmin(axis=1), axis=1)
        cell, c = np.nonzero(least < np.ptp(room, axis=1))
        if not cell.size or self.model.discrete:
            return least, when
        place, half = np.full((len(cell), 1), 0.5), 0.5
        for _ in range(_ZOOMS):
            grid = np.clip(place + half * _ZOOM_POINTS, 0, 1)
            along = (
                lagrange(self.rule.points, grid.ravel()).reshape(*grid.shape, -1) @ values[cell, :, c, None]
            )
            gaps = np.minimum(along[..., 0] - limits.lower[c, None], limits.upper[c, None] - along[..., 0])
            place, half = np.take_along_axis(grid, gaps.argmin(axis=1)[:, None], axis=1), half / _ZOOM_FACTOR
        lower = gaps.min(axis=1) / size[c] < np.minimum(least[cell, c], 0) - _NOTABLE_DIP * self.solution.tol
        if lower.any():
            cell, c = cell[lower], c[lower]
            t = self.edges[cell] + self.width[cell] * place[lower, 0]
            inputs = self.path.inputs(t, self.piece[cell], self.edges[cell] + self.width[cell] / 2)
            found = (limits.room(self.model.graph.values(*inputs.primal)["paths"]) / size)[
                np.arange(len(c)), c
            ]
            when[cell, c] = np.where(found < least[cell, c], t, when[cell, c])
            least[cell, c] = np.minimum(found, least[cell, c])
        return least, when

    def filtered(self, defects: Array, adjoint: bool = False) -> Array:
        """The errors of the states, or of the costates, that defects of shape (cells, points, states) cause.

        Stiff dynamics wipe out a defect in a fast direction, and leave one in a slow direction as it is. One
        step of the implicit Euler method does the same: (I - width * df/dx)^-1 times the defect.
        """
        from scipy.sparse import csc_array, eye_array
        from scipy.sparse.linalg import splu

        (cells, points, nx), slopes = defects.shape, self.model.graph.cached(Slopes)
        middle = self.inputs.at(slice(points // 2, None, points)).primal
        own = (slopes.rows < nx) & (slopes.columns < nx)
        values = (
            np.nan_to_num(slopes.batch(*middle)["slopes"][:, own], posinf=0, neginf=0) * self.width[:, None]
        )
        rows, columns = (
            np.add.outer(nx * np.arange(cells), i[own]).ravel() for i in (slopes.rows, slopes.columns)
        )
        matrix = eye_array(cells * nx, format="csc") - csc_array(
            (values.ravel(), (rows, columns)), shape=(cells * nx,) * 2
        )
        try:
            solved = splu(matrix).solve(
                defects.transpose(0, 2, 1).reshape(-1, points), "T" if adjoint else "N"
            )
        except RuntimeError:  # singular
            return defects
        return solved.reshape(cells, nx, points).transpose(0, 2, 1)

    def worst(self, name: Condition, values: Array, threshold: float) -> Check:
        """The largest of `values`, whose first axis is the cell."""
        local = values.reshape(len(values), -1).max(axis=1, initial=0)
        return Check(name, float(local.max()), threshold, local)

    def total(self, name: Condition, shares: Array, threshold: float) -> Check:
        """The sum of each cell's share."""
        return Check(name, float(shares.sum()), threshold, shares * len(shares))

    def drift(self, name: Condition, defects: Array, inner: Array, threshold: float) -> Check:
        """The error of an equation, from the defect of each cell and the error inside it.

        Defects shrink with the cells even for a wrong equation, so they are summed over the time in
        which the dynamics would act on them.
        """
        local = np.maximum(np.abs(defects).max(axis=1), inner)
        if self.model.discrete:
            return Check(name, float(local.max()), threshold, local)
        length = max(self.scales.time, self.edges[-1] / _WINDOWS)
        first = np.searchsorted(self.edges, self.edges[:-1] // length * length * (1 - TIME_ROUNDING))
        sums = np.cumsum(defects, axis=0)
        built = np.abs(sums - (sums - defects)[first]).max(axis=1)
        value = float(np.maximum(built, local).max())
        if built.max() > _REFINE_SHARE * threshold:
            local = np.maximum(local, np.abs(defects).max(axis=1) * np.bincount(first)[first])
        return Check(name, value, threshold, local)


def _latest(graph: Graph) -> dict[str, tuple[object, Sample]]:
    """The last sample of a model, with all that it depends on. It is handed on once."""
    return {}


def _cells(path: Path, scales: Scales) -> tuple[Array, bool]:
    model, own = path.model, path.primal.edges
    counts = np.ceil(np.diff(own) * scales.rates / _REACH)
    counts = np.maximum(magnitude(counts), 1)
    stiff = bool(counts.sum() > max(_STIFF_CELLS, _STIFF_RATIO * len(counts)))
    edges = subdivide(own, (np.minimum(counts, _STIFF_PARTS) if stiff else counts).astype(int))
    # Whatever jumps at an edge is felt one lag later, and through the adjoint one lag earlier.
    echoes = (own + sign * lag for lag in model.lags for sign in (1, -1))
    extra = np.concatenate([model.breaks, model.events, *echoes])
    if extra.size:
        extra = distinct(extra, path.end)
        after = np.searchsorted(edges, extra)
        apart = np.minimum(edges[after] - extra, extra - edges[after - 1]) > _SAME_EDGE * path.end
        edges = np.union1d(edges, extra[apart])
    return edges, stiff
