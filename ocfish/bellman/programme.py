"""The dynamic programme of one state: a semi-Lagrangian scheme with linear interpolation.

    V[k](x) = max over u of (payoff of step k from x under u) + V[k + 1](state after that step)

The control is constant over a step, which is taken by the map or by the classical Runge-Kutta method.
Values are present values of an objective to be maximised. That objective is a relaxation: integral and
terminal constraints enter at given multipliers, and breaches of path and terminal constraints at a finite
price, so no feasible policy earns less in it than in the model.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.grids import (
    FADED,
    Controls,
    Sizes,
    States,
    Unresolved,
    by_periods,
    priced_limits,
    time_edges,
)
from ocfish.budget import Budget
from ocfish.conditions.scales import Ends
from ocfish.model import Graph, Model
from ocfish.model.batch import Bound
from ocfish.numerics.grids import subdivide
from ocfish.numerics.runge_kutta import runge_kutta

_TOLERANCE = 0.1
"""How far the embedded midpoint rule may differ, as a share of the move. For x' = a x this allows
|a h| = 0.8, at which the Runge-Kutta step errs by 0.3% of the move."""
_HAIR = 1e-9
"""The model may jump at either end of a step, so it is evaluated this share of a substep inside."""
_OPERATIONS_PER_UNIT = 700
"""CasADi's instructions in one unit of counted work."""

INFEASIBLE = -1e200
"""Finite, so that it can be interpolated."""
FEASIBLE = -1e100
"""A value below this has a share of `INFEASIBLE` in it."""
MOST_WORK = 4e5
"""About a second."""
_HALVINGS = 2
"""Where two substeps do not resolve the dynamics, some basin may need shorter steps too. The steps are halved
up to so many times. After that the dynamics count as stiff, and only the substeps shorten."""
_MOST_SUBSTEPS = 32
"""Dynamics that need more Runge-Kutta steps than this in one step of the grid are declined."""
_PENALTY = 8.0
"""The price of a relative breach, in units of costate times state: well above what a breach can earn."""
_STEP_WORK, _POINT_WORK = 4.0, 0.004
"""The counted work of a step of the recursion, and of each transition in it."""


class Arrival(NamedTuple):
    state: Array
    payoff: Array
    """To be maximised: discounted to the start of the step, and net of penalties."""
    excess_error: Array
    """By how much the estimated error of `state` exceeds its tolerance."""
    integrals: Array


class Stepper:
    """A compiled step for a fixed number of points. Fill `points` with states and controls, and call."""

    def __init__(self, model: Model, substeps: int, count: int) -> None:
        step = model.graph.cached(_Steps)[substeps]
        self.work = count * step.n_instructions() / _OPERATIONS_PER_UNIT
        self.points = np.empty((count, 1 + len(model.controls)))
        self._data = np.empty(step.nnz_in(1))
        self._run = Bound(step.map("steps", "serial", count, [1], []), [self.points, self._data])
        out = self._run.outputs[0].reshape(count, -1)
        self.last = Arrival(out[:, 0], out[:, 1], out[:, 2], out[:, 3:])

    def __call__(self, data: Array) -> Arrival:
        """For one row of `step_data`. The next call overwrites the result."""
        self._data[:] = data
        self._run()
        return self.last


def step_data(model: Model, edges: Array, penalties: Array) -> Array:
    """A row for each interval between `edges`. `penalties` prices a unit breach of each path constraint."""
    start, width, own = edges[:-1], np.diff(edges), slice(model.graph.own_paths)
    now = model.known(start if model.discrete else start + width / 2)
    then = model.known(np.minimum(edges[1:], model.horizon - 1)) if model.discrete else now
    fixed = np.concatenate(
        [[model.discount], model.p, model.paths.lower[own], model.paths.upper[own], penalties[own]]
    )
    return np.column_stack([start, width, now, then, np.tile(fixed, (len(start), 1))])


class _Steps:
    """Functions of (state and controls, a row of `step_data`), whose result holds the parts of an `Arrival`.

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
                total, excess_error, charge = self._rates, 0, 0
                if self._charges is not None:
                    later = self._charges_at(graph.t + 1, total[0], self._k_next)
                    charge = self._charges[0] + later[1]
            else:
                total, excess_error, charge = ca.vertcat(graph.x, ca.SX.zeros(self._rates.numel() - 1)), 0, 0
                h = self._width / substeps
                for i in range(substeps):
                    total, excess_error, charge = self._substep(
                        total, excess_error, charge, i, h, graph.u, self._data
                    )
            out = ca.vertcat(total[0], total[1] - charge, excess_error, total[2:, 0])
            self._made[substeps] = ca.Function("step", [self._point, self._data], [ca.densify(out)])
        return self._made[substeps]

    def _charges_at(self, t: ca.SX, x: ca.SX, k: ca.SX) -> ca.SX:
        """The penalties of the mixed constraints, and those of the limits on the state alone."""
        graph = self._graph
        return ca.substitute(self._charges, ca.vertcat(graph.t, graph.x, graph.k), ca.vertcat(t, x, k))

    def _runge_kutta(self) -> ca.Function:
        """Substep i, which adds to the state and its integrals, the excess error and the worst penalty."""
        graph, total = self._graph, ca.SX.sym("total", self._rates.numel())
        excess_error, charge, i, h, elapsed = (
            ca.SX.sym(name) for name in ("excess_error", "charge", "i", "h", "elapsed")
        )
        rates = ca.substitute(self._rates, graph.t, graph.t + elapsed)
        rates[1] *= ca.exp(-self._discount * elapsed)
        given = ca.vertcat(graph.u, self._data)
        slope = ca.Function("slope", [elapsed, graph.x, given], [rates])

        def since_start(node: float) -> ca.SX:
            return (i + min(max(node, _HAIR), 1 - _HAIR)) * h

        x = total[0]
        change, k, _ = runge_kutta(lambda node, state: slope(since_start(node), state, given), x, h)
        error = ca.fabs(change[0] - h * k[1][0]) - _TOLERANCE * ca.fabs(change[0])
        worst = charge
        if self._charges is not None:
            leaving = self._charges_at(graph.t + since_start(0), x, graph.k)
            arriving = self._charges_at(graph.t + since_start(1), x + change[0], graph.k)
            worst = ca.fmax(charge, ca.fmax(leaving[0], arriving[0]) + arriving[1])
        inputs = [total, excess_error, charge, i, h, graph.u, self._data]
        return ca.Function("substep", inputs, [total + change, excess_error + error, worst], {"cse": True})


@dataclass(frozen=True, eq=False)
class Values:
    """A value function. Each array has a row for each time."""

    table: Array
    bonus: Array | None = None
    """What was added to the payoff for stopping at each time."""


class Programme:
    """The grids and every transition between them. `work` is what earlier grids took of `MOST_WORK`."""

    def __init__(
        self,
        model: Model,
        sizes: Sizes,
        controls: Controls,
        states: States,
        budget: Budget,
        work: float = 0.0,
    ) -> None:
        self.model, self.sizes, self.controls, self.states = model, sizes, controls, states
        self.budget, self.work, self.substeps = budget, work, 1
        self._cells, self._worth = np.gradient(states.nodes), sizes.scales.value
        self._size = len(states.nodes) * len(controls.points)
        self.constant = float(sizes.integral_prices @ priced_limits(sizes.integral_prices, model.integrals))
        """The part of the Lagrangian that no policy changes."""
        self._lay_out(time_edges(model, sizes, controls))
        halvings = 0 if by_periods(model) else _HALVINGS
        while (tables := self._tabulate()) is None:
            if halvings and self.substeps == 2:
                halvings -= 1
                self._lay_out(subdivide(self.edges, np.full(self.steps, 2)))
            elif self.substeps < _MOST_SUBSTEPS:
                self.substeps *= 2
            else:
                raise Unresolved("the dynamics are too fast for the time step")
        self._tables = tables
        self._stopping = {k: self.ending(k, states.nodes) for k in np.flatnonzero(self.may_stop).tolist()}

    def _lay_out(self, edges: Array) -> None:
        model, sizes = self.model, self.sizes
        self.edges, self.steps = edges, len(edges) - 1
        self._pass_work = self.steps * (_STEP_WORK + _POINT_WORK * self._size)
        self._afford(2 * self._pass_work)
        self.discounts = np.exp(-model.discount * edges)
        self.telling = model.discount * edges <= FADED
        """The times at which the state tells basins apart. A last decision shows by its own peaks instead."""
        self.telling[-1] &= not by_periods(model)
        self.may_stop = edges >= model.shortest * (1 - 1e-12)
        # A period of a held control is one step, but may span several intervals on which the model is smooth.
        cuts = np.arange(model.horizon + 1.0) if model.discrete else np.union1d(edges, model.breaks)
        self._cuts = cuts = cuts[np.diff(cuts, prepend=-np.inf) > 1e-11 * model.horizon]
        self._first = np.searchsorted(cuts, edges - 2e-11 * model.horizon).tolist()
        self._data = step_data(model, cuts, _PENALTY * self._worth / sizes.scales.paths)
        self._prices = sizes.integral_prices[model.integrals.rows((cuts[:-1] + cuts[1:]) / 2)]
        self._weights = np.exp(-model.discount * cuts).tolist()

    def spend(self, work: float) -> None:
        self._afford(work)
        self.work += work
        self.budget.spend(work)
        self.budget.check()

    def _afford(self, work: float) -> None:
        if self.work + work > MOST_WORK:
            raise Unresolved("the grid would take too much work")

    def advance(self, stepper: Stepper, k: int) -> tuple[Array, Array, Array]:
        """Step k from the stepper's points: the next state, the present payoff, and the excess error."""
        first, last = self._first[k], self._first[k + 1]
        found = stepper(self._data[first])
        payoff, excess_error = self._present(found, first), found.excess_error
        if last > first + 1:
            origin = stepper.points[:, 0].copy()
            for interval in range(first + 1, last):
                stepper.points[:, 0], excess_error = found.state, excess_error.copy()
                found = stepper(self._data[interval])
                payoff, excess_error = (
                    payoff + self._present(found, interval),
                    excess_error + found.excess_error,
                )
            stepper.points[:, 0] = origin
        return found.state, payoff, excess_error

    def _present(self, found: Arrival, interval: int) -> Array:
        payoff = self._weights[interval] * found.payoff
        return payoff - found.integrals @ self._prices[interval] if self._prices.size else payoff

    def allowed(self, following: Array, payoff: Array) -> Array:
        """Where a step is defined and ends within the bounds of the state, rounding aside."""
        states, slack = self.model.states, 1e-12 * self.sizes.scales.states[0]
        within = (following >= states.lower[0] - slack) & (following <= states.upper[0] + slack)
        return within & np.isfinite(payoff + following)

    def _tabulate(self) -> list[tuple[Array, Array, float]] | None:
        """For each step the next states, the payoffs and a factor on them; None if it needs more substeps."""
        model, nodes, u = self.model, self.states.nodes, self.controls.points
        stepper = Stepper(model, self.substeps, self._size)
        stepper.points[:, 0], stepper.points[:, 1:] = np.tile(nodes, len(u)), np.repeat(u, len(nodes), axis=0)
        core = (nodes >= self.states.core[0]) & (nodes <= self.states.core[1])
        needed, shape = self.controls.near[:, None] & core, (len(u), len(nodes))
        alike = model.graph.autonomous and len(self._cuts) == len(self.edges)
        widths = np.round(np.diff(self.edges) / model.horizon, 11).tolist()
        self._afford(stepper.work * (len(set(widths)) if alike else len(self._data)) + 2 * self._pass_work)
        tables: list[tuple[Array, Array, float]] = []
        known: dict[float, tuple[Array, Array, Array, Array]] = {}
        for k, width in enumerate(widths):
            if not alike or width not in known:
                self.spend(stepper.work * (self._first[k + 1] - self._first[k]))
                following, payoff, excess_error = self.advance(stepper, k)
                unsure = excess_error.reshape(shape) > self._cells / 4
                if (unsure & needed).any():
                    return None
                good = self.allowed(following, payoff).reshape(shape) & ~unsure
                following = np.where(good, following.reshape(shape), nodes)
                if not alike:
                    tables.append((following, np.where(good, payoff.reshape(shape), INFEASIBLE), 1.0))
                    continue
                found = stepper.last
                used = np.where(good.reshape(-1, 1), found.integrals, 0.0)
                known[width] = following, np.where(good, found.payoff.reshape(shape), INFEASIBLE), used, good
            following, payoff, used, good = known[width]
            if self._prices.size:
                present = self._weights[k] * payoff - (used @ self._prices[k]).reshape(shape)
                tables.append((following, np.where(good, present, INFEASIBLE), 1.0))
            else:
                tables.append((following, payoff, max(self._weights[k], 1e-50)))
        return tables

    def ending(self, k: int, x: Array) -> Array:
        """The payoff for stopping at time k, with the augmented Lagrangian of the terminal constraints."""
        model, prices, t = self.model, self.sizes.terminal_prices, self.edges[k : k + 1]
        known = model.known(t - (1 if model.discrete else 1e-9 * t))[0]
        at = model.graph.cached(Ends).batch(t, x[:, None], known, model.p)["value"]
        level, limits = at[:, 1:], model.terminals
        breach = np.maximum(-limits.room(level), 0) / self.sizes.scales.terminals
        current = model.sense * at[:, 0] - _PENALTY * self._worth * (breach**2).sum(axis=1)
        value = self.discounts[k] * current - (level - priced_limits(prices, limits)) @ prices
        return np.where(np.isfinite(value), value, INFEASIBLE)

    def solve(self, bonus: Array | None = None, stopping_bonus: Array | None = None) -> Values:
        """Bellman's recursion. `bonus` is paid for being at each time and node."""
        self.spend(self._pass_work)
        nodes, table = self.states.nodes, np.empty((self.steps + 1, len(self.states.nodes)))
        value = np.full(len(nodes), INFEASIBLE)
        for k in range(self.steps, -1, -1):
            if k < self.steps:
                following, payoff, factor = self._tables[k]
                worth = np.interp(following, nodes, value)
                worth += factor * payoff
                value = worth.max(axis=0)
            if k in self._stopping:
                value = np.maximum(
                    value, self._stopping[k] + (0 if stopping_bonus is None else stopping_bonus[k])
                )
            if bonus is not None:
                value += bonus[k]
            if value.min() < FEASIBLE:
                value = _extended(value)
            table[k] = value
            if k % 256 == 255:
                self.budget.check()
        return Values(table, stopping_bonus)


def _extended(value: Array) -> Array:
    """An infeasible node takes the value of a feasible neighbour, since part of their cell is feasible."""
    padded = np.concatenate([[INFEASIBLE], value, [INFEASIBLE]])
    value = np.where(value < FEASIBLE, np.maximum(padded[:-2], padded[2:]), value)
    return np.where(value < FEASIBLE, INFEASIBLE, value)
