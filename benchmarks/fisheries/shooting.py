"""A judge for any draw: single shooting from random starts, by L-BFGS-B, then an accurate replay."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy.optimize import Bounds, minimize

from benchmarks.fisheries.simulator import FEASIBLE, Policy, Simulator
from ocfish.arrays import Array
from ocfish.model.batch import call

STARTS = 50
_PERIODS = 40
_SCREENING, _POLISHING = 20, 150
"""Iterations that show which basin a start lies in, and that then bring the best few to its bottom."""
_FINALISTS = 3
_WEIGHT = 30.0
"""Of the squared relative violations. The multipliers, not a large weight, remove what remains."""
_ROUNDS, _MULTIPLIER_UPDATES = 4, 3
"""Replays after which a finalist is given up, and steps of the method of multipliers before each."""
_BACK_OFF = 2
"""A limit that the replay breaks is tightened by this many times the breach."""
_TINY_SHARE = 1e-12
"""Keeps shares that are all 0 from being divided by their sum."""


def random_starts(simulator: Simulator, seed: int = 0, starts: int = STARTS) -> float | None:
    """The best objective of a feasible policy, or None if none is found."""
    program, rng = _Program(simulator), np.random.default_rng(seed)
    screened = [program.descend(_start(rng, *program.shape), _SCREENING) for _ in range(starts)]
    finalists = sorted((each for each in screened if np.isfinite(each[0])), key=lambda each: each[0])
    found = [program.polish(z) for _, z in finalists[:_FINALISTS]]
    return max((objective for objective in found if objective is not None), default=None)


def _start(rng: np.random.Generator, periods: int, controls: int) -> Array:
    """Shares of the controls' ranges: blocks of a random length, either at random levels or on and off."""
    length = round(periods ** rng.random())
    levels = rng.random((periods // length + 2, controls))
    if rng.random() < 0.5:
        levels = (levels < rng.random()).astype(float)
    return (rng.random() ** 0.5 * np.repeat(levels, length, axis=0)[rng.integers(length) :][:periods]).ravel()


class _Program:
    """The augmented Lagrangian of the controls in each period, which are given as shares of their ranges."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.edges, model = simulator, simulator.periods(_PERIODS), simulator.model
        self.shape = periods, controls = len(self.edges) - 1, len(model.controls)
        z = ca.MX.sym("z", controls, periods)
        u = ca.diag(model.controls.upper - model.controls.lower) @ z + ca.DM(model.controls.lower)
        if shares := list(simulator.draw.shares):
            parts = u[shares, :] + _TINY_SHARE
            u[shares, :] = parts / ca.repmat(ca.sum1(parts), len(shares), 1)
        times = np.array([self.edges[:-1], np.diff(self.edges)])
        _, gains, paths = simulator.coarse_step(self.edges).mapaccum(periods)(model.x0, ca.vertcat(times, u))
        totals, quotas, own = ca.sum2(gains), len(model.integrals), model.graph.own_paths
        # The bounds of the states are left to the replay: no stock here can be fished below 0.
        self.rows = np.concatenate([np.arange(quotas), np.tile(quotas + np.arange(own), paths.size2())])
        values = ca.vertcat(*(totals[1 + i] for i in range(quotas)), ca.vec(paths[:own, :]))
        values = values / simulator.scales[self.rows] if len(self.rows) else ca.MX(0, 1)
        shift, lower, upper = (ca.MX.sym(name, len(self.rows)) for name in ("shift", "lower", "upper"))
        excess = values + shift - ca.fmin(ca.fmax(values + shift, lower), upper)
        weights = _WEIGHT * np.where(self.rows < quotas, 1, periods / paths.size2() / np.sqrt(periods))
        loss = -totals[0] / simulator.draw.money + ca.sum1(ca.DM(weights) * excess**2)
        outputs = [loss, ca.densify(ca.gradient(loss, z)), excess, u]
        self._function = ca.Function("lagrangian", [z, shift, lower, upper], outputs)
        self._limits = np.array([simulator.lower, simulator.upper]) / simulator.scales
        self._plain = [np.zeros(len(self.rows)), *self._limits[:, self.rows]]

    def descend(self, z: Array, iterations: int, terms: list[Array] | None = None) -> tuple[float, Array]:
        """The loss and the point reached. `terms` are the multipliers' shifts and the two limits."""

        def loss(z: Array) -> tuple[float, Array]:
            value, gradient, *_ = call(self._function, [z, *(terms or self._plain)])
            return float(value[0]), gradient

        options = {"maxiter": iterations, "ftol": 1e-12, "gtol": 1e-9}
        found = minimize(loss, z, jac=True, method="L-BFGS-B", bounds=Bounds(0, 1), options=options)
        return found.fun, found.x

    def polish(self, z: Array) -> float | None:
        """The objective, once the limits are tight enough for the replay to keep to the true ones."""
        simulator, limits, shift = self.simulator, self._limits.copy(), np.zeros(len(self.rows))
        equation = limits[0] == limits[1]
        for _ in range(_ROUNDS):
            for _ in range(_MULTIPLIER_UPDATES if len(self.rows) else 1):
                terms = [shift, *limits[:, self.rows]]
                _, z = self.descend(z, _POLISHING, terms)
                *_, shift, u = call(self._function, [z, *terms])
            replay = simulator.replay(Policy.piecewise(self.edges, u.reshape(self.shape)))
            if simulator.violation(replay) <= FEASIBLE:
                return replay.objective
            under = np.maximum(self._limits[0] - replay.lowest / simulator.scales, 0)
            over = np.maximum(replay.highest / simulator.scales - self._limits[1], 0)
            limits += np.where(equation, under - over, _BACK_OFF * np.array([under, -over]))
        return None
