"""Collect the terms of d(objective)/d(parameters), and the reasons why some have no value.

Some parameters move things in time: lags, and the times of jumps. Delaying a jump by dt earns
(H before - H after) dt. If something that stays put jumps at the same time and interacts with it, a delay
and an advance earn different amounts, and no derivative is reported.
"""

from __future__ import annotations

from collections.abc import Iterable

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.hamiltonian import Hamiltonian, Inputs
from ocfish.conditions.sample import Sample
from ocfish.model import Batch
from ocfish.model.breaks import written_breaks
from ocfish.model.expressions import NONSMOOTH, Number, nodes, operations, used
from ocfish.model.graph import column, depends
from ocfish.numerics.polynomials import derivative, lobatto
from ocfish.results.curves import Curves

_TESTS = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_SIGN, ca.OP_COPYSIGN)
_JUMPS = (*_TESTS, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER)
_COINCIDES = "it moves a jump that coincides with another or with an end of the horizon"


class Envelope:
    """`total` has one entry per parameter. `missing` holds the reason for each that must not be trusted."""

    def __init__(self, sample: Sample) -> None:
        self.graph, self.p = sample.model.graph, sample.model.p
        self.names = list(self.graph.spec.parameters)
        self.total = np.zeros(len(self.p))
        self.missing: dict[str, str] = {}
        self.symbols = Inputs(*self.graph.cached(Hamiltonian).inputs)
        self._size, self._any_point = sample.scales.objective, sample.inputs.at([0])

    def among(self, expr: ca.SX | float) -> list[int]:
        """The parameters that an expression involves."""
        symbols = used(ca.SX(expr))
        return [i for i, s in enumerate(self.graph.spec.parameters.values()) if s.element_hash() in symbols]

    def refuse(self, indices: Iterable[int], reason: str) -> None:
        for i in indices:
            self.missing.setdefault(self.names[i], reason)

    def sides(self, i: int, share: float) -> tuple[Array, Array, float]:
        """The parameters with one of them a little lower and a little higher, and by how much."""
        step = share * (abs(self.p[i]) or 1)
        move = step * (np.arange(len(self.p)) == i)
        return self.p - move, self.p + move, step

    def add(self, expr: ca.SX, points: Inputs, weights: Array, nudge: float = 1e-10) -> None:
        """Add the derivative of the weighted sum of `expr`, which is in `symbols`, over these points.

        A kink or jump is looked for within the share `nudge` of each parameter.
        """
        involved, kept = self.among(expr), weights != 0
        if not involved or not kept.any():
            return
        batch = Batch(self.symbols, {"value": expr, "slope": ca.gradient(expr, self.graph.p)})
        points, weights = points.at(kept), weights[kept]

        def at(p: Array, name: str, i: int = 0) -> Array:
            return batch(*points._replace(p=p))[name][:, i]

        slopes, branches = batch(*points)["slope"], operations(expr) & NONSMOOTH
        for i in involved:
            slope = slopes[:, i]
            if not (finite := np.isfinite(slope)).all():
                # The chain rule gives 0 * inf for E**a at E = 0, although the value is smooth in a.
                low, high, step = self.sides(i, 1e-5)
                slope = np.where(finite, slope, (at(high, "value") - at(low, "value")) / (2 * step))
            self.total[i] += weights @ slope
            if branches:
                low, high, step = self.sides(i, nudge)
                bend = np.nan_to_num(at(high, "slope", i) - at(low, "slope", i), posinf=0, neginf=0)
                leap = at(high, "value") - at(low, "value") - 2 * step * slope
                rounding = 1e-5 * np.abs(weights * slope).sum() + 1e-8 * self._size * nudge / step
                if abs(weights @ bend) > rounding or abs(weights @ leap) > 1e-8 * self._size:
                    self.refuse([i], "the model jumps or has a kink at exactly this value")

    def add_numbers(self, priced: Iterable[tuple[Number, float]]) -> None:
        """Add each number's derivative times its price, which is d(objective)/d(number)."""
        terms = [float(price) * number.value for number, price in priced if number.names and price]
        self.add(ca.sum1(column(terms)), self._any_point, np.ones(1))


def _jumps_in(expr: ca.SX, symbols: ca.SX) -> ca.SX:
    """The parts of `expr` that can jump as `symbols` change."""
    moving = used(symbols)
    found = nodes(expr) if operations(expr).intersection(_JUMPS) else ()
    return column(node for node in found if node.op() in _JUMPS and used(node) & moving)


class _Edges:
    """The inputs of H side by side, on both sides of each edge of the sample's cells but the first."""

    def __init__(self, sample: Sample) -> None:
        model, count = sample.model, len(sample.rule.points)
        wide = [np.broadcast_to(a, (sample.t.size, a.shape[-1])) for a in sample.inputs]
        rows = np.hstack(wide)
        self.sample, self.times = sample, sample.edges[1:]
        self.before, self.after = rows[count - 1 :: count], np.vstack([rows[count::count], rows[-1:]])
        self._cuts = np.cumsum([a.shape[1] for a in wide])[:-1]
        self.columns = columns = Inputs(*np.split(np.arange(rows.shape[1]), self._cuts))
        delayed = np.isin(len(model.states) + np.arange(len(columns.u)), model.sources)
        self.followers = [*columns.u[(model.holds == 0) & ~delayed], *columns.costate]
        """What answers a jump at once, and so moves with it."""

    def near(self, times: Array) -> Array:
        return np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times)

    def gain(self, edges: Array, movers: list[int], values: Array | None = None) -> Array:
        """What a later jump of these columns earns per unit of time; NaN if an earlier one differs.

        `values` replaces the first of the columns, before and after.
        """
        before, after = self.before[edges], self.after[edges]
        if values is not None:
            before[:, movers[0]], after[:, movers[0]] = values
        moving, last = np.isin(np.arange(before.shape[1]), movers), edges == len(self.times) - 1
        later = np.where(last, 0, self._worth(np.where(moving, before, after)) - self._worth(after))
        earlier = self._worth(before) - self._worth(np.where(moving, after, before))
        scales, discount = self.sample.scales, np.exp(-self.sample.model.discount * self.times[edges])
        noise = 1e-6 * scales.objective / scales.time
        agree = discount * np.abs(later - earlier) <= 1e-4 * discount * np.abs(later) + noise
        return np.where(agree, discount * (later + earlier) / 2, np.nan)

    def _worth(self, rows: Array) -> Array:
        """H without its path constraints, whose multiplier times slack is zero on both sides."""
        inputs = Inputs(*np.split(rows, self._cuts, axis=1))
        at = self.sample.model.graph.values(*inputs.primal)
        flows = (inputs.costate * at["dynamics"]).sum(axis=1) - (inputs.price * at["integrands"]).sum(axis=1)
        return at["running"][:, 0] + flows


def add_jumps(envelope: Envelope, sample: Sample, drift: Array) -> None:
    """Jumps written as a condition on time. `drift` is mass . dc/dt of the path limits at each cell's end."""
    graph, end = envelope.graph, sample.path.end
    envelope.refuse(
        envelope.among(_jumps_in(graph.instant, ca.vertcat(graph.x, graph.u, graph.d))),
        "it is part of a condition on a state or control, where the model may jump",
    )
    if not (timed := envelope.among(_jumps_in(graph.instant, graph.t))):
        return
    edges, times = _Edges(sample), np.sort(written_breaks(graph, envelope.p, end))
    for i in timed:
        low, high, step = envelope.sides(i, 1e-6)
        down, up = (np.sort(written_breaks(graph, p, end)) for p in (low, high))
        if not len(down) == len(times) == len(up) or not np.allclose(
            up - times, times - down, rtol=1e-2, atol=1e-14 * end
        ):
            envelope.refuse([i], _COINCIDES)
            continue
        where, first, group = np.unique(edges.near(times), return_index=True, return_inverse=True)
        speeds = (up - down) / (2 * step)
        moves = speeds[first] != 0
        gain = edges.gain(where[moves], [*edges.columns.t, *edges.followers]) - drift[where[moves]]
        envelope.total[i] += gain @ speeds[first][moves]
        if np.isnan(gain).any() or not np.allclose(speeds, speeds[first][group], rtol=1e-4, atol=0):
            envelope.refuse([i], _COINCIDES)


def add_delays(envelope: Envelope, sample: Sample, weights: Array) -> None:
    """Histories and lags. `weights` are those of the sample's points in a discounted integral."""
    model, graph = sample.model, envelope.graph
    if not len(model.lags):
        return
    first = len(model.states) + len(model.controls)
    worth = weights[:, None] * graph.cached(Hamiltonian).batch(*sample.inputs)["gradient"][:, first:]
    binding = np.abs(sample.duals.paths) * sample.scales.paths > sample.solution.tol * sample.scales.objective
    limited = np.asarray(depends(graph.paths, graph.d)[binding].any(axis=0))
    edges = _Edges(sample)
    for j, delay in enumerate(graph.spec.delays):
        history, then = graph.history[int(model.sources[j])], sample.inputs.t - model.lags[j]
        envelope.add(history, sample.inputs._replace(t=then), np.where(then[:, 0] < 0, worth[:, j], 0))
        involved, steps = envelope.among(delay.lag.value), _jumps_in(history, graph.t)
        if model.discrete:
            envelope.refuse(involved, "it sets a lag, which is a whole number of steps")
        elif limited[j]:
            envelope.refuse(
                involved + envelope.among(history), "it acts through a delay on a binding path limit"
            )
        elif steps.numel():
            envelope.refuse(involved + envelope.among(steps), "it moves a jump in a history")
        elif model.lags[j] == 0:
            envelope.refuse(involved, "it sets a lag of 0, which cannot be shortened")
        elif involved:
            felt = worth[:, j] != 0
            price = _delayed_jumps(edges, j) - worth[felt, j] @ _rate(sample, j, then[felt])
            envelope.add_numbers([(delay.lag, price)])
            envelope.refuse(involved if np.isnan(price) else [], _COINCIDES)


def _rate(sample: Sample, j: int, then: Array) -> Array:
    """The rate of change of a delay's source at these times, which are a column."""
    model, curves, source = sample.model, sample.path.primal, int(sample.model.sources[j])
    values = derivative(lobatto(curves.values.shape[1])) @ curves.values[:, :, source : source + 1]
    own = Curves(curves.edges, values / np.diff(curves.edges)[:, None, None])(np.maximum(then[:, 0], 0))
    graph = model.graph
    past = Batch([graph.t, graph.p], {"rate": ca.jacobian(graph.history[source], graph.t)})
    return np.where(then < 0, past(then, model.p)["rate"], own)[:, 0]


def _delayed_jumps(edges: _Edges, j: int) -> float:
    """What a longer lag earns through the jumps of its source, among them that from its history."""
    sample, model = edges.sample, edges.sample.model
    curves, source, lag = sample.path.primal, int(model.sources[j]), model.lags[j]
    ends = np.append(model.history(np.zeros(1))[0, source], curves.values[:-1, -1, source])
    values, starts = np.array([ends, curves.values[:, 0, source]]), curves.edges[:-1]
    felt = (starts + lag <= sample.path.end * (1 + 1e-9)) & (values[0] != values[1])
    values, starts = values[:, felt], starts[felt]
    where = edges.near(starts + lag)
    gain = edges.gain(where, [edges.columns.d[j]], values)
    gain = np.where(np.isnan(gain), edges.gain(where, [edges.columns.d[j], *edges.followers], values), gain)
    control = source - len(model.states)
    if control >= 0 and not model.holds[control] and (model.sources == source).sum() == 1:
        # A control jumps one lag before a break or the end. Its effect stays there, and it comes earlier.
        ahead = -edges.gain(edges.near(starts), [edges.columns.u[control], *edges.followers])
        gain = np.where(np.isnan(gain) & (starts > 0), ahead, gain)
    return float(gain.sum())
