"""Direct single and multiple shooting: the unknowns are the controls on a coarse grid, not the states.

Where the dynamics are unstable the horizon is cut into segments, whose first states are unknowns too.
Constraints, and the gaps between segments, enter through an augmented Lagrangian. For constraints c,
multipliers y and a penalty p, and with e the excess of c + y / p over the limits of c, it is

    objective + (p |e|^2 - |y|^2 / p) / 2,

and p e estimates the multipliers. Classical Runge-Kutta steps give its value, and their adjoint its gradient.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.scales import Ends
from ocfish.direct.layout import Sizes
from ocfish.model import Graph, Model
from ocfish.model.batch import check_return, dense
from ocfish.numerics.grids import subdivide
from ocfish.numerics.runge_kutta import runge_kutta
from ocfish.results.solution import Duals

_REACH = 0.3
"""The most that one iteration moves an unknown, relative to its size."""
_UNSTABLE = 0.25
"""A step whose middle slopes differ by this share of the state is too long, and its point is rejected."""
_STATE_FLOOR = 0.01
"""The share of its usual size that is added to the state in that test, so that it may pass through 0."""
_OFF_BREAK = 1e-11
"""Each step keeps this share of its width from both ends, where the model may jump."""
_MOST_DISCOUNT = 30
"""The cap on discount times time in the weights, which keeps the scaling of late controls finite."""
_LEAST_HORIZON = 1e-3
"""A free final time stays above this share of the grid's, so that the steps keep a width."""
_PATH_WEIGHT = 10
"""Of a path constraint's mean squared violation against another's square. A brief one hardly moves a mean."""


class ShootingStep:
    """One step, from `x` and `given` = (time, width, controls, active, series, parameters, discount).

    `forward` gives the next state and the outputs: the discounted payoff, the integrals, the path constraints
    and an estimate of each state's error. `backward` takes the next costate and weights of those outputs but
    the last. It gives the costate, and the gradient in the time, the width and the controls.
    A step that is not active leaves the state as it is.
    """

    def __init__(self, graph: Graph) -> None:
        t, x, nx = graph.t, graph.x, graph.x.numel()
        h, active, discount = (ca.SX.sym(name) for name in ("h", "active", "discount"))
        rest = ca.vertcat(graph.u, graph.k, graph.p, discount)
        flows = graph.undelayed(
            ca.vertcat(graph.dynamics, ca.exp(-discount * t) * graph.running, graph.integrands)
        )
        if graph.spec.discrete:
            following, gains, error = ca.if_else(active, flows[:nx], x), active * flows[nx:], ca.SX(0, 1)
        else:
            rate = ca.Function("rate", [t, x, rest], [flows])
            change, k, _ = runge_kutta(lambda node, state: rate(t + node * h, state, rest), x, h, flows)
            following, gains, error = x + change[:nx], change[nx:], h * (k[2] - k[1])[:nx]
        # A limit on states alone is imposed after the step, and one on controls too before it.
        now = graph.undelayed(graph.paths)
        later = ca.substitute(now, ca.vertcat(t, x), ca.vertcat(t + h, following))
        paths = [now[c] if mixed else later[c] for c, mixed in enumerate(graph.mixed.tolist())]
        outputs = ca.vertcat(gains, *paths)
        given = ca.vertcat(t, h, graph.u, active, graph.k, graph.p, discount)
        costate, weights = ca.SX.sym("costate", nx), ca.SX.sym("weights", outputs.numel())
        total = ca.dot(costate, following) + ca.dot(weights, outputs)
        gradient = dense(ca.gradient(total, ca.vertcat(x, t, h, graph.u)))
        self.forward = ca.Function(
            "forward", [x, given], [dense(following), dense(ca.vertcat(outputs, error))]
        )
        self.backward = ca.Function("backward", [costate, x, given, weights], [gradient[:nx], gradient[nx:]])
        self.outputs, self.errors = outputs.numel(), error.numel()
        self._passes: dict[int, tuple[ca.Function, ca.Function]] = {}

    def passes(self, steps: int) -> tuple[ca.Function, ca.Function]:
        """Both functions, run over this many steps."""
        if steps not in self._passes:
            self._passes = {steps: (self.forward.mapaccum(steps), self.backward.mapaccum(steps))}
        return self._passes[steps]


class RowCaller:
    """Calls one function on each row of contiguous arrays, without the cost of a new buffer."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._buffer, self._run = function.buffer()

    def __call__(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> None:
        buffer = self._buffer
        for row in range(len(inputs[0])):
            for i, a in enumerate(inputs):
                buffer.set_arg(i, a[row].data)
            for i, a in enumerate(outputs):
                buffer.set_res(i, a[row].data)
            self._run()
            check_return(buffer, self._function)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The augmented Lagrangian, for a minimum and in units of the gross objective, at a batch of points."""

    value: Array
    """NaN where the point is rejected."""
    gradient: Array
    violation: Array
    multipliers: Array
    """The estimates that this point implies."""
    prices: tuple[Array, Array, Array]
    """Of the integral and the terminal constraints, and of the path constraints on each step."""
    end: Array
    x: Array
    u: Array
    costates: Array
    """At the grid's `times`, in present value."""


class _Simulation(NamedTuple):
    """The forward pass at a batch of points."""

    end: Array
    given: Array
    """The data of each step, as `ShootingStep` takes it."""
    before: Array
    """The state before each step: shape (points * segments, steps of a segment, states)."""
    x: Array
    outputs: Array
    gaps: Array
    """The last state of each segment, less the first of the next."""
    terminal: dict[str, Array]
    """The terminal payoff and constraints, as `Ends` gives them."""
    final_discount: Array


class Shooting:
    """The problem on one grid, for a batch of points.

    The unknowns are the controls, the first states of the later segments, and the final time. They are scaled
    so that all weigh about the same. The last segment is padded with steps of no width.
    """

    def __init__(self, model: Model, edges: Array, substeps: Array, sizes: Sizes, segments: int = 1) -> None:
        self.model, self.edges, self.sizes, self._step = model, edges, sizes, model.graph.cached(ShootingStep)
        self.times, self.steps = subdivide(edges, substeps), int(substeps.sum())
        self._length = -(-self.steps // segments)
        self.segments = -(-self.steps // self._length)
        self._forward, self._backward = map(RowCaller, self._step.passes(self._length))
        self._objective_weight = -model.sense / sizes.objective

        padding = self.segments * self._length - self.steps
        t, h = np.pad(self.times[:-1], (0, padding), "edge"), np.pad(np.diff(self.times), (0, padding))
        middle = t + h / 2 * (not model.discrete)
        weights = h * np.exp(-np.minimum(model.discount * t, _MOST_DISCOUNT))
        weights /= weights.sum()
        self.weights = weights[: self.steps]
        """Each step's share of the discounted horizon."""
        self._tabulate_steps(t, h, middle)
        counts = self._number_controls(middle)
        self._scale_unknowns(counts, weights)
        self._bound_unknowns(counts)
        self._scale_constraints(h)

    def _tabulate_steps(self, t: Array, h: Array, middle: Array) -> None:
        """The data of the steps and of the final time, with the controls left at 0."""
        model, last = self.model, self.steps - 1
        constants = np.tile(np.append(model.p, model.discount), (len(t), 1))
        u = np.zeros((len(t), len(model.controls)))
        self._given = np.column_stack([t, h, u, h > 0, model.known(middle), constants])
        if not model.discrete:
            self._given[:, 0], self._given[:, 1] = t + _OFF_BREAK * h, h * (1 - 2 * _OFF_BREAK)
        self._known_end = model.known(self.edges[-1:] if model.discrete else middle[last : last + 1])[0]
        self._rows = model.integrals.rows(middle)

    def _number_controls(self, middle: Array) -> Array:
        """Give each control an unknown for each interval or period. Returns how many each has."""
        labels = [
            np.searchsorted((self.model.periods(j) if hold else self.edges)[1:-1], middle, side="right")
            for j, hold in enumerate(self.model.holds)
        ]
        counts = np.array([label[-1] + 1 for label in labels])
        self._index = np.column_stack(labels) + np.cumsum(counts) - counts
        """The unknown that gives each control on each step."""
        self._controls = int(counts.sum())
        return counts

    def _per_unknown(self, counts: Array, controls: Array, states: Array, end: float) -> Array:
        return np.concatenate([np.repeat(controls, counts), np.tile(states, self.segments - 1), [end]])

    def _scale_unknowns(self, counts: Array, weights: Array) -> None:
        sizes, gaps = self.sizes, (self.segments - 1) * len(self.model.states)
        shares = np.bincount(self._index.ravel(), np.repeat(weights, len(counts)))
        size = self._per_unknown(counts, sizes.controls, sizes.states, self.edges[-1])
        self.unit = size / np.sqrt(np.concatenate([shares, np.full(gaps, 1 / self.segments), [1]]))
        self.reach = _REACH * size / self.unit

    def _bound_unknowns(self, counts: Array) -> None:
        model, shortest, longest = self.model, self.edges[-1], self.edges[-1]
        if model.free_time:
            shortest, longest = max(model.shortest, _LEAST_HORIZON * self.edges[-1]), model.horizon
        self.lower = self._per_unknown(counts, model.controls.lower, model.states.lower, shortest) / self.unit
        self.upper = self._per_unknown(counts, model.controls.upper, model.states.upper, longest) / self.unit

    def _scale_constraints(self, h: Array) -> None:
        """In order: integral and terminal constraints, path constraints on each step, and gaps."""
        model, sizes = self.model, self.sizes
        spans = np.bincount(self._rows.ravel(), np.outer(h, sizes.integrands).ravel(), len(model.integrals))
        # A path constraint counts by the root of each step's weight, so that the sum of squares is a mean.
        paths = sizes.paths / np.sqrt(_PATH_WEIGHT * self.weights[:, None])
        gaps = np.tile(sizes.states, self.segments - 1)
        self._size = np.concatenate([spans, sizes.terminals, paths.ravel(), gaps])
        sides = zip(
            *((b.lower, b.upper) for b in (model.integrals, model.terminals, model.paths)), strict=True
        )
        self._limits = [
            np.concatenate([integral, terminal, np.tile(path, self.steps), np.zeros(len(gaps))]) / self._size
            for integral, terminal, path in sides
        ]
        self.constraints = len(self._size)

    @property
    def middles(self) -> Array:
        return self._given[:, 0] + self._given[:, 1] / 2 * (not self.model.discrete)

    def unknowns(self, u: Array, x: Array, end: float) -> Array:
        """From controls at `middles`, states at `times` and the final time."""
        weight = np.repeat(self._given[:, 1], u.shape[1])
        index = self._index.ravel()
        means = np.bincount(index, u.ravel() * weight) / np.bincount(index, weight)
        return np.concatenate([means, x[self._length : self.steps : self._length].ravel(), [end]]) / self.unit

    def multipliers(self, duals: Duals | None) -> Array:
        """First estimates, from the prices of a solution's integral and terminal constraints."""
        prices = np.append(duals.integrals, duals.terminals) if duals else np.empty(0)
        prices = np.pad(prices, (0, self.constraints - len(prices)))
        return prices * self._size * self.model.sense / self.sizes.objective

    def evaluate(self, z: Array, multipliers: Array, penalty: Array) -> Evaluation:
        """One forward pass for the augmented Lagrangian, and one adjoint pass for its gradient."""
        run, weight = self._simulate(z), self._objective_weight
        objective = run.outputs[:, :, 0].sum(axis=1) + run.final_discount * run.terminal["value"][:, 0]
        parts = self._constraint_values(run)
        c = np.concatenate(parts, axis=1) / self._size
        shifted = c + multipliers / penalty[:, None]
        excess = shifted - np.clip(shifted, *self._limits)
        estimates = penalty[:, None] * excess
        value = weight * objective + (estimates * excess - multipliers**2 / penalty[:, None]).sum(axis=1) / 2

        cuts = np.cumsum([part.shape[1] for part in parts[:-1]])
        on_parts = np.split(estimates / self._size, cuts, axis=1)
        gradient, costates = self._adjoint(run, *on_parts)
        value[~(np.isfinite(gradient).all(axis=1) & self._is_stable(run))] = np.nan
        return Evaluation(
            value=value,
            gradient=gradient,
            violation=np.linalg.norm(c - np.clip(c, *self._limits), axis=1),
            multipliers=estimates,
            prices=(on_parts[0] / -weight, on_parts[1] / -weight, on_parts[2] / -weight),
            end=run.end,
            x=run.x,
            u=run.given[:, : self.steps, 2 : 2 + len(self.model.controls)],
            costates=costates,
        )

    def _simulate(self, z: Array) -> _Simulation:
        model, step, count, nx = self.model, self._step, len(z), len(self.model.states)
        runs, values = count * self.segments, z * self.unit
        end = values[:, -1]
        given = np.repeat(self._given[None], count, axis=0)
        given[:, :, :2] *= (end / self.edges[-1])[:, None, None]
        given[:, :, 2 : 2 + len(model.controls)] = values[:, self._index]
        first = np.column_stack([np.tile(model.x0, (count, 1)), values[:, self._controls : -1]])
        first = first.reshape(runs, nx)
        after = np.empty((runs, self._length, nx))
        outputs = np.empty((runs, self._length, step.outputs + step.errors))
        self._forward([first, given.reshape(runs, -1)], [after, outputs])
        before = np.concatenate([first[:, None], after[:, :-1]], axis=1)
        last = after[:, -1].reshape(count, -1, nx)
        return _Simulation(
            end=end,
            given=given,
            before=before,
            x=np.concatenate([before.reshape(count, -1, nx)[:, : self.steps], last[:, -1:]], axis=1),
            outputs=outputs.reshape(count, -1, outputs.shape[2]),
            gaps=(last[:, :-1] - first.reshape(count, -1, nx)[:, 1:]).reshape(count, -1),
            terminal=model.graph.cached(Ends).batch(end[:, None], last[:, -1], self._known_end, model.p),
            final_discount=np.exp(-model.discount * end),
        )

    def _constraint_values(self, run: _Simulation) -> list[Array]:
        """Unscaled, in the order of `_scale_constraints`."""
        count, ng = len(run.end), len(self.model.integrals.edges)
        sums = np.zeros((len(self.model.integrals), count))
        if ng:
            np.add.at(sums, self._rows, run.outputs[:, :, 1 : 1 + ng].transpose(1, 2, 0))
        paths = run.outputs[:, : self.steps, 1 + ng : self._step.outputs].reshape(count, -1)
        return [sums.T, run.terminal["value"][:, 1:], paths, run.gaps]

    def _adjoint(
        self, run: _Simulation, on_sums: Array, on_ends: Array, on_paths: Array, on_gaps: Array
    ) -> tuple[Array, Array]:
        """The gradient in the unknowns and the costates, for these multipliers of the constraints."""
        model, weight, count, length = self.model, self._objective_weight, len(run.end), self._length
        nx, nu, ng, runs = len(model.states), len(model.controls), len(model.integrals.edges), len(run.before)
        weights = np.zeros((count, run.given.shape[1], self._step.outputs))
        weights[:, :, 0], weights[:, :, 1 : 1 + ng] = weight, on_sums[:, self._rows]
        weights[:, : self.steps, 1 + ng :] = on_paths.reshape(count, self.steps, -1)
        on_terminal = np.column_stack([weight * run.final_discount, on_ends])
        slope = np.einsum("bc,bcx->bx", on_terminal, run.terminal["slope"].reshape(count, -1, nx + 1))
        final = np.column_stack([on_gaps, slope[:, :nx]]).reshape(runs, nx)
        backwards = [
            np.ascontiguousarray(a.reshape(runs, length, -1)[:, ::-1])
            for a in (run.before, run.given, weights)
        ]
        costates, slopes = np.empty((runs, length, nx)), np.empty((runs, length, 2 + nu))
        self._backward([final, *backwards], [costates, slopes])
        slopes = slopes[:, ::-1].reshape(count, -1, 2 + nu)

        index = self._index + self._controls * np.arange(count)[:, None, None]
        on_controls = np.bincount(index.ravel(), slopes[:, :, 2:].ravel()).reshape(count, -1)
        on_first = costates[:, -1].reshape(count, -1)[:, nx:] - on_gaps
        on_end = np.zeros(count)
        if model.free_time:
            on_end = (slopes[:, :, :2] * self._given[:, :2]).sum(axis=(1, 2)) / self.edges[-1] + slope[:, nx]
            on_end -= model.discount * weight * run.final_discount * run.terminal["value"][:, 0]
        at_steps = costates[:, ::-1].reshape(count, -1, nx)[:, : self.steps]
        gradient = np.column_stack([on_controls, on_first, on_end]) * self.unit
        return gradient, np.concatenate([at_steps, slope[:, None, :nx]], axis=1) / weight

    def _is_stable(self, run: _Simulation) -> Array:
        """For each point, whether every step is short enough for the Runge-Kutta method."""
        if not self._step.errors:
            return np.ones(len(run.end), dtype=bool)
        size = np.abs(run.x[:, :-1]) + np.abs(run.x[:, 1:]) + _STATE_FLOOR * self.sizes.states
        errors = run.outputs[:, : self.steps, self._step.outputs :]
        return (np.abs(errors) < _UNSTABLE * size).all(axis=(1, 2))
