"""Where a model jumps in its states, controls or decisions, and whether a policy keeps clear of that.

Derivatives say nothing of a jump, so Pontryagin's conditions mean something only for a policy that stays on
one side of each. The steps that could make one are read from the expressions (`model.jumps`). Whether two
branches meet is sampled: points are moved onto the threshold, and the model is compared just to each side.
Across a jump that difference stays as the distance shrinks.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.sample import Sample
from ocfish.model import Model
from ocfish.model.jumps import Steps
from ocfish.results.records import Certificate, Condition, Residual

_MARGIN = 4e-3
"""A policy this near a threshold, relative to the size of its argument, rests on it."""
_POINTS_PER_CELL = 21
"""At which the clearance is measured. A smooth path hardly dips by the margin between so many."""
_NEARBY = 0.03
"""A jump matters to a policy where it shows from this far beside it, in units of the variables' sizes."""
_FAR = 3.0
"""It exists if it shows from any point up to this far away."""
_FAR_POINTS = 4
"""So many such points are drawn for each cell."""
_NEWTON_STEPS = 20
"""The most steps that move a point onto a threshold."""
_ON_THRESHOLD = 1e-13
"""A distance from the threshold that is only rounding, in units of the variables' sizes."""
_CLOSE = 1e-11
"""The model is compared this far to each side of a threshold, which is just beyond rounding."""
_WIDE = 1e-6
"""And this far. Branches that differ by less than they change over this distance count as meeting."""
_PERSISTS = 0.3
"""A difference that keeps this share of its size is a jump. That of a fourth root falls to 0.06."""
_ROUNDING = 1e-11
"""A difference below this share of an expression's size is rounding."""


@dataclass(frozen=True, eq=False)
class Course:
    """A path through the model. Each row holds the time, the states, the controls and the delayed values."""

    points: Array
    """Shape (cells, points, columns). The model does not change abruptly in time within a cell."""
    end: Array
    sizes: Array
    """Of the states and the controls."""

    @classmethod
    def of(cls, sample: Sample) -> Course:
        path, count = sample.path, 1 if sample.model.discrete else _POINTS_PER_CELL
        t = sample.edges[:-1, None] + sample.width[:, None] * np.linspace(0, 1, count)
        middle = np.repeat(sample.edges[:-1] + sample.width / 2, count)
        during = path.inputs(t.ravel(), np.repeat(sample.piece, count), middle)
        last = path.inputs(np.array([path.end]), np.array([len(path.primal.values) - 1]))
        points, end = (np.column_stack([at.t, at.x, at.u, at.d]) for at in (during, last))
        sizes = np.append(sample.scales.states, sample.varied.scales.controls)
        return cls(points.reshape(*t.shape, -1), end[0], sizes)


@dataclass(frozen=True, eq=False)
class Jump:
    """A step at which the model jumps, and how a path stands to it."""

    step: int
    source: ca.SX
    side: float
    """The value that the step mostly has, where the jump matters."""
    clearance: float
    """The least distance from the threshold on that side, over `size`. It is negative if the path crosses."""
    usual: float
    """The median of that distance."""
    size: float
    """Of the step's argument."""
    time: float
    """When the path first meets the jump, or else comes nearest."""

    @property
    def met(self) -> bool:
        return not self.clearance > _MARGIN

    @property
    def crossed(self) -> bool:
        return self.clearance < -_MARGIN


def with_jumps_checked(certificate: Certificate, sample: Sample) -> Certificate:
    """With the margin over the least clearance, if the model has a jump."""
    if not len(Steps.of(sample.model)) or not (jumps := find_jumps(sample.model, Course.of(sample))):
        return certificate
    least = float(np.min([jump.clearance for jump in jumps]))
    residual = Residual(Condition.JUMPS.value, _MARGIN / least if least > 0 else np.inf, 1.0)
    return replace(certificate, residuals=(*certificate.residuals, residual))


@np.errstate(all="ignore")
def find_jumps(model: Model, course: Course) -> list[Jump]:
    """Each step that can change within the bounds, unless its branches are seen to meet."""
    steps, (cells, count, width) = Steps.of(model), course.points.shape
    points = np.vstack([course.points.reshape(-1, width), course.end])
    cell = np.append(np.repeat(np.arange(cells), count), cells)
    probe, jumps = _Probe(model, course), []
    for i in np.flatnonzero(probe.changeable()).tolist():
        reached, jumping = probe.test(i)
        if reached.any() and not jumping.any():
            continue
        # Where no point beside the path could be moved onto the threshold, the jump is taken to matter.
        matters = np.take(jumping[: probe.beside].any(axis=0) | ~reached[: probe.beside].any(axis=0), cell)
        values, counts = np.unique(
            probe.read(i, points[matters] if matters.any() else points)["value"], return_counts=True
        )
        side = float(values[counts.argmax()])
        at = probe.read(i, points, side)
        slopes = np.nan_to_num(np.abs(at["slope"]) * probe.sizes[-1], posinf=0).sum(axis=1)
        size = float(np.median(slopes) or slopes.max() or 1)
        size = min(size, 1.0) if steps.written[i].op == ca.OP_FLOOR else size
        clearance = np.where(matters, at["clearance"][:, 0] / size, np.inf)
        when = np.maximum(clearance, _MARGIN).argmin()
        if clearance.min() < -_MARGIN:  # where it changes sides
            inside = clearance[matters] > 0
            when = np.flatnonzero(matters)[(inside != inside[0]).argmax()]
        least, usual = float(clearance.min()), float(np.median(at["clearance"])) / size
        jumps.append(Jump(i, steps.written[i].source, side, least, usual, size, points[when, 0]))
    return jumps


class _Probe:
    """Points on, beside and far from a path: one of each kind for each of its cells, and for its end."""

    def __init__(self, model: Model, course: Course) -> None:
        self.model, self.steps = model, Steps.of(model)
        own = np.vstack([course.points[:, course.points.shape[1] // 2], course.end])
        columns = np.append(np.arange(len(course.sizes)), model.sources)
        self.lower = np.append(0, np.append(model.states.lower, model.controls.lower)[columns])
        self.upper = np.append(model.horizon, np.append(model.states.upper, model.controls.upper)[columns])
        self.sizes = np.tile(np.append(0, course.sizes[columns]), (len(own), 1))
        self.sizes[-1, 0] = own[-1, 0] * model.free_time
        rng = np.random.default_rng(0)
        shift = _NEARBY * self.sizes * rng.uniform(0.5, 1, own.shape) * rng.choice([-1, 1], own.shape)
        low, high = self._within(own - _FAR * self.sizes), self._within(own + _FAR * self.sizes)
        beside = self._within(np.array([own, own + shift, own - shift]))
        self.points = np.concatenate([beside, rng.uniform(low, high, (_FAR_POINTS, *own.shape))])
        self.beside = len(beside)

    def changeable(self) -> Array:
        """The steps that interval arithmetic does not show to be constant within the bounds."""
        series = np.full(self.model.graph.k.numel(), np.inf)
        lower, upper = np.r_[self.lower, -series, self.model.p], np.r_[self.upper, series, self.model.p]
        values = self.steps.enclosure(lower[None], upper[None])
        return values.lower[0] != values.upper[0]

    def read(self, i: int, points: Array, side: float = 0.0) -> dict[str, Array]:
        return self.steps.readings[i](*self._inputs(points), np.array([side]))

    def test(self, i: int) -> tuple[Array, Array]:
        """Which points could be moved onto the threshold of step i, and at which of those the model jumps."""
        shape = self.points.shape[:2]
        z, sizes = self.points.reshape(-1, self.points.shape[2]), np.tile(self.sizes, (shape[0], 1))
        for _ in range(_NEWTON_STEPS):
            at = self.read(i, z)
            slope = np.nan_to_num(at["slope"], posinf=0, neginf=0) * sizes
            distance = np.abs(at["offset"][:, 0]) / np.linalg.norm(slope, axis=1)
            if not (distance > _ON_THRESHOLD).any():
                break
            free = slope * (self._within(z - np.sign(at["offset"] * slope) * sizes) != z)
            move = at["offset"] * free / (free**2).sum(axis=1, keepdims=True)
            z = self._within(z - sizes * np.nan_to_num(move, posinf=0, neginf=0))
            z[np.abs(z) < _ON_THRESHOLD * sizes] = 0
        reached = distance <= _ON_THRESHOLD
        if self.steps.written[i].op == ca.OP_EQ:  # it differs at one point only, which must be hit exactly
            reached &= at["offset"][:, 0] == 0
        normal = np.nan_to_num(slope / np.linalg.norm(slope, axis=1, keepdims=True)) * sizes
        on, *others = (self._values(z + s * normal) for s in (0, _CLOSE, -_CLOSE, _WIDE, -_WIDE))
        close, wide = (
            np.fmax.reduce([on, *pair]) - np.fmin.reduce([on, *pair]) for pair in (others[:2], others[2:])
        )
        size = np.nan_to_num(np.abs(others[2]), posinf=0).max(axis=0)
        jumping = ((close >= _PERSISTS * wide) & (close > _ROUNDING * size)).any(axis=1)
        return reached.reshape(shape), (reached & jumping).reshape(shape)

    def _values(self, z: Array) -> Array:
        """The model at these points, with 0 for each expression that does not act there."""
        model, found = self.model, self.steps.expressions(*self._inputs(self._within(z)))
        last = (np.arange(len(z)) % len(self.sizes) == len(self.sizes) - 1)[:, None]
        on_states = np.zeros(found["during"].shape[1], dtype=bool)
        on_states[len(on_states) - len(model.paths) :] = ~model.graph.mixed
        return np.hstack([np.where(~last | on_states, found["during"], 0), np.where(last, found["end"], 0)])

    def _within(self, z: Array) -> Array:
        return np.clip(z, self.lower, self.upper)

    def _inputs(self, z: Array) -> list[Array]:
        model = self.model
        t, x, u, d = np.split(z, np.cumsum([1, len(model.states), len(model.controls)]), axis=1)
        return [t, x, u, d, model.known(t[:, 0]), model.p]
