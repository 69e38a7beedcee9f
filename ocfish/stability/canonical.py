"""Pontryagin's conditions at rest, written as a model whose equilibria the search for roots can find.

With H = L + costate . f - density . c, the conditions are f = 0 and discount * costate = dH/dx, and that the
controls maximise H within their limits. A control u between a and b has the equation (u - a) (b - u) dH/du =
0, and a limit c <= b with the multiplier m >= 0 has m (b - c) = 0. The factors make each bound a wall, so the
search tries every choice of the limits that bind. `Canonical.optimal` then checks the signs.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.hamiltonian import Hamiltonian
from ocfish.model import Batch, Graph, Model
from ocfish.model.expressions import Number
from ocfish.model.graph import column
from ocfish.model.spec import Declared, Range, Spec
from ocfish.stability.search import at_rest
from ocfish.stability.steady import Steady

_ZERO = 1e-9
"""A derivative, a slack or a gain counts as zero below this share of the terms that make it up."""
_TRIALS, _DECADES = 256, 3
"""So many points test whether a state can cross its bound, within so many powers of ten of the usual
sizes."""
_STEEP = 1e100
"""Stands for an infinite rate of growth."""
_MOVES = np.geomspace(1e-2, 1e3, 61)
"""The changes of a control, relative to its size, at which H is compared with its value at rest."""
_JOINT_MOVES = 8
"""Beside each control alone, all are changed together in so many random proportions."""


class Unknowns(NamedTuple):
    """The parts of a point, as numbers or as symbols. Costates are in current value."""

    x: Array
    u: Array
    costate: Array
    density: Array
    """The multiplier of each row of `Model.paths`."""


class Conditions(NamedTuple):
    """Expressions of the unknowns, with every delayed value at its present one."""

    change: ca.SX
    adjoint: ca.SX
    """Zero where the costates are at rest."""
    switching: ca.SX
    """dH/du, positive where more of the control is better."""
    paths: ca.SX
    hamiltonian: ca.SX
    """Without the path constraints, and with the sign that is maximised."""

    @classmethod
    def of(cls, model: Model, z: Unknowns) -> Conditions:
        graph, nx, nu = model.graph, len(model.states), len(model.controls)
        hamiltonian = graph.cached(Hamiltonian)
        late = column(ca.vertcat(z.x, z.u)[i] for i in model.sources.tolist())
        ahead = z.costate * (math.exp(-model.discount) if model.discrete else 1)
        outputs = [graph.dynamics, graph.running, graph.paths, hamiltonian.gradient]
        f, running, paths, gradient = ca.Function("steady", hamiltonian.inputs, outputs)(
            0, z.x, z.u, late, np.zeros(graph.k.numel()), model.p, ahead, [], z.density
        )
        for j, (lag, source) in enumerate(zip(model.lags, model.sources.tolist(), strict=True)):
            gradient[source] += math.exp(-model.discount * lag) * gradient[nx + nu + j]
        return cls(
            change=f - z.x if model.discrete else f,
            adjoint=gradient[:nx, 0] - z.costate * (1 if model.discrete else model.discount),
            switching=model.sense * gradient[nx : nx + nu, 0],
            paths=paths,
            hamiltonian=model.sense * (running + ca.dot(ahead, f)),
        )


class Limit(NamedTuple):
    """One side of a row of `Model.paths`."""

    row: int
    side: int
    """+1 for an upper limit, and -1 for a lower one."""
    value: float


class Canonical:
    """A point of `steady` holds the states, the controls, the costates, and a multiplier for each of
    `limits`.

    `sizes` has the usual size of each unknown, with its usual sign.
    """

    def __init__(self, model: Model, sizes: Unknowns) -> None:
        self.model, self.sizes, self.limits = model, sizes, _limits(model, sizes)
        nx, nu, count = len(model.states), len(model.controls), len(self.limits)
        self._cuts = [nx, nx + nu, 2 * nx + nu]
        self.costates = slice(*self._cuts[1:])
        self._signs = np.zeros((len(model.paths), count))
        for k, limit in enumerate(self.limits):
            self._signs[limit.row, k] = model.sense * limit.side

        z = ca.SX.sym("z", 2 * nx + nu + count)
        x, u, costate, multipliers = ca.vertsplit(z, [0, *self._cuts, z.numel()])
        at = Conditions.of(model, Unknowns(x, u, costate, ca.mtimes(ca.sparsify(self._signs), multipliers)))
        slacks = column(limit.side * (limit.value - at.paths[limit.row]) for limit in self.limits)
        room = column(map(_room, ca.vertsplit(u), model.controls.lower, model.controls.upper))
        equations = ca.vertcat(at.change, room * at.switching, at.adjoint, multipliers * slacks)

        lower = np.concatenate(
            [model.states.lower, model.controls.lower, np.full(nx, -np.inf), np.zeros(count)]
        )
        upper = np.concatenate([model.states.upper, model.controls.upper, np.full(nx + count, np.inf)])
        start = np.concatenate([*sizes[:3], np.abs(sizes.density @ self._signs)])
        self.steady = Steady(_model_of(model.name, z, equations, start, lower, upper), None)
        signed = ca.vertcat(at.switching, slacks)
        self._signed = Batch([z], {"values": signed, "slopes": ca.jacobian(signed, z).T})
        self._rivals = Batch([z], {"hamiltonian": at.hamiltonian, "slacks": slacks})

    def point(self, z: Unknowns) -> Array:
        return np.concatenate([*z[:3], np.maximum(z.density @ self._signs, 0), [0]])

    def unknowns(self, point: Array) -> Unknowns:
        x, u, costate, multipliers = np.split(point[:-1] + 0.0, self._cuts)
        return Unknowns(x, u, costate, self._signs @ multipliers)

    def optimal(self, point: Array) -> bool:
        """Whether the point is a root at which the limits hold, and no other control has a larger H."""
        if not at_rest(self.steady, point[None])[0]:
            return False
        (values, slopes), controls = self._signed_at(point), self.model.controls
        rounding = _ZERO * np.nan_to_num(np.abs(slopes * point[:-1]), posinf=0).sum(axis=1)
        switching, slacks = np.split(np.where(np.abs(values) <= rounding, 0, values), [len(controls)])
        u = self.unknowns(point).u
        allowed = ((switching <= 0) | (u == controls.upper)) & ((switching >= 0) | (u == controls.lower))
        if not (allowed.all() and (slacks >= 0).all()):
            return False
        return self.model.discrete or not self._beaten(point[:-1], rounding[: len(controls)])

    def _signed_at(self, point: Array) -> tuple[Array, Array]:
        """dH/du and then the slack of each limit, and their slopes by the unknowns."""
        found = self.steady.evaluate(self._signed, point[None])
        return found["values"][0], found["slopes"].reshape(-1, self.steady.n)

    def _beaten(self, z: Array, rounding: Array) -> bool:
        """Whether a sample of the controls' ranges holds a larger H. `rounding` is that of dH/du.

        H need not be greatest in discrete time, nor in a control that also acts after a delay.
        """
        steady, (first, last) = self.steady, self._cuts[:2]
        controls = [i for i in range(first, last) if i not in self.model.sources]
        axes = np.diag(steady.scale)[controls]
        ways = np.vstack([axes, np.random.default_rng(0).normal(size=(_JOINT_MOVES, len(axes))) @ axes])
        moves = np.concatenate([_MOVES, -_MOVES])[:, None, None] * ways
        trials = np.vstack([z, np.clip(z + moves.reshape(-1, len(z)), steady.lower, steady.upper)])
        found = self._rivals(trials)
        H, slacks = found["hamiltonian"][:, 0], found["slacks"]
        gains = H - H[0] - _ZERO * np.abs(H[0]) - np.abs(trials - z)[:, first:last] @ rounding
        return bool(((gains > 0) & (slacks >= np.minimum(slacks[0], 0)).all(axis=1)).any())

    def approachable(self, point: Array) -> bool:
        """False if a stock that is there at the start is absent, and no optimal path nearby could let it die
        out.

        That is so if it would recover under these controls. It is also so if a control that has no effect
        without the stock is not at the bound that the last of the stock calls for.
        """
        model, steady = self.model, self.steady
        nx, z = len(model.states), self.unknowns(point)
        on_anchor = steady.anchored(point)[:nx]
        lost = self._trapped(point, on_anchor) & ~self._trapped(point, on_anchor & (z.x == model.x0))
        absent = np.flatnonzero(lost)
        slopes = steady.balance(point[None]).slopes[0][absent[:, None], absent]
        if (np.linalg.eigvals(np.nan_to_num(slopes, posinf=_STEEP, neginf=-_STEEP)).real > 0).any():
            return False
        values, by_unknown = (part[: len(z.u)] for part in self._signed_at(point))
        idle = (values == 0) & ~np.delete(by_unknown, absent, axis=1).any(axis=1)
        switching = by_unknown[:, absent] @ (model.x0 - z.x)[absent]
        wrong = ((switching > 0) & (z.u < model.controls.upper)) | (
            (switching < 0) & (z.u > model.controls.lower)
        )
        return not (idle & wrong).any()

    def _trapped(self, point: Array, held: Array) -> Array:
        """The most of these states that keep their values together, whatever the rest do."""
        others = (0, self.steady.n - len(held))
        while not (kept := self.steady.keeps(point, np.pad(held, others))[: len(held)])[held].all():
            held = held & kept
        return held


def _room(u: ca.SX, lower: float, upper: float) -> ca.SX:
    """A factor that vanishes on each finite bound."""
    return (u - lower if math.isfinite(lower) else ca.SX(1)) * (upper - u if math.isfinite(upper) else 1)


def _limits(model: Model, sizes: Unknowns) -> list[Limit]:
    """The finite limits, but for the bounds that a state could not cross anyway, which need no multiplier."""
    paths, own = model.paths, model.graph.own_paths
    limits = [Limit(row, -1, value) for row, value in enumerate(paths.lower.tolist())]
    limits += [Limit(row, 1, value) for row, value in enumerate(paths.upper.tolist())]
    return [
        limit
        for limit in limits
        if math.isfinite(limit.value) and (limit.row < own or _crossable(model, sizes, limit))
    ]


def _crossable(model: Model, sizes: Unknowns, bound: Limit) -> bool:
    """Whether the dynamics carry a state over its bound, at any of a sample of the other states and
    controls."""
    nx, random = len(model.states), np.random.default_rng(0)
    i = model.states.names.index(model.graph.spec.constraints("path")[bound.row].owner)
    size = np.concatenate([sizes.x, sizes.u])
    shape = (_TRIALS, len(size))
    z = np.clip(
        size * random.choice([-1, 1], shape) * 10 ** random.uniform(-_DECADES, _DECADES, shape),
        np.concatenate([model.states.lower, model.controls.lower]),
        np.concatenate([model.states.upper, model.controls.upper]),
    )
    z[:, i] = bound.value
    known = np.zeros(model.graph.k.numel())
    f = model.graph.values(np.zeros(1), z[:, :nx], z[:, nx:], z[:, model.sources], known, model.p)["dynamics"]
    return bool((bound.side * (f[:, i] - (bound.value if model.discrete else 0)) > 0).any())


def _model_of(name: str, z: ca.SX, equations: ca.SX, start: Array, lower: Array, upper: Array) -> Model:
    """The model z' = equations."""
    start = np.clip(start, lower, upper)
    states = tuple(
        Declared(str(i), z[i], Range.between(lower[i], upper[i]), "", ca.SX(0), Number("", float(start[i])))
        for i in range(z.numel())
    )
    dynamics = {state.name: equations[i] for i, state in enumerate(states)}
    return Model.of(name, Graph(Spec(ca.SX.sym("t"), False, states=states, dynamics=dynamics)), {}, (1, 1), 0)
