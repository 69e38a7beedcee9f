"""The first guess: the best of many constant controls, each simulated roughly."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.budget import Budget
from ocfish.model import Batch, Graph, Model
from ocfish.model.batch import call
from ocfish.model.frozen import Bounds
from ocfish.results.curves import Curves
from ocfish.roles import Role
from ocfish.starts.guess import Start
from ocfish.starts.stepping import turning_points

_STEPS = 200
"""Of a simulation in continuous time."""
_STIFF = 400
"""The rate times the horizon beyond which Gauss collocation on the first grid hardly damps a fast mode."""
_TRIAL_STEPS = 1_000
"""In discrete time, the most steps over which a candidate is tried."""
_DECADES, _SHARES = 10.0 ** np.arange(-8, 11.1, 0.5), np.array([0.1, 0.25, 0.5, 0.75, 0.9])
"""The values tried for a control without a bound, and the shares of its range for one with bounds."""
_SEPARATE = 4
"""Up to this many controls are also varied one at a time."""


@dataclass(frozen=True, eq=False)
class Guess:
    primal: Curves
    """States, then controls."""
    sizes: Array
    """Their typical sizes."""
    turns: int
    """How often the dynamics or the payoff change direction, which a grid must resolve."""
    rate: float
    """A bound on how fast the dynamics typically act."""

    @property
    def stiff(self) -> bool:
        return bool(self.rate * self.primal.edges[-1] > _STIFF)


class _Rosenbrock:
    """A second-order Rosenbrock step with the decaying part of the Jacobian's diagonal.

    It tolerates fast decay at the price of an explicit step. Delayed values are taken as present ones.
    """

    def __init__(self, graph: Graph) -> None:
        spec, nx, h = graph.spec, graph.x.numel(), ca.SX.sym("h")
        instant = graph.undelayed(graph.instant)
        following = f = instant[:nx]
        jacobian, size = ca.jacobian(f, graph.x), ca.SX.sym("size", nx)
        rate = ca.mmax(ca.densify(ca.fabs(jacobian) @ size / size))
        self.rate = Batch([graph.t, graph.x, graph.u, graph.k, graph.p, size], {"rate": rate})
        if not spec.discrete:
            damp = 1 - h * ca.fmin(ca.diag(jacobian), 0)
            first = f / damp
            second = (ca.substitute(f, graph.x, graph.x + h * first) - 2 * first) / damp
            following = graph.x + h * (1.5 * first + 0.5 * second)
        given = ca.vertcat(graph.t, h, graph.k, graph.p)
        self._step = ca.Function(
            "integrator", [graph.x, graph.u, given], [ca.densify(following), ca.densify(instant)]
        )
        self._passes: dict[int, ca.Function] = {}
        self.end = Batch(
            [graph.t, graph.x, graph.k, graph.p], {"end": ca.vertcat(graph.terminal, graph.terminals)}
        )

    def forward(self, steps: int) -> ca.Function:
        if steps not in self._passes:
            self._passes[steps] = self._step.mapaccum(steps)
        return self._passes[steps]


class _Trials:
    """Simulations over the first `share` of the horizon."""

    def __init__(self, model: Model, end: float, share: float, budget: Budget) -> None:
        self.model, self.budget, self.integrator = model, budget, model.graph.cached(_Rosenbrock)
        steps = max(1, round(share * end)) if model.discrete else _STEPS
        self.h = 1.0 if model.discrete else share * end / steps
        self.t, self.whole = self.h * np.arange(steps), share == 1
        middle = self.t + (0 if model.discrete else self.h / 2)
        self.known, self.rows = model.known(middle), model.integrals.rows(middle)
        self.given = np.column_stack(
            [middle, np.full(steps, self.h), self.known, np.tile(model.p, (steps, 1))]
        )
        self.weights = self.h * np.exp(-model.discount * middle)

    def run(self, u: Array) -> tuple[Array, Array]:
        """The states at every edge and the model's `instant` on every step."""
        self.budget.check()
        steps, model = len(self.t), self.model
        controls = np.broadcast_to(u, (steps, len(model.controls)))
        x, instant = call(self.integrator.forward(steps), [model.x0, controls.ravel(), self.given.ravel()])
        return np.vstack([model.x0, x.reshape(steps, -1)]), instant.reshape(steps, -1)

    def best(self, candidates: Array, sizes: Array, controls: Array) -> Array | None:
        """The candidate that best meets the constraints and then pays most, or None if all are NaN.

        Candidates come in order of their distance from the controls' `_origins`. For `controls`, notes
        in `sizes` the distance at which the states start to respond in earnest.
        """
        model, nx, ng = self.model, len(self.model.states), self.rows.shape[1]
        chunk, parts, first = max(1, 2_000_000 // (len(self.t) * nx)), [], None
        for start in range(0, len(candidates), chunk):
            x, instant = (
                np.array(a) for a in zip(*map(self.run, candidates[start : start + chunk]), strict=True)
            )
            first = x[0] if first is None else first
            ends = self.integrator.end(self.t[-1:] + self.h, x[:, -1], self.known[-1], model.p)["end"]
            payoff = instant[:, :, nx] @ self.weights + ends[:, 0] * self.weights[-1] / self.h
            paths = instant[:, :, nx + 1 + ng :]
            violation = _violation(paths, model.paths, np.abs(paths).max(axis=1, keepdims=True)).max(axis=1)
            if self.whole:
                sums = np.zeros((len(model.integrals), len(x)))
                np.add.at(sums, self.rows, self.h * instant[:, :, nx + 1 : nx + 1 + ng].transpose(1, 2, 0))
                violation += _violation(sums.T, model.integrals, 0) + _violation(
                    ends[:, 1:], model.terminals, 0
                )
            response = np.abs(x - first).max(axis=1) / (np.abs(first).max(axis=0) + 1e-300)
            sound = np.isfinite(instant.sum(axis=(1, 2)) + ends.sum(axis=1) + x.sum(axis=(1, 2)))
            parts.append((np.where(sound, model.sense * payoff, np.nan), violation, response))
        payoff, violation, response = (np.concatenate(part) for part in zip(*parts, strict=True))
        usable = np.isfinite(payoff)
        if not usable.any():
            return None
        distance = np.abs(candidates - _origins(model.controls))[:, controls]
        # A state that only accumulates a control responds in proportion at every size, and so shows none.
        strong = np.flatnonzero(~(response[:, response[1:3].max(axis=0) < 0.05] < 0.5).all(axis=1))
        if strong.size and strong[0] > 1:
            sizes[controls] = distance[strong[0]]
            # Beyond that a control only makes the dynamics stiff, unless the constraints call for it.
            excess = (distance / (4 * sizes[controls])).max(axis=1)
            violation = violation + 0.2 * np.ceil(np.log10(np.fmax(excess, 1)))
        near = usable & (violation <= violation[usable].min() + 0.02)
        top, usual = payoff[near].max(), np.abs(payoff[near]).min()
        good = np.flatnonzero(near & (payoff >= top - 1e-3 * usual))
        unit = np.where(np.isfinite(sizes[controls]), sizes[controls], 1.0)
        return candidates[good[np.abs(np.log(distance[good] / unit + 1e-300)).sum(axis=1).argmin()]]


def first_guess(model: Model, start: Start | None, budget: Budget) -> Guess:
    with budget.stage("first guess", len(model.controls)) as stage:
        stage.outcome = "the best constant controls" if start is None else "the given controls"
        return _guess(model, start, budget)


def _guess(model: Model, start: Start | None, budget: Budget, at_rest: bool = False) -> Guess:
    """With `at_rest` the states stay at their initial values, which suits dynamics that run away."""
    end = (start and start.final_time) or (model.shortest + model.horizon) / 2
    trials = _Trials(
        model, end, min(0.02 if at_rest else 1, _TRIAL_STEPS / end if model.discrete else 1), budget
    )
    levels, nu = _levels(model.controls), len(model.controls)
    sizes, span = np.full(nu, np.inf), model.controls.upper - model.controls.lower
    # A decision such as the size of a fleet shows its effect only while the other controls are at work.
    unsized = np.isinf(span) & [c.decision for c in model.graph.spec.controls]
    fixed = np.isfinite(span) & unsized.any()
    together = np.where(fixed, np.where(fixed, model.controls.lower, 0) + span / 2, levels)
    u = trials.best(together, sizes, np.flatnonzero(~fixed))
    # A control without a range shows its size only once those with one are at work.
    for j in np.argsort(np.isinf(span), kind="stable").tolist() if 1 < nu <= _SEPARATE else ():
        candidates = np.tile(levels[len(levels) // 2] if u is None else u, (len(levels), 1))
        candidates[:, j] = levels[:, j]
        better = trials.best(candidates, sizes, np.array([j]))
        u = u if better is None else better
    if u is None and not at_rest:
        return _guess(model, start, budget, at_rest=True)
    if u is None:
        u = np.clip(1.0, levels.min(axis=0), levels.max(axis=0))
    sizes = np.maximum(np.minimum(span, 2 * sizes), np.abs(u))
    sizes = np.where(np.isfinite(sizes), sizes, np.abs(u))

    trials = trials if trials.whole else _Trials(model, end, 1, budget)
    controls = np.tile(u, (len(trials.t), 1))
    if start is not None:
        given = start.controls(trials.t + (0 if model.discrete else trials.h / 2))
        controls = np.where(np.isnan(given), controls, given)
        # No constant suits a control that stands for a kink, so the trials say nothing of its size.
        sizes[[control.role is Role.KINK for control in model.graph.spec.controls]] = 0
        sizes = np.maximum(sizes, np.abs(controls).max(axis=0))
    x, instant = trials.run(controls)
    rates = np.abs(instant[0, : len(model.x0)]) * (1 if model.discrete else end)
    if at_rest or not np.isfinite(x.sum() + instant.sum()):
        x, instant = (
            np.tile(model.x0, (len(x), 1)),
            np.nan_to_num(instant[: len(x) * np.isfinite(instant.sum()) + 1]),
        )
    elif (np.abs(x[-1]) > 1e3 * np.abs(x[: len(x) // 2]).max(axis=0) + 1e-300).any():
        return _guess(model, start, budget, at_rest=True)
    extent = np.abs(x).max(axis=0)
    sizes = np.concatenate([np.where(extent > 0, extent, np.nan_to_num(rates, posinf=0)), sizes])
    values = np.stack([np.hstack([x[:-1], controls]), np.hstack([x[1:], controls])], axis=1)
    sizes = np.where(sizes > 0, sizes, 1.0)
    rate = trials.integrator.rate(
        trials.t[:, None], x[:-1], controls, trials.known, model.p, sizes[: len(model.x0)]
    )
    typical = float(np.median(np.nan_to_num(rate["rate"])))
    # The simulation's steps can miss a season that is shorter than they are.
    turns = 0 if model.discrete else max(_turns(instant), turning_points(model, values[-1, -1], end))
    return Guess(Curves(np.append(trials.t, end), values), sizes, turns, typical)


def _origins(controls: Bounds) -> Array:
    """The allowed value of each control that is nearest to 0."""
    return np.clip(0.0, controls.lower, controls.upper)


def _levels(controls: Bounds) -> Array:
    """Values of each control over many decades, strictly within its bounds: shape (levels, controls)."""
    origin = _origins(controls)
    sides = []
    for room in (controls.upper - origin, controls.lower - origin):
        if np.isinf(room).any():
            shares = np.concatenate([np.geomspace(1e-8, 0.03, len(_DECADES) - len(_SHARES)), _SHARES])
            sides.append(np.where(np.isinf(room), np.sign(room) * _DECADES[:, None], room * shares[:, None]))
        else:
            sides.append(room * np.concatenate([10.0 ** np.arange(-8, -1.9), [0.03], _SHARES])[:, None])
    up, down = (
        side[np.linspace(0, len(side) - 1, max(map(len, sides))).round().astype(int)] for side in sides
    )
    up, down = np.where(up == 0, down, up), np.where(down == 0, up, down)
    both = np.stack([up, down], axis=1).reshape(-1, len(origin))
    return origin + (up if (up == down).all() else both)


def _violation(values: Array, limits: Bounds, size: Array | float) -> Array:
    """The mean violation, each between 0 and 1."""
    nearest = np.clip(values, limits.lower, limits.upper)
    share = np.abs(values - nearest) / (np.maximum(np.abs(values), size) + np.abs(nearest) + 1e-300)
    return share.sum(axis=-1) / max(1, np.sqrt(len(limits)))


def _turns(instant: Array) -> int:
    """The most changes of direction in a column. A zigzag from step to step is the integrator's own."""
    change = np.diff(instant, axis=0)
    lasting = (np.abs(change[1:]) > 1e-4 * np.abs(instant).max(axis=0)) & (change[1:] * change[:-1] > 0)
    change = np.where(lasting, change[1:], 0)
    return max(int(np.count_nonzero(np.diff(np.sign(c[c != 0])))) for c in change.T)
