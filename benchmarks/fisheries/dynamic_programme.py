"""A judge for one state and one control: backward value iteration on a grid, then an accurate replay."""

from __future__ import annotations

import numpy as np

from benchmarks.fisheries.simulator import FEASIBLE, Policy, Simulator
from ocfish.arrays import Array
from ocfish.model.batch import call

_PERIODS, _STATES, _CONTROLS = 80, 161, 21
"""Enough to tell the basins apart. The value comes from the replay, so the grid's error is never in it."""
_FORWARD_CONTROLS = 201
"""Going forward there is only one state to try them at, so there can be more."""
_PENALTY = 100
"""Years' revenue per unit of relative violation: far more than a violation can earn."""
_MARGINS = (FEASIBLE, 1e-3, 3e-2)
"""By how much the paths are tightened, in turn, until the replay keeps to them between the steps too."""
_BISECTIONS = 12
_HIGHEST_PRICE = 4
"""Of a whole quota, in revenues over the horizon. No catch pays at that price."""


def dynamic_programme(simulator: Simulator) -> float | None:
    """The objective of a feasible policy, or None if none is found or the model is not of this form.

    One upper limit on an integral is met by bisection on its multiplier.
    """
    model = simulator.model
    quotas = model.integrals
    if len(model.states) > 1 or len(model.controls) > 1 or len(quotas) > 1 or (quotas.lower > -np.inf).any():
        return None
    table = _Table(simulator)
    for margin in _MARGINS if model.graph.own_paths else _MARGINS[:1]:
        low, high, price, found = 0.0, _HIGHEST_PRICE * model.horizon, 0.0, []
        for _ in range(_BISECTIONS + 1):
            replay = simulator.replay(table.policy(price, margin))
            if simulator.violation(replay) <= FEASIBLE:
                found.append(replay.objective)
            within = (replay.highest[: len(quotas)] <= quotas.upper).all()
            if within and not price:
                break
            low, high = (low, price) if within else (price, high)
            price = (low + high) / 2
        if found:
            return max(found)
    return None


class _Table:
    """Every transition from a grid of stocks, which reaches the largest that an unfished stock attains."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.edges = simulator, simulator.periods(_PERIODS)
        step, bounds = simulator.coarse_step(self.edges), simulator.model.controls
        self.stocks = simulator.constant(0).states.max() * np.linspace(1e-3, 1, _STATES)
        coarse, self.choices = (
            np.linspace(bounds.lower[0], bounds.upper[0], count) for count in (_CONTROLS, _FORWARD_CONTROLS)
        )
        self._maps = {count: step.map(count) for count in (_STATES * _CONTROLS, _FORWARD_CONTROLS)}
        x, u = np.repeat(self.stocks, _CONTROLS), np.tile(coarse, _STATES)
        self.transitions = [self._transition(k, x, u) for k in range(len(self.edges) - 1)]

    def policy(self, price: float, margin: float) -> Policy:
        """The greedy policy of the value function, from the initial stock."""

        def worth(transition: tuple[Array, ...], later: Array) -> Array:
            following, payoff, used, breach = transition
            penalty = _PENALTY * np.maximum(breach + margin, 0)
            return np.nan_to_num(
                payoff - price * used - penalty + np.interp(following, self.stocks, later), nan=-np.inf
            )

        values = [np.zeros(_STATES)]
        for transition in self.transitions[:0:-1]:
            values.append(worth(transition, values[-1]).reshape(_STATES, _CONTROLS).max(axis=1))
        stock, levels = self.simulator.model.x0[0], []
        for k, later in enumerate(reversed(values)):
            transition = self._transition(k, np.full(_FORWARD_CONTROLS, stock), self.choices)
            best = np.argmax(worth(transition, later))
            stock = transition[0][best]
            levels.append([self.choices[best]])
        return Policy.piecewise(self.edges, np.array(levels))

    def _transition(self, k: int, x: Array, u: Array) -> tuple[Array, ...]:
        """The next stock, the payoff in revenues, the share of the quota used, and the worst breach."""
        simulator, model = self.simulator, self.simulator.model
        data = np.column_stack(np.broadcast_arrays(self.edges[k], self.edges[k + 1] - self.edges[k], u))
        following, gains, paths = call(self._maps[len(x)], [x, data.ravel()])
        gains, quotas, own = gains.reshape(len(x), -1), len(model.integrals), model.graph.own_paths
        paths, rows = paths.reshape(len(x), -1, len(model.paths))[:, :, :own], slice(quotas, quotas + own)
        breach = (
            np.maximum(simulator.lower[rows] - paths, paths - simulator.upper[rows]) / simulator.scales[rows]
        )
        used = (gains[:, 1:] / simulator.scales[:quotas]).sum(axis=1)
        return following, gains[:, 0] / simulator.draw.money, used, breach.max(axis=(1, 2), initial=-1)
