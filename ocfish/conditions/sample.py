"""A solution sampled on the certificate's own grid, which is finer than the method's and has other points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.hamiltonian import Path
from ocfish.conditions.scales import Scales, scales_of
from ocfish.model import Model
from ocfish.model.frozen import distinct
from ocfish.results.curves import antiderivative, derivative, gauss, lagrange, subdivide
from ocfish.results.solution import Duals, Solution

VISIBLE = 1e-6
"""Residuals are judged in current value until the discount factor falls to this, and fade with it after."""
FADED = 17.0
"""The discount rate times the time by which they have faded too far to vouch for the policy."""
_REACH = 2.0
"""The most that a cell's width times the rate of the dynamics may be."""
_MOST_VALUES = 200_000
_WINDOWS = 50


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

    name: str
    value: float
    threshold: float
    local: Array | None = None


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
    resolved: bool
    """False if the dynamics are too fast for cells of the usual size to fit in memory."""
    inputs: list[Array]
    at: dict[str, Array]
    t: Array
    width: Array
    present: Array
    """The weight of each point in a discounted integral."""
    focus: Array
    """The weight of each cell in a residual that is judged in current value."""

    @classmethod
    def of(cls, model: Model, solution: Solution, duals: Duals) -> Sample:
        end, curves = solution.final_time, solution.curves
        infinite = model.horizon == np.inf
        if infinite:
            model = replace(model, horizon=end, shortest=end)
        path = Path(model, curves, duals.curves, duals.integrals, end)
        scales = scales_of(path, solution.objective)
        if model.discrete:
            edges, rule, resolved = curves.edges[:-1], _rule(0), True
        else:
            edges, resolved = _cells(path, scales)
            rule = _rule(max(5, curves.values.shape[1] - 1))
        width = np.diff(edges)
        piece = curves.piece(edges[:-1] + width / 2)
        t = edges[:-1, None] + width[:, None] * rule.points
        middle = np.repeat(edges[:-1] + width / 2, t.shape[1])
        inputs = path.inputs(t.ravel(), np.repeat(piece, t.shape[1]), middle)
        at = path.evaluate(inputs)
        at |= dict(zip(("x", "u"), inputs[1:3], strict=True))
        at |= dict(zip(("costate", "price", "density"), inputs[6:], strict=True))
        at = {name: a.reshape(*t.shape, a.shape[1]) for name, a in at.items()}
        focus = np.minimum(1, np.exp(-model.discount * edges[1:]) / VISIBLE) / scales.growth[piece]
        if infinite and len(model.lags):  # the advanced terms lie beyond what the solution holds
            longest = max(model.lags.max(), model.holds.max(initial=0))
            focus[edges[1:] > end - longest - model.holds.max(initial=0)] = 0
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
            resolved,
            inputs,
            at,
            t,
            width,
            present,
            focus,
        )

    @property
    def first_order_tol(self) -> float:
        """The threshold for what enters the objective at first order."""
        return 10 * self.solution.tol

    @property
    def second_order_tol(self) -> float:
        """The threshold for what enters the objective at second order, as at any optimum."""
        return min(3 * float(np.sqrt(self.solution.tol)), 0.1)

    def worst(self, name: str, values: Array, threshold: float) -> Check:
        """The largest of `values`, whose first axis is the cell."""
        local = values.reshape(len(values), -1).max(axis=1, initial=0)
        return Check(name, float(local.max()), threshold, local)

    def total(self, name: str, shares: Array, threshold: float) -> Check:
        """The sum of each cell's share."""
        return Check(name, float(shares.sum()), threshold, shares * len(shares))

    def drift(self, name: str, defects: Array, inner: Array, threshold: float) -> Check:
        """The error of an equation, from the defect of each cell and the error inside it.

        Defects shrink with the cells even for a wrong equation, so they are summed over the time in
        which the dynamics would act on them.
        """
        local = np.maximum(np.abs(defects).max(axis=1), inner)
        if self.model.discrete:
            return Check(name, float(local.max()), threshold, local)
        length = max(self.scales.time, self.edges[-1] / _WINDOWS)
        first = np.searchsorted(self.edges, self.edges[:-1] // length * length * (1 - 1e-12))
        sums = np.cumsum(defects, axis=0)
        built = np.abs(sums - (sums - defects)[first]).max(axis=1)
        value = float(np.maximum(built, local).max())
        if built.max() > 0.5 * threshold:
            local = np.maximum(local, np.abs(defects).max(axis=1) * np.bincount(first)[first])
        return Check(name, value, threshold, local)


def _cells(path: Path, scales: Scales) -> tuple[Array, bool]:
    model, own = path.model, path.primal.edges
    counts = np.ceil(np.diff(own) * scales.rates / _REACH)
    counts = np.maximum(np.nan_to_num(counts, nan=1, posinf=1), 1)
    budget = max(_MOST_VALUES / len(model.states), 2 * len(counts))
    edges = subdivide(own, np.ceil(counts * min(1, budget / counts.sum())).astype(int))
    # Whatever jumps at an edge is felt one lag later, and through the adjoint one lag earlier.
    extra = np.concatenate([model.breaks, *(own + sign * lag for lag in model.lags for sign in (1, -1))])
    if extra.size:
        extra = distinct(extra, path.end)
        after = np.searchsorted(edges, extra)
        apart = np.minimum(edges[after] - extra, extra - edges[after - 1]) > 1e-11 * path.end
        edges = np.union1d(edges, extra[apart])
    return edges, bool(counts.sum() <= budget)
