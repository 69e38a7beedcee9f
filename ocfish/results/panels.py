"""Continuous piecewise polynomials of one to three states, held by their values on a tensor grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ocfish.arrays import Array

_BEND = 3.0
"""Beyond an end, the last panel's curvature goes on to this local coordinate: one panel further."""
_CHUNK = 200_000
"""Nodal values that are gathered at once, which bounds the memory."""


@cache
def _lobatto(degree: int) -> tuple[Array, Array]:
    """Chebyshev-Lobatto points on [-1, 1], and the matrix from values there to the coefficients of powers."""
    points = np.sin(np.pi * (np.arange(degree + 1) / degree - 0.5))
    return points, np.linalg.inv(np.vander(points, increasing=True))


@dataclass(frozen=True, eq=False)
class Axis:
    """Panels between `edges`, each a polynomial in log(x + shift), or in x itself if `shift` is None.

    Degree 1 is constant beyond the ends, so that its weights are never negative. An even degree goes on
    along the last panel's secant, or its parabola if `parabolic`. The panels listed in `straight`
    are linear in x between their nodes.
    """

    edges: Array
    shift: float | None
    degree: int
    straight: tuple[int, ...] = ()
    parabolic: bool = False

    def __len__(self) -> int:
        return (len(self.edges) - 1) * self.degree + 1

    def coordinate(self, x: Array) -> Array:
        if self.shift is None:
            return x
        return np.log(np.maximum(x + self.shift, self.shift or np.finfo(float).tiny))

    def state(self, y: Array) -> Array:
        return y if self.shift is None else np.exp(y) - self.shift

    @cached_property
    def _frames(self) -> tuple[Array, Array, Array]:
        """The inner edges, and each panel's centre and inverse half-width, in the coordinate."""
        y = self.coordinate(self.edges)
        return y[1:-1], (y[:-1] + y[1:]) / 2, 2 / np.diff(y)

    @cached_property
    def nodes(self) -> Array:
        _, centres, factors = self._frames
        x = self.state(centres[:, None] + _lobatto(self.degree)[0][:-1] / factors[:, None])
        x[:, 0] = self.edges[:-1]
        return np.append(x, self.edges[-1])

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The panel of each state, and its place there: from -1 to 1, or further beyond an end."""
        (inner, centres, factors), y = self._frames, self.coordinate(x)
        panel = np.searchsorted(inner, y, side="right")
        return panel, (y - centres.take(panel)) * factors.take(panel)

    def basis(self, x: Array, slope: bool = False) -> tuple[Array, Array]:
        """For a flat array of states: the first node that each rests on, and the weights from there on."""
        panel, s = self.locate(x)
        powers, within = np.empty((self.degree + 1, len(s))), np.clip(s, -1, 1)
        powers[0] = 1
        for k in range(self.degree):
            np.multiply(powers[k], within, out=powers[k + 1])
        matrix = _lobatto(self.degree)[1]
        if slope:
            stretch = self._frames[2][panel] / (1 if self.shift is None else x + self.shift)
            derived = np.arange(1, self.degree + 1)[:, None] * matrix[1:]
            weights = powers[:-1].T @ derived * stretch[:, None]
        else:
            weights = powers.T @ matrix
            if self.degree > 1 and (beyond := np.flatnonzero(s != within)).size:
                weights[beyond] = self.continued(s[beyond])
        if (plain := self.on_straight(panel, s)).size:
            first = panel[plain] * self.degree
            cell = np.clip(np.searchsorted(self.nodes, x[plain]) - 1, first, first + self.degree - 1)
            width = self.nodes[cell + 1] - self.nodes[cell]
            share = 1 / width if slope else np.clip((x[plain] - self.nodes[cell]) / width, 0, 1)
            weights[plain] = 0
            weights[plain, cell - first], weights[plain, cell - first + 1] = (not slope) - share, share
        return panel * self.degree, weights

    def on_straight(self, panel: Array, s: Array) -> Array:
        """Which located states lie in a straight panel. Below 0, where a shifted axis ends, all do."""
        if not self.straight:
            return np.empty(0, dtype=int)
        found = np.flatnonzero(self._is_straight.take(panel))
        return found[(s[found] <= 1) & ((s[found] >= -1) | bool(self.shift))]

    @cached_property
    def _is_straight(self) -> Array:
        return np.isin(np.arange(len(self.edges) - 1), self.straight)

    def continued(self, s: Array) -> Array:
        """The weights of an end panel's nodes at local coordinates beyond it."""
        bend = (s * s if self.parabolic else np.minimum(s * s, _BEND**2)) - 1
        weights = np.zeros((len(s), self.degree + 1))
        weights[:, 0], weights[:, -1] = (1 - s + bend) / 2, (1 + s + bend) / 2
        weights[:, self.degree // 2] = -bend
        return weights


def grid_points(lines: Sequence[Array]) -> Array:
    """Every combination of one entry from each line, the last varying fastest: shape (points, lines)."""
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))


def stencils(axes: Sequence[Axis], x: Array, slope: int | None = None) -> tuple[Array, Array]:
    """For states of shape (points, axes): the nodes that each rests on, and their weights."""
    first, offsets, weights = np.zeros(len(x), dtype=int), np.zeros(1, dtype=int), np.ones((len(x), 1))
    for i, axis in enumerate(axes):
        start, own = axis.basis(x[:, i], slope == i)
        first = first * len(axis) + start
        offsets = (offsets[:, None] * len(axis) + np.arange(axis.degree + 1)).ravel()
        weights = (weights[:, :, None] * own[:, None, :]).reshape(len(x), len(offsets)) if i else own
    return first[:, None] + offsets, weights


@dataclass(frozen=True, eq=False)
class Table:
    axes: tuple[Axis, ...]
    values: Array
    """Shape (nodes, columns), with the nodes in the order of `grid_points`."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    def __call__(self, x: Array, slope: int | None = None) -> Array:
        """The columns at states of shape (points, axes), or their derivatives along the axis `slope`."""
        found = np.empty((len(x), self.values.shape[1]))
        step = _CHUNK // math.prod(axis.degree + 1 for axis in self.axes)
        for start in range(0, len(x), step):
            nodes, weights = stencils(self.axes, x[start : start + step], slope)
            found[start : start + step] = np.einsum("pn,pnc->pc", weights, self.values[nodes])
        return found

    def along(self, x: Array) -> Array:
        """The first column of a table of one state, at a flat array of them: quicker, by Horner's rule."""
        (axis,), (own, coefficients) = self.axes, self._panels
        panel, s = axis.locate(x)
        found = coefficients[-1].take(panel)
        for row in coefficients[-2::-1]:
            found *= s
            found += row.take(panel)
        if (beyond := np.flatnonzero(np.abs(s) > 1)).size:
            found[beyond] = np.einsum("pn,pn->p", axis.continued(s[beyond]), own[panel[beyond]])
        if (plain := axis.on_straight(panel, s)).size:
            found[plain] = np.interp(x[plain], axis.nodes, self.values[:, 0])
        return found

    @cached_property
    def _panels(self) -> tuple[Array, Array]:
        """The nodal values with a row for each panel, and the coefficients with a row for each power."""
        degree = self.axes[0].degree
        own = np.lib.stride_tricks.sliding_window_view(self.values[:, 0], degree + 1)[::degree]
        coefficients = _lobatto(degree)[1] @ (own - own[:, :1]).T  # differences lose less to rounding
        coefficients[0] += own[:, 0]
        return own, coefficients
