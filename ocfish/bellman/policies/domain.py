"""The range of each state that a policy covers, and the wider one over which its value is computed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ocfish.arrays import Array, magnitude
from ocfish.bellman.policies.transition_model import TransitionModel
from ocfish.errors import ModelError
from ocfish.results.panels import Axis, grid_points

_BELOW, _ABOVE = {1: 100.0, 2: 10.0, 3: 5.0}, {1: 10.0, 2: 4.0, 3: 3.0}
"""A policy covers these factors around the initial value and what it can grow to, by the number of states."""
_SPARE = {1: 1.5, 2: 0.7, 3: 0.4}
"""It also covers this much beyond the states that it leads to, in e-folds: room for errors of observation."""
_MARGIN = 0.7
"""The first margin of the grid around that range, in e-folds."""
_SHIFT = 10.0
"""Where the grid holds 0, its logarithm levels off this far below the covered range."""
_ENDLESS = 1e3
"""A state that can grow by more than this factor has no ceiling to cover."""
_GROWTH_STEPS = 100
_USUAL_SHOCK = 2.0
"""In standard deviations."""
_NEARBY = 1e-3
"""The least scale of an error is this share of the value an e-fold from the start."""
_ZERO = 1e-9
"""A scale below this share of the largest value on the grid counts as 0, and that value sets it."""
_FURTHEST = 28.0
"""No policy follows a state further than this many e-folds from its size, which is 12 decades."""
_WIDEST = 140.0
"""No grid goes further than this many, which is 60 decades."""


@dataclass(frozen=True)
class Span:
    """One state's ranges. Distances are in log(x + shift) if it stays positive, else in asinh(x / size)."""

    start: float
    size: float
    shift: float | None
    """None for a state of either sign, 0 if the model is singular at 0, and positive if the grid holds 0."""
    limits: tuple[float, float]
    covered: tuple[float, float]
    grid: tuple[float, float]
    walls: tuple[float, float] = (-math.inf, math.inf)
    """The policy covers nothing beyond these, since the model fails there."""
    steady: tuple[float, ...] = ()
    """In continuous time, the states that the policy steers to. The grid is finer around them."""

    def distance(self, x: Array | float) -> Array:
        return np.arcsinh(x / self.size) if self.shift is None else np.log((x + self.shift) / self.size)

    def state(self, z: Array) -> Array:
        return self.size * np.sinh(z) if self.shift is None else self.size * np.exp(z) - self.shift

    def widened(self, ends: tuple[float, float], by: tuple[float, float]) -> tuple[float, float]:
        z = np.clip(self.distance(np.array(ends)) + np.array([-by[0], by[1]]), -_WIDEST, _WIDEST)
        low, high = np.clip(self.state(z), *self.limits).tolist()
        return (min(low, ends[0]) if by[0] else ends[0]), (max(high, ends[1]) if by[1] else ends[1])

    def covering(self, low: float, high: float) -> Span:
        low = max(min(low, self.covered[0]), self.walls[0])
        high = min(max(high, self.covered[1]), self.walls[1])
        least, most = self.widened((low, high), (_MARGIN, _MARGIN))
        least = self.limits[0] if self.shift else least
        return replace(self, covered=(low, high), grid=(min(least, self.grid[0]), max(most, self.grid[1])))

    def following(self, low: float, high: float, count: int, share: float = 0.5) -> Span:
        """Covering the states that the policy leads to. Unchanged if they have `share` of the spare room."""
        spare = _SPARE[count]
        least, most = self.widened((low, high), (spare * share, spare * share))
        if self.covered[0] <= max(least, self.walls[0]) and min(most, self.walls[1]) <= self.covered[1]:
            return self
        z = self.distance(np.array([low, high]))
        if low <= self.grid[0] or high >= self.grid[1]:  # they go on, so the distance doubles
            z *= np.where([low <= self.grid[0], high >= self.grid[1]], 2, 1)
        ends = self.state(np.clip(z + np.array([-spare, spare]), -_FURTHEST, _FURTHEST))
        return self.covering(*np.clip(ends, *self.limits).tolist())

    def extended(self, below: bool, above: bool) -> Span:
        """With the grid's margin on these sides more than doubled."""
        margins = np.abs(self.distance(np.array(self.grid)) - self.distance(np.array(self.covered))) + _MARGIN
        return replace(self, grid=self.widened(self.grid, (below * margins[0], above * margins[1])))

    def edges(self, ends: tuple[float, float], width: float) -> Array:
        """Evenly spaced, and no further apart than `width`."""
        low, high = self.distance(np.array(ends))
        edges = self.state(np.linspace(low, high, max(math.ceil((high - low) / width), 1) + 1))
        edges[[0, -1]] = ends
        return edges

    def axis(self, width: float, degree: int) -> Axis:
        if not self.shift:
            return Axis(self.edges(self.grid, width), self.shift, degree)
        low = max(self.covered[0] * math.exp(-_MARGIN), self.shift)
        return Axis(np.append(0, self.edges((low, self.grid[1]), width)), self.shift, degree)

    def covers(self, x: Array) -> Array:
        return (x >= self.covered[0]) & (x <= self.covered[1])

    def visited(self, distributions: Iterable[tuple[Array, Array]], tail: float) -> tuple[float, float]:
        """The range that holds the start, and all but `tail` at each end of each (nodes, probabilities)."""
        ends = [self.start]
        for nodes, mass in distributions:
            low, high = np.argmax(np.cumsum(mass) > tail), np.argmax(np.cumsum(mass[::-1]) > tail)
            ends += [float(nodes[low]), float(nodes[-1 - high])]
        return min(ends), max(ends)

    def sizes(self, x: Array) -> Array:
        """The size of the state near these values."""
        return np.hypot(x, self.size) if self.shift is None else x + self.shift


Domain = tuple[Span, ...]


def covers(domain: Domain, x: Array) -> Array:
    return np.all([span.covers(column) for span, column in zip(domain, x.T, strict=True)], axis=0)


def reaches_zero(domain: Domain) -> bool:
    """Whether the controls of a single stock go below its covered range, down to 0.

    A manager who overestimates the stock can take all of it, although the optimal policy never does.
    """
    return len(domain) == 1 and bool(domain[0].shift) and domain[0].walls[0] < 0 < domain[0].covered[0]


def sizes(domain: Domain, x: Array) -> Array:
    return np.column_stack([span.sizes(column) for span, column in zip(domain, x.T, strict=True)])


def value_scale(
    value: Callable[[Array], Array], domain: Domain, everywhere: Array
) -> Callable[[Array], Array]:
    """What errors are relative to: the value itself, but no less than its size at the initial states."""
    start = np.array([span.start for span in domain])
    near = np.tile(start, (2 * len(domain) + 1, 1))
    for i, span in enumerate(domain):
        near[2 * i + 1 : 2 * i + 3, i] = np.clip(span.widened((span.start,) * 2, (1, 1)), *span.covered)
    sizes, largest = np.abs(value(near)).ravel(), float(np.abs(everywhere).max(initial=0))
    floor = max(sizes[0], _NEARBY * sizes.max())
    floor = floor if floor > _ZERO * largest or sizes.min() > _NEARBY * floor else _NEARBY * largest or 1.0
    return lambda values: np.maximum(np.abs(values), floor)


def first_domain(process: TransitionModel, cover: Mapping[int, tuple[float, float]]) -> Domain:
    """The range around the initial states, what they can grow to, and `cover`.

    A state that is found to stay positive gets 0 as its lower limit in `process`.
    """
    x0, count = process.model.x0, len(process.lower)
    if (
        broken := np.flatnonzero(
            (x0 < process.lower) | (x0 > process.upper) | (process.lower == process.upper)
        )
    ).size:
        i = broken[0]
        raise ModelError(
            f"State {process.model.states.names[i]!r} starts at {x0[i]:g}, and its constraints leave it no "
            f"room there: they ask for {process.lower[i]:g} to {process.upper[i]:g}."
        )
    reach, scatter = _ceiling(process), _scatter(process)
    size = np.where(x0 != 0, np.abs(x0), np.maximum(reach, scatter))
    size = np.where(size > 0, size, size.max() or 1.0)
    positive, singular = _signs(process, size)
    size = np.where(positive, size, np.maximum(size, scatter))
    process.lower[positive] = np.maximum(process.lower[positive], 0)
    # A finite horizon in continuous time has time as a second dimension of its grid.
    dimensions = count + (not process.model.discrete and process.model.horizon < math.inf)
    spans = []
    for i in range(count):
        top = _ABOVE[dimensions] * max(size[i], reach[i])
        limits = float(process.lower[i]), float(process.upper[i])
        bottom, top = np.clip([size[i] / _BELOW[dimensions] if positive[i] else -top, top], *limits).tolist()
        low, high = cover.get(i, (x0[i], x0[i]))
        if low < limits[0] or high > limits[1] or (singular[i] and low <= 0):
            raise ModelError(
                f"The model is not defined for all of {low:g} to {high:g} of state "
                f"{process.model.states.names[i]!r}, so no policy can cover that."
            )
        shift = None if not positive[i] else 0.0 if singular[i] or limits[0] > 0 else bottom / _SHIFT
        ends = min(bottom, low, x0[i]), max(top, high)
        spans.append(Span(float(x0[i]), float(size[i]), shift, limits, ends, ends).covering(*ends))
    return tuple(spans)


def _options(
    process: TransitionModel, x: Array, size: Array, bounded_only: bool = False
) -> tuple[Array, Array]:
    """Each state repeated, with each control on the grid. `bounded_only` leaves the others at rest."""
    box = process.box(0.0, x, np.maximum(np.abs(x), size))[0]
    grid = box.grid()
    if bounded_only:
        grid = np.where(np.isfinite(box.upper - box.lower)[:, None], grid, np.clip(0, *box[:2])[:, None])
    return np.repeat(x, grid.shape[1], axis=0), grid.reshape(-1, grid.shape[2])


def _scatter(process: TransitionModel) -> Array:
    """How far noise carries each state in the short run, with the controls at rest."""
    model, x = process.model, process.model.x0[None]
    if not model.discrete:
        time = 1 / (model.discount + 1 / model.horizon)
        _, _, diffusion = process.usual_step(0.0, x, np.clip(0, *process.bounds(0.0, x)))
        return magnitude(diffusion[0]) * math.sqrt(time)
    found = np.zeros(x.shape[1])
    for _ in range(x.shape[1]):  # so many steps pass a shock on to every state that it reaches
        moved = np.vstack([x, x + found])
        least, most = process.extremes(0.0, moved, np.clip(0, *process.bounds(0.0, moved)), _USUAL_SHOCK)
        found = magnitude((most[1] - least[1]) / 2)[: len(found)] + magnitude(most[1] - most[0])[: len(found)]
    return found


def _ceiling(process: TransitionModel) -> Array:
    """The most that bounded controls can make each state without noise, or 0 if that has no end."""
    model, x0 = process.model, process.model.x0
    size = np.where(x0 != 0, np.abs(x0), 1.0)
    if not model.discrete:
        probes = (size * np.geomspace(1 / _ENDLESS**4, _ENDLESS**4 if not x0[0] else _ENDLESS, 300))[:, None]
        x, u = _options(process, probes, size, True)
        growing = x[process.usual_step(0.0, x, u)[1] > 0].max(initial=0)
        return np.array([growing if growing < probes[-1, 0] else 0.0])
    most, leaders, first = np.abs(x0), x0[None], None
    for _ in range(int(min(model.horizon, _GROWTH_STEPS))):
        following = process.usual_step(0.0, *_options(process, leaders, size, True))[1]
        if not len(following := following[np.isfinite(following).all(axis=1)]):
            break
        leaders, before = following[following.argmax(axis=0)], leaders
        most = np.maximum(most, leaders.max(axis=0))
        first = most if first is None else np.where(first > 0, first, most)
        if np.allclose(leaders, before, rtol=0.01, atol=0):
            break
    return most if first is None else np.where(most <= _ENDLESS * first, most, np.where(x0 != 0, 0, first))


def _signs(process: TransitionModel, size: Array) -> tuple[Array, Array]:
    """Which states stay positive, and which of those the model is singular for at 0."""
    model, count = process.model, len(size)
    positive, singular = (process.lower >= 0) | (model.x0 >= 0), np.zeros(count, dtype=bool)
    for _ in range(2 * count):
        lines = [[size[i], size[i] if singular[i] else 0 if positive[i] else -size[i]] for i in range(count)]
        corners = grid_points([np.array(line) for line in lines])
        x, u = _options(process, corners, size)
        payoff, following, diffusion = process.usual_step(0.0, x, u)
        defined = np.isfinite(payoff + following.sum(axis=1))
        if model.discrete:
            least = process.extremes(0.0, x, u)[0][:, :count]
            defined &= (following[:, singular] > 0).all(axis=1)
        else:
            least = np.where(x == 0, np.where(diffusion == 0, following, -1.0), 0.0)
        defined &= ~((x == 0) & (process.lower >= 0) & (following < 0)).any(axis=1)  # these break the limit
        zeros = corners[~defined.reshape(len(corners), -1).any(axis=1)] == 0
        fewest = zeros[zeros.sum(axis=1) == zeros.sum(axis=1).min(initial=count)]
        found = singular | (fewest.any(axis=0) & (model.x0 > 0))
        stays = positive & ((process.lower >= 0) | found | ~(least[defined] < 0).any(axis=0))
        if (found == singular).all() and (stays == positive).all():
            break
        positive, singular = stays, found
    return positive, singular
