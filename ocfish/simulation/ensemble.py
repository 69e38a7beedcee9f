"""The replicates of a model: their parameters, and the random numbers that every rule meets."""

from __future__ import annotations

import math
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError
from ocfish.model import Model

_NORMAL, _UNIFORM, _WIENER, _OBSERVATION = range(4)
"""The streams of random numbers. They are apart, so that observation error changes no shock."""
_SEED_BITS = 32
"""Of a seed that the user did not give: short enough to type in again."""
MAX_WORK = 2_000_000_000
"""The limit on replicates times steps times states, controls and outputs in one run: a few minutes."""
_YEARS = 1, 5_000
"""The unit of time is taken for a year if the horizon is within this range."""
_PERIODS = 50
"""Otherwise the horizon is cut into this number of periods."""
_FADED = 15
"""An infinite horizon counts as this multiple of 1 / discount, which leaves under 1e-6 of the weight."""


def new_seed() -> int:
    return secrets.randbits(_SEED_BITS)


def as_seed(seed: object) -> int:
    if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
        raise ModelError(f"seed must be a whole number that is not negative, not {seed!r}.")
    return int(seed)


def usual_period(model: Model) -> float:
    """Of the model as the user gave it, so that runs cut off at different times share their noise."""
    if model.discrete or (model.horizon == math.inf and not model.discount):
        return 1.0
    length = model.horizon if model.horizon < math.inf else _FADED / model.discount
    return 1.0 if _YEARS[0] <= length <= _YEARS[1] else length / _PERIODS


def most_steps(model: Model, replicates: int, needed: float) -> float:
    """The most steps that the limit on work allows. If that is fewer than are needed, it is an error."""
    width = len(model.states) + len(model.controls) + len(model.graph.spec.outputs)
    if replicates * needed * width > MAX_WORK:
        raise ModelError(
            f"{replicates:,} replicates of {needed:,.0f} steps and {width:,} states, controls and outputs "
            f"exceed the limit of {MAX_WORK:,} values. Use fewer replicates, or a shorter horizon."
        )
    return MAX_WORK / (replicates * width)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Replicates take the draws in turn. Arrays have a row for each replicate, or one row for all.

    Each step has its own generator, which fills the replicates in order. So a replicate's random numbers
    depend neither on the rule, nor on the horizon, nor on how many other replicates there are.
    """

    model: Model
    """With the problem's own values, which are all that a rule knows."""
    draws: tuple[Model, ...]
    size: int
    seed: int
    observation_error: Array
    """For each state, the standard deviation of the logarithm of what a rule sees."""
    period: float
    """The time between two observations, over which outputs are also added up. 1 in discrete time."""

    def each(self, read: Callable[[Model], Array]) -> Array:
        rows = np.array([read(draw) for draw in self.draws], dtype=float)
        return rows[:1] if (rows == rows[0]).all() else rows[np.arange(self.size) % len(rows)]

    @cached_property
    def p(self) -> Array:
        return self.each(lambda draw: draw.p)

    @cached_property
    def x0(self) -> Array:
        return np.broadcast_to(self.each(lambda draw: draw.x0), (self.size, len(self.model.states)))

    @cached_property
    def discount(self) -> Array:
        return self.each(lambda draw: np.array([draw.discount]))

    def limits(self, kind: str) -> tuple[Array, Array]:
        """The lower and upper limits of the "controls", "shocks", "paths", "integrals" or "terminals"."""
        return self.each(lambda m: getattr(m, kind).lower), self.each(lambda m: getattr(m, kind).upper)

    def shocks(self, step: int) -> Array:
        """Those of a step in discrete time."""
        lower, upper = self._shock_ends
        found, normal = np.empty((self.size, lower.shape[1])), np.isinf(upper[0])
        if count := int(normal.sum()):
            found[:, normal] = self._generator(_NORMAL, step).standard_normal((self.size, count))
        if count := int((~normal).sum()):
            lower, upper = lower[:, ~normal], upper[:, ~normal]
            shares = self._generator(_UNIFORM, step).random((self.size, count))
            found[:, ~normal] = lower + (upper - lower) * shares
        return found

    def increments(self, cell: int, width: float, halvings: int) -> Iterator[Array]:
        """Those of the Wiener processes over the equal parts of a cell of time, in order.

        Levy's construction by Brownian bridges gives the same path however often the cell is halved.
        """
        shape = (self.size, len(self.model.graph.spec.diffusion))

        def parts(whole: Array, node: int, length: float) -> Iterator[Array]:
            if node >> halvings:
                yield whole
                return
            bend = math.sqrt(length) / 2 * self._generator(_WIENER, cell, node).standard_normal(shape)
            yield from parts(whole / 2 + bend, 2 * node, length / 2)
            yield from parts(whole / 2 - bend, 2 * node + 1, length / 2)

        return parts(math.sqrt(width) * self._generator(_WIENER, cell, 0).standard_normal(shape), 1, width)

    def misreadings(self, period: int) -> Array:
        """The lognormal factors, of mean 1, by which the states are seen wrongly in a period."""
        spread = self.observation_error
        scores = self._generator(_OBSERVATION, period).standard_normal((self.size, len(spread)))
        return np.exp(spread * scores - spread**2 / 2)

    @cached_property
    def _shock_ends(self) -> tuple[Array, Array]:
        return self.limits("shocks")

    def _generator(self, *key: int) -> np.random.Generator:
        return np.random.Generator(np.random.PCG64(np.random.SeedSequence(self.seed, spawn_key=key)))
