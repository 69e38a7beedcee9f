"""The times at which replicates of a continuous model are advanced."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ocfish.arrays import Array
from ocfish.model import Model
from ocfish.numerics.grids import distinct, subdivide
from ocfish.simulation.ensemble import Ensemble
from ocfish.simulation.equations import own_rates
from ocfish.simulation.rules import Rule
from ocfish.simulation.stepping import breaks

_LEAST_STEPS = 32
"""With fewer, two coarse runs could agree by missing the same thing."""
_YEARS = 1, 5_000
"""The unit of time is taken for a year if the horizon is within this range."""
_PERIODS = 50
"""Otherwise the horizon is cut into so many periods."""
_FADED = 15
"""An infinite horizon counts as so many times 1 / discount, which leaves under 1e-6 of the weight."""
_STABLE = 2.0
"""The classical Runge-Kutta method is stable while the step times the rate of decay is under 2.78."""
_APART = 1e-10
"""Times within this share of the horizon differ by rounding alone."""


def usual_period(model: Model) -> float:
    """Of the model as the user gave it, so that runs cut off at different times share their noise."""
    if model.discrete or (model.horizon == math.inf and not model.discount):
        return 1.0
    length = model.horizon if model.horizon < math.inf else _FADED / model.discount
    return 1.0 if _YEARS[0] <= length <= _YEARS[1] else length / _PERIODS


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """The noise is laid out on `cells`, which no rule changes. A rule's `jumps` divide the drift alone."""

    cells: Array
    jumps: Array
    coarsest: int
    """The fewest halvings of the cells that give enough steps, and keep the fastest state stable at first."""

    @classmethod
    def of(cls, ensemble: Ensemble, rules: list[Rule]) -> TimeGrid:
        model = ensemble.model
        inner = distinct(np.append(np.arange(0, model.horizon, ensemble.period), model.breaks), model.horizon)
        cells = np.concatenate([[0], inner, [model.horizon]])

        start = np.zeros(1)
        u = np.clip(0, model.controls.lower, model.controls.upper)
        late = model.history(start)[0, model.sources]
        rates = model.graph.cached(own_rates)(start, ensemble.x0, u, late, model.known(start), ensemble.p)
        density = max(np.nan_to_num(rates["rates"], posinf=0).max() / _STABLE, _LEAST_STEPS / model.horizon)
        timed = [replace(rule, edges=np.empty(0)) if rule.timeless else rule for rule in rules]
        return cls(cells, breaks(model, timed), math.ceil(math.log2(max(np.diff(cells).max() * density, 1))))

    def count(self, halvings: int) -> int:
        return (len(self.cells) - 1) << halvings

    def steps(self, halvings: int) -> Array:
        return subdivide(self.cells, np.full(len(self.cells) - 1, 1 << halvings))

    def pieces(self, halvings: int) -> Array:
        """The ends of the steps, and the jumps between them."""
        steps = self.steps(halvings)
        after = np.clip(np.searchsorted(steps, self.jumps), 1, len(steps) - 1)
        gaps = np.minimum(steps[after] - self.jumps, self.jumps - steps[after - 1])
        return np.union1d(steps, self.jumps[gaps > _APART * steps[-1]])
