"""One step under a constant control, from many states at once: by the map, or by classical Runge-Kutta."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.model import Graph, Model
from ocfish.model.batch import check_return

_TOLERANCE = 0.1
"""How far the embedded midpoint rule may differ, as a share of the move. For x' = a x this allows
|a h| = 0.8, at which the Runge-Kutta step errs by 0.3% of the move."""
_HAIR = 1e-9
"""The model may jump at either end of a step, so it is evaluated this share of a substep inside."""
_OPERATIONS_PER_UNIT = 700
"""CasADi's instructions in one unit of counted work."""


class Outcome(NamedTuple):
    state: Array
    payoff: Array
    """To be maximised: discounted to the start of the step, and net of penalties."""
    doubt: Array
    """By how much the estimated error of `state` exceeds its tolerance."""
    integrals: Array


class Stepper:
    """A compiled step for a fixed number of points. Fill `points` with states and controls, and call."""

    def __init__(self, model: Model, substeps: int, count: int) -> None:
        step = model.graph.cached(_Steps)[substeps]
        self.work = count * step.n_instructions() / _OPERATIONS_PER_UNIT
        self.points = np.empty((count, 1 + len(model.controls)))
        self._data, out = np.empty(step.nnz_in(1)), np.empty((count, step.nnz_out(0)))
        self._function = step.map("steps", "serial", count, [1], [])
        self._buffer, self._run = self._function.buffer()
        self._buffer.set_arg(0, self.points.data)
        self._buffer.set_arg(1, self._data.data)
        self._buffer.set_res(0, out.data)
        self.last = Outcome(out[:, 0], out[:, 1], out[:, 2], out[:, 3:])

    def __call__(self, data: Array) -> Outcome:
        """For one row of `step_data`. The next call overwrites the result."""
        self._data[:] = data
        self._run()
        check_return(self._buffer, self._function)
        return self.last


def step_data(model: Model, edges: Array, penalties: Array) -> Array:
    """A row for each piece between `edges`. `penalties` prices a unit breach of each path constraint."""
    start, width, own = edges[:-1], np.diff(edges), slice(model.graph.own_paths)
    now = model.known(start if model.discrete else start + width / 2)
    then = model.known(np.minimum(edges[1:], model.horizon - 1)) if model.discrete else now
    fixed = np.concatenate(
        [[model.discount], model.p, model.paths.lower[own], model.paths.upper[own], penalties[own]]
    )
    return np.column_stack([start, width, now, then, np.tile(fixed, (len(start), 1))])


class _Steps:
    """Functions of (state and controls, a row of `step_data`), whose result holds the parts of an `Outcome`.

    A limit on the state alone is charged on arrival only. The value then goes smoothly past the limit, and
    interpolation does not spread the penalty to the feasible side.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph, self._made, own = graph, dict[int, ca.Function](), graph.own_paths
        self._width, self._discount = ca.SX.sym("width"), ca.SX.sym("discount")
        self._k_next = ca.SX.sym("k", graph.k.numel())
        lower, upper, penalties = (ca.SX.sym(name, own) for name in ("lower", "upper", "penalties"))
        self._point = ca.vertcat(graph.x, graph.u)
        self._data = ca.vertcat(
            graph.t, self._width, graph.k, self._k_next, self._discount, graph.p, lower, upper, penalties
        )
        sense = graph.spec.objective.sense if graph.spec.objective else 1
        self._rates = ca.vertcat(graph.dynamics, sense * graph.running, graph.integrands)
        self._charges = None
        if own:
            level, mixed = graph.paths[:own], ca.DM(graph.mixed[:own].astype(float))
            charges = penalties * ca.fmax(ca.fmax(lower - level, level - upper), 0)
            self._charges = ca.vertcat(ca.dot(mixed, charges), ca.dot(1 - mixed, charges))
        self._substep = None if graph.spec.discrete else self._runge_kutta()

    def __getitem__(self, substeps: int) -> ca.Function:
        if substeps not in self._made:
            graph = self._graph
            if self._substep is None:
                total, doubt, charge = self._rates, 0, 0
                if self._charges is not None:
                    later = self._charges_at(graph.t + 1, total[0], self._k_next)
                    charge = self._charges[0] + later[1]
            else:
                total, doubt, charge = ca.vertcat(graph.x, ca.SX.zeros(self._rates.numel() - 1)), 0, 0
                h = self._width / substeps
                for i in range(substeps):
                    total, doubt, charge = self._substep(total, doubt, charge, i, h, graph.u, self._data)
            out = ca.vertcat(total[0], total[1] - charge, doubt, total[2:, 0])
            self._made[substeps] = ca.Function("step", [self._point, self._data], [ca.densify(out)])
        return self._made[substeps]

    def _charges_at(self, t: ca.SX, x: ca.SX, k: ca.SX) -> ca.SX:
        """The penalties of the mixed constraints, and those of the limits on the state alone."""
        graph = self._graph
        return ca.substitute(self._charges, ca.vertcat(graph.t, graph.x, graph.k), ca.vertcat(t, x, k))

    def _runge_kutta(self) -> ca.Function:
        """Substep i, which adds to the state and its integrals, to the doubt, and to the worst penalty."""
        graph, total = self._graph, ca.SX.sym("total", self._rates.numel())
        doubt, charge, i, h, elapsed = (ca.SX.sym(name) for name in ("doubt", "charge", "i", "h", "elapsed"))
        rates = ca.substitute(self._rates, graph.t, graph.t + elapsed)
        rates[1] *= ca.exp(-self._discount * elapsed)
        given = ca.vertcat(graph.u, self._data)
        slope = ca.Function("slope", [elapsed, graph.x, given], [rates])
        x, half = total[0], h / 2
        begin, middle, end = ((i + share) * h for share in (_HAIR, 0.5, 1 - _HAIR))
        first = slope(begin, x, given)
        second = slope(middle, x + half * first[0], given)
        third = slope(middle, x + half * second[0], given)
        change = h / 6 * (first + 2 * (second + third) + slope(end, x + h * third[0], given))
        error = ca.fabs(change[0] - h * second[0]) - _TOLERANCE * ca.fabs(change[0])
        worst = charge
        if self._charges is not None:
            leaving = self._charges_at(graph.t + begin, x, graph.k)
            arriving = self._charges_at(graph.t + end, x + change[0], graph.k)
            worst = ca.fmax(charge, ca.fmax(leaving[0], arriving[0]) + arriving[1])
        inputs = [total, doubt, charge, i, h, graph.u, self._data]
        return ca.Function("substep", inputs, [total + change, doubt + error, worst], {"cse": True})
