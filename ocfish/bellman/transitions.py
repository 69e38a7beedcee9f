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
_OPERATIONS_PER_UNIT = 1000
"""CasADi's instructions in one unit of counted work."""


class Outcome(NamedTuple):
    state: Array
    payoff: Array
    """To be maximised: discounted to the start of the step, and net of penalties."""
    doubt: Array
    """By how much the estimated error of `state` exceeds its tolerance."""
    integrals: Array


class Stepper:
    """A compiled step for a fixed number of points. Fill in `points`, the state and the controls, and call."""

    def __init__(self, model: Model, substeps: int, count: int) -> None:
        compiled = model.graph.cached(_compiled)
        if substeps not in compiled:
            compiled[substeps] = _step(model.graph, substeps)
        step = compiled[substeps]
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
    """A row for each piece between `edges`. `penalties` is the price of a unit breach of each path constraint."""
    start, width, own = edges[:-1], np.diff(edges), slice(model.graph.own_paths)
    now = model.known(start if model.discrete else start + width / 2)
    then = model.known(np.minimum(edges[1:], model.horizon - 1)) if model.discrete else now
    fixed = np.concatenate(
        [[model.discount], model.p, model.paths.lower[own], model.paths.upper[own], penalties[own]]
    )
    return np.column_stack([start, width, now, then, np.tile(fixed, (len(start), 1))])


def _compiled(graph: Graph) -> dict[int, ca.Function]:
    return {}


def _step(graph: Graph, substeps: int) -> ca.Function:
    own, sense = graph.own_paths, graph.spec.objective.sense if graph.spec.objective else 1
    width, discount, k_next = ca.SX.sym("width"), ca.SX.sym("discount"), ca.SX.sym("k", graph.k.numel())
    lower, upper, penalties = (ca.SX.sym(name, own) for name in ("lower", "upper", "penalties"))
    inputs = [graph.t, graph.x, graph.u, graph.k, graph.p]
    rates = ca.Function(
        "rates", inputs, [ca.vertcat(graph.dynamics, sense * graph.running, graph.integrands)]
    )
    paths = ca.Function("paths", inputs, [graph.paths[:own, 0]])
    mixed = ca.DM(graph.mixed[:own].astype(float))

    def slope(elapsed: ca.SX, x: ca.SX) -> ca.SX:
        found = rates(graph.t + elapsed, x, graph.u, graph.k, graph.p)
        found[1] *= ca.exp(-discount * elapsed)
        return found

    def breach(elapsed: ca.SX, x: ca.SX, k: ca.SX) -> ca.SX:
        level = paths(graph.t + elapsed, x, graph.u, k, graph.p)
        return ca.fmax(ca.fmax(lower - level, level - upper), 0)

    # A limit on the state alone is charged on arrival only. The value then goes smoothly past the limit,
    # and interpolation does not spread the penalty to the feasible side.
    if graph.spec.discrete:
        total, doubt = slope(0, graph.x), 0
        worst = mixed * breach(0, graph.x, graph.k) + (1 - mixed) * breach(1, total[0], k_next)
    else:
        h, hair = width / substeps, 1e-9 * width  # the model may jump at either end
        total, doubt = ca.vertcat(graph.x, ca.SX.zeros(1 + graph.integrands.numel())), 0
        worst = 0 * mixed
        for i in range(substeps):
            x, begin, end = total[0], i * h + hair if i == 0 else i * h, (i + 1) * h - hair
            first = slope(begin, x)
            second = slope((i + 0.5) * h, x + h / 2 * first[0])
            third = slope((i + 0.5) * h, x + h / 2 * second[0])
            change = h / 6 * (first + 2 * (second + third) + slope(end, x + h * third[0]))
            doubt += ca.fabs(change[0] - h * second[0]) - _TOLERANCE * ca.fabs(change[0])
            total += change
            worst = ca.fmax(worst, breach(end, total[0], graph.k))
        worst = ca.fmax(worst, mixed * breach(hair, graph.x, graph.k))
    payoff = total[1] - ca.dot(penalties, worst) if own else total[1]
    data = ca.vertcat(graph.t, width, graph.k, k_next, discount, graph.p, lower, upper, penalties)
    out = ca.densify(ca.vertcat(total[0], payoff, doubt, total[2:, 0]))
    return ca.Function("step", [ca.vertcat(graph.x, graph.u), data], [out])
