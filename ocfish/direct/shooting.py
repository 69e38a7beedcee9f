"""Direct shooting: the states are eliminated, so the unknowns are the controls on a coarse grid.

Where the dynamics are unstable the horizon is cut into segments, whose first states are unknowns too.
Constraints, and the gaps between segments, enter through an augmented Lagrangian.
"""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.scales import Ends
from ocfish.direct.layout import Sizes
from ocfish.direct.passes import Runs, Step
from ocfish.model import Model
from ocfish.results.curves import subdivide
from ocfish.results.solution import Duals

_REACH = 0.3
"""The most that one iteration moves an unknown, relative to its size."""
_UNSTABLE = 0.25
"""A step whose middle slopes differ by this share of the state is too long, and its point is rejected."""


class Shooting:
    """The problem on one grid, for a batch of points. Unknowns are scaled so that all weigh about the
    same."""

    def __init__(self, model: Model, edges: Array, substeps: Array, sizes: Sizes, segments: int = 1) -> None:
        self.model, self.edges, self.sizes, self._step = model, edges, sizes, model.graph.cached(Step)
        nx, nu, steps = len(model.states), len(model.controls), int(substeps.sum())
        self._length = -(-steps // segments)
        self.segments = -(-steps // self._length)
        padding = self.segments * self._length - steps
        self.times, self.steps = subdivide(edges, substeps), steps
        t, h = np.pad(self.times[:-1], (0, padding), "edge"), np.pad(np.diff(self.times), (0, padding))
        middle, constants = t + h / 2 * (not model.discrete), np.append(model.p, model.discount)
        self._given = np.column_stack(
            [t, h, np.zeros((len(t), nu)), h > 0, model.known(middle), np.tile(constants, (len(t), 1))]
        )
        if not model.discrete:  # keep off the breaks, where the model may jump
            self._given[:, 0], self._given[:, 1] = t + 1e-11 * h, h * (1 - 2e-11)
        self._known_end = model.known(edges[-1:] if model.discrete else middle[steps - 1 : steps])[0]
        self._rows = model.integrals.rows(middle)
        self._forward, self._backward = map(Runs, self._step.passes(self._length))

        labels = [
            np.searchsorted((model.periods(j) if hold else edges)[1:-1], middle, side="right")
            for j, hold in enumerate(model.holds)
        ]
        counts = np.array([label[-1] + 1 for label in labels])
        self._index = np.column_stack(labels) + np.cumsum(counts) - counts
        """The unknown that gives each control on each step."""
        self._controls, gaps = int(counts.sum()), (self.segments - 1) * nx
        self.weights = h * np.exp(-np.minimum(model.discount * t, 30))
        self.weights /= self.weights.sum()
        shares = np.bincount(self._index.ravel(), np.repeat(self.weights, nu))
        size = np.concatenate(
            [np.repeat(sizes.controls, counts), np.tile(sizes.states, self.segments - 1), edges[-1:]]
        )
        self.unit = size / np.sqrt(np.concatenate([shares, np.full(gaps, 1 / self.segments), [1]]))
        self.reach = _REACH * size / self.unit
        span = (max(model.shortest, 1e-3 * edges[-1]), model.horizon) if model.free_time else (edges[-1],) * 2
        self.lower, self.upper = (
            np.concatenate([np.repeat(c, counts), np.tile(s, self.segments - 1), [end]]) / self.unit
            for c, s, end in zip(
                (model.controls.lower, model.controls.upper),
                (model.states.lower, model.states.upper),
                span,
                strict=True,
            )
        )
        spans = np.bincount(self._rows.ravel(), np.outer(h, sizes.integrands).ravel(), len(model.integrals))
        # A path constraint counts by the square root of each step's weight, so that the sum of squares is a
        # mean.
        path_sizes = sizes.paths / np.sqrt(10 * self.weights[:steps, None])
        self._size = np.concatenate(
            [spans, sizes.terminals, path_sizes.ravel(), np.tile(sizes.states, self.segments - 1)]
        )
        self._limits = [
            np.concatenate([i, e, np.tile(p, steps), np.zeros(gaps)]) / self._size
            for i, e, p in zip(
                *((b.lower, b.upper) for b in (model.integrals, model.terminals, model.paths)), strict=True
            )
        ]
        self.constraints, self.weights = len(self._size), self.weights[:steps]

    @property
    def middles(self) -> Array:
        return self._given[:, 0] + self._given[:, 1] / 2 * (not self.model.discrete)

    def unknowns(self, u: Array, x: Array, end: float) -> Array:
        """From controls at `middles`, states at `times` and the final time."""
        weight = np.repeat(self._given[:, 1], u.shape[1])
        means = np.bincount(self._index.ravel(), u.ravel() * weight) / np.bincount(
            self._index.ravel(), weight
        )
        return np.concatenate([means, x[self._length : self.steps : self._length].ravel(), [end]]) / self.unit

    def multipliers(self, duals: Duals | None) -> Array:
        """First estimates, from the prices of a solution's integral and terminal constraints."""
        prices = np.append(duals.integrals, duals.terminals) if duals else np.empty(0)
        return (
            np.pad(prices, (0, self.constraints - len(prices)))
            * self._size
            * self.model.sense
            / self.sizes.objective
        )

    def evaluate(self, z: Array, multipliers: Array, penalty: Array) -> Evaluation:
        return Evaluation(self, z, multipliers, penalty)


class Evaluation:
    """The augmented Lagrangian, for a minimum and in units of the gross objective, at a batch of points."""

    def __init__(self, grid: Shooting, z: Array, multipliers: Array, penalty: Array) -> None:
        model, step, sizes, count = grid.model, grid._step, grid.sizes, len(z)
        nx, nu, ng, steps = len(model.states), len(model.controls), len(model.integrals.edges), grid.steps
        runs, length, values = count * grid.segments, grid._length, z * grid.unit
        self.end, stretch = values[:, -1], values[:, -1] / grid.edges[-1]
        given = np.repeat(grid._given[None], count, axis=0)
        given[:, :, :2] *= stretch[:, None, None]
        given[:, :, 2 : 2 + nu] = values[:, grid._index]
        first = np.column_stack([np.tile(model.x0, (count, 1)), values[:, grid._controls : -1]]).reshape(
            runs, nx
        )
        after, outputs = np.empty((runs, length, nx)), np.empty((runs, length, step.outputs + step.errors))
        grid._forward([first, given.reshape(runs, -1)], [after, outputs])
        before = np.concatenate([first[:, None], after[:, :-1]], axis=1)
        outputs, last = outputs.reshape(count, -1, outputs.shape[2]), after[:, -1].reshape(count, -1, nx)
        self.x = np.concatenate([before.reshape(count, -1, nx)[:, :steps], last[:, -1:]], axis=1)
        self.u = given[:, :steps, 2 : 2 + nu]

        ends = model.graph.cached(Ends).batch(self.end[:, None], last[:, -1], grid._known_end, model.p)
        factor = np.exp(-model.discount * self.end)
        self.objective = outputs[:, :, 0].sum(axis=1) + factor * ends["value"][:, 0]
        sums = np.zeros((len(model.integrals), count))
        if ng:
            np.add.at(sums, grid._rows, outputs[:, :, 1 : 1 + ng].transpose(1, 2, 0))
        paths = outputs[:, :steps, 1 + ng : step.outputs].reshape(count, -1)
        gaps = (last[:, :-1] - first.reshape(count, -1, nx)[:, 1:]).reshape(count, -1)
        parts = [sums.T, ends["value"][:, 1:], paths, gaps]
        c = np.concatenate(parts, axis=1) / grid._size
        shifted = c + multipliers / penalty[:, None]
        excess = shifted - np.clip(shifted, *grid._limits)
        self.multipliers = penalty[:, None] * excess
        """The estimates that this point implies."""
        self.violation = np.linalg.norm(c - np.clip(c, *grid._limits), axis=1)
        gain = -model.sense / sizes.objective
        self.value = (
            gain * self.objective
            + (self.multipliers * excess - multipliers**2 / penalty[:, None]).sum(axis=1) / 2
        )

        cuts = np.cumsum([part.shape[1] for part in parts[:-1]])
        on_sums, on_ends, on_paths, on_gaps = np.split(self.multipliers / grid._size, cuts, axis=1)
        self.prices = on_sums / -gain, on_ends / -gain
        weights = np.zeros((count, given.shape[1], step.outputs))
        weights[:, :, 0], weights[:, :, 1 : 1 + ng] = gain, on_sums[:, grid._rows]
        weights[:, :steps, 1 + ng :] = on_paths.reshape(count, steps, -1)
        slope = np.einsum(
            "bc,bcx->bx", np.column_stack([gain * factor, on_ends]), ends["slope"].reshape(count, -1, nx + 1)
        )
        final = np.column_stack([on_gaps, slope[:, :nx]]).reshape(runs, nx)
        backwards = [
            np.ascontiguousarray(a.reshape(runs, length, -1)[:, ::-1]) for a in (before, given, weights)
        ]
        costates, slopes = np.empty((runs, length, nx)), np.empty((runs, length, 2 + nu))
        grid._backward([final, *backwards], [costates, slopes])
        slopes = slopes[:, ::-1].reshape(count, -1, 2 + nu)
        self.costates = (
            np.concatenate([costates[:, ::-1].reshape(count, -1, nx)[:, :steps], slope[:, None, :nx]], axis=1)
            / gain
        )
        """At `times`, in present value."""

        index = grid._index + grid._controls * np.arange(count)[:, None, None]
        on_controls = np.bincount(index.ravel(), slopes[:, :, 2:].ravel()).reshape(count, -1)
        on_first = costates[:, -1].reshape(count, -1)[:, nx:] - on_gaps
        on_end = np.zeros(count)
        if model.free_time:
            on_end = (slopes[:, :, :2] * grid._given[:, :2]).sum(axis=(1, 2)) / grid.edges[-1] + slope[:, nx]
            on_end -= model.discount * gain * factor * ends["value"][:, 0]
        self.gradient = np.column_stack([on_controls, on_first, on_end]) * grid.unit
        sound = np.isfinite(self.gradient).all(axis=1)
        if step.errors:
            size = np.abs(self.x[:, :-1]) + np.abs(self.x[:, 1:]) + 0.01 * sizes.states
            sound &= (np.abs(outputs[:, :steps, step.outputs :]) < _UNSTABLE * size).all(axis=(1, 2))
        self.value[~sound] = np.nan
