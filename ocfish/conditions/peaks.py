"""The peaks of the Hamiltonian in the controls: the search for a higher one, and the leaps between two.

A Hamiltonian that is not concave can be stationary at a point that is not its maximum. The principle asks for
the maximum only in continuous time, and of controls that act at once and change freely.

With a start-up cost or an S-shaped catch, H has two peaks, and the best control changes between them when
they are equally high. No local step of a method crosses the valley, so the methods are told where the leaps
are and on which peak to start. They then solve for each leap as a switching time.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array, magnitude
from ocfish.conditions.hamiltonian import Hamiltonian
from ocfish.conditions.sample import Sample
from ocfish.model import Batch, Graph, Model
from ocfish.model.expressions import NONSMOOTH, operations, used
from ocfish.numerics.polynomials import lobatto
from ocfish.results.curves import Curves

_POINTS = 16_000
"""So many values of the controls are tried over all cells. Every cell gets other values, and the best of each
are then tried in all, so a peak that lasts is found at the spacing of the whole set."""
_FEWEST = 24
"""At least so many are tried in each cell."""
_SHARED = 8
"""How many of the best values are tried in all cells. Each costs one more evaluation in every cell."""
_REACH = 4
"""A control without a bound is searched to this many times its size."""
_NEGLIGIBLE = 1e-2
"""A control this small beside the size at which it costs much may be only what an iteration left of 0."""
_GOLDEN = 0.6180339887498949
"""Multiples of the golden ratio, modulo 1, fill an interval evenly however many are taken."""
_EIGENVALUE_ROUNDING = 1e-12
"""An eigenvalue below this share of the largest in size cannot be told from zero."""
_AXIS_STEPS = np.array([-2, -0.5, -0.1, 0.1, 0.5, 2])
"""Along the least concave direction, in units of the controls' size: near, middling and far, both ways."""
_EQUAL_GAIN = 1e-9
"""Peaks this close, relatively, are equal. The first is taken, so that rounding does not choose."""
_APART = 1e-3
"""A better control within this share of its size is on the same peak, where H's parabola tells the gain."""

_LEAST_LEAP = 1e-2
"""Two values of a control that are closer than this share of its size count as one peak."""
_ALONG = np.array([0, 1e-3, 1e-2, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999, 1])
"""Where a valley is looked for between two controls. That of a start-up cost lies close to one end."""
_LEAST_DEPTH = 1e-9
"""A valley shallower than this share of the usual change of H is rounding."""
_WORTH_FOLLOWING = 0.05
"""Other peaks are followed if they would gain this share of the tolerance, well before a check would fail."""
_SAME_TIME = 1e-9
"""Points closer than this share of the horizon are the two sides of one edge."""
_SECANT_RANGE = 0.1, 1.5
"""The least and the most of its indicated move that a leap makes, however the secant turns out."""
_PROGRESS = 0.2
"""A change of peak makes progress if it leaves less than this share of the least gain so far."""
_MOST_SETBACKS = 4
"""After so many changes of peak without progress a method gives up, as it must where the policy chatters."""


class Peaks(NamedTuple):
    """The highest values of H that were found at each point of a sample."""

    gain: Array
    """How much more H can be: shape (cells, points)."""
    controls: Array
    """The controls that give that: shape (cells, points, controls)."""


class _Hessian:
    """H_uu, and whether H is a smooth quadratic in the controls, so that H_uu tells all."""

    def __init__(self, graph: Graph) -> None:
        hamiltonian = graph.cached(Hamiltonian)
        matrix = hamiltonian.H_uu
        fixed = matrix.is_constant() or not used(matrix) & used(graph.u)
        self.quadratic = fixed and not operations(graph.instant) & NONSMOOTH
        coupled = matrix.nnz_lower() > matrix.nnz_diag()
        self.batch = Batch(hamiltonian.inputs, {"H_uu": matrix}) if coupled else None


def _searched_controls(model: Model) -> Array:
    """The controls that act at once and change freely."""
    delayed = np.isin(len(model.states) + np.arange(len(model.controls)), model.sources)
    return (model.holds == 0) & ~delayed & (not model.discrete)


def search_controls(sample: Sample) -> Peaks | None:
    """The highest peaks, or None where the slope and curvature of H show all that there is to gain.

    The whole control set is searched in the middle of each cell and on both sides of each edge, where the
    control from the other side is tried too. What is best there is then tried at every point of the cell.
    """
    model, own, searched = sample.model, sample.at["u"], _searched_controls(sample.model)
    if not searched.any():
        return None
    (cells, points, nu), size = own.shape, sample.scales.controls * searched
    middles = np.arange(cells) * points + points // 2
    hessian = model.graph.cached(_Hessian)
    convex, axes = (model.sense * sample.at["curvature"][:, :, searched] > 0).any(), None
    if hessian.batch:
        inputs = sample.inputs.at(middles)
        matrix = model.sense * np.nan_to_num(hessian.batch(*inputs)["H_uu"]).reshape(-1, nu, nu)
        values, vectors = np.linalg.eigh(matrix * size * size[:, None])
        convex = (values[:, -1] > _EIGENVALUE_ROUNDING * np.abs(values[:, 0])).any()
        axes = vectors[:, :, -1] * size
    if hessian.quadratic and not convex:
        return None

    reach = _REACH * _search_sizes(sample)
    low = np.where(np.isfinite(model.controls.lower), model.controls.lower, -reach)
    high = np.where(np.isfinite(model.controls.upper), model.controls.upper, reach)
    flat = own.reshape(-1, nu)
    places = (middles[:, None] + [-(points // 2), 0, points - 1 - points // 2]).ravel()
    shares = _shares(len(places), max(_POINTS // len(places), _FEWEST), searched)
    tried = [np.where(np.isnan(shares), flat[places, None], low + shares * (high - low))]
    across = flat[(places + np.tile([-1, 0, 1], cells)).clip(0, len(flat) - 1)]
    tried.append(across[:, None])
    if axes is not None:  # along the direction in which H is least concave
        along = flat[places, None] + np.repeat(axes, 3, axis=0)[:, None] * _AXIS_STEPS[:, None]
        tried.append(np.clip(along, low, high))
    gain, best = _best(sample, places, np.concatenate(tried, axis=1))
    if not (np.abs(best - flat[places]) > _APART * size).any():
        return Peaks(np.zeros((cells, points)), own)

    shared = np.broadcast_to(best[np.argsort(-gain)[:_SHARED]], (cells, min(_SHARED, len(best)), nu))
    chosen = np.concatenate([shared, best.reshape(cells, 3, nu), across.reshape(cells, 3, nu)], axis=1)
    gain, best = _best(sample, np.arange(len(flat)), np.repeat(chosen, points, axis=0))
    return Peaks(gain.reshape(cells, points), best.reshape(own.shape))


def gains(sample: Sample, places: Array, tried: Array) -> Array:
    """What H gains at these points of the sample by the controls `tried`: shape (places, count, controls).

    The points are numbered through all cells. The gain is NaN where a mixed constraint forbids the controls.
    """
    model, own = sample.model, sample.inputs.u[places, None]
    tried = np.concatenate([own, np.where(_searched_controls(model), tried, own)], axis=1)
    inputs = sample.inputs.at(np.repeat(places, tried.shape[1]))
    at = model.graph.values(*inputs._replace(u=tried.reshape(-1, tried.shape[2])).primal)
    value = at["running"][:, 0] + (inputs.costate * at["dynamics"]).sum(axis=1)
    value = model.sense * (value - (inputs.price * at["integrands"]).sum(axis=1))
    allowed = ((model.paths.room(at["paths"]) >= 0) | ~model.graph.mixed).all(axis=1) & np.isfinite(value)
    value, allowed = value.reshape(tried.shape[:2]), allowed.reshape(tried.shape[:2])
    return np.where(allowed, value - value[:, :1], np.nan)[:, 1:]


def _search_sizes(sample: Sample) -> Array:
    """A control that is all but 0 takes the size at which its curvature costs the gross flows."""
    scales, H_uu = sample.scales, magnitude(sample.at["curvature"]).max(axis=(0, 1))
    natural = np.sqrt(scales.gross / np.where(H_uu > 0, H_uu * sample.path.end, np.inf))
    return np.where(scales.controls < _NEGLIGIBLE * natural, natural, scales.controls)


def _shares(cells: int, count: int, searched: Array) -> Array:
    """Shares of each control's range, of shape (cells, count, controls). NaN leaves a control as it is.

    Half vary one control, over its range and its ends. The others vary all, by Kronecker's sequence, and
    every other one of those goes to the nearest corner.
    """
    columns, index = np.flatnonzero(searched), np.arange(cells * count).reshape(cells, count)
    shares = np.full((cells, count, len(searched)), np.nan)
    alone = count if len(columns) == 1 else count // 2
    which = columns[(np.arange(alone) + np.arange(cells)[:, None]) % len(columns)]
    values = index[:, :alone] * _GOLDEN % 1
    ends = min(2 * len(columns), alone // 2)
    values[:, :ends] = np.arange(ends) >= ends / 2
    np.put_along_axis(shares[:, :alone], which[:, :, None], values[:, :, None], axis=2)
    together = index[:, alone:, None] * 2 ** (np.arange(1, len(columns) + 1) / (len(columns) + 1)) % 1
    together[:, ::2] = together[:, ::2].round()
    shares[:, alone:, columns] = together
    return shares


def _best(sample: Sample, places: Array, tried: Array) -> tuple[Array, Array]:
    """At each of these points, the greatest gain and its controls. With no gain, they are the solution's."""
    found, own = np.nan_to_num(gains(sample, places, tried)), sample.inputs.u[places]
    most = found.max(axis=1, initial=0)
    first = (found >= (1 - _EQUAL_GAIN) * most[:, None]).argmax(axis=1)  # of equal peaks
    better = (most > 0)[:, None] & _searched_controls(sample.model)
    return most, np.where(better, tried[np.arange(len(tried)), first], own)


class Valley(NamedTuple):
    """Two values of a control on different peaks of H, and the value between them at which H sags most."""

    control: int
    below: float
    floor: float
    above: float


@dataclass(frozen=True, eq=False)
class Leaps:
    """Where the next mesh of a solve should have its leaps, and what the meshes so far have shown."""

    times: Array = field(default_factory=lambda: np.empty(0))
    valleys: tuple[Valley, ...] = ()
    """One for each control that leaps, or is to change its peak."""
    curves: Curves | None = None
    """The states, and the controls on their highest peaks. None if the solution is on those already."""
    moves: Array = field(default_factory=lambda: np.empty((2, 0)))
    """At the last change of peak, the solution's own leaps and how far the costates said to move them."""
    least_gain: float = np.inf
    setbacks: int = 0

    @property
    def controls(self) -> list[int]:
        return [valley.control for valley in self.valleys]

    @property
    def hopeless(self) -> bool:
        return self.curves is not None and self.setbacks >= _MOST_SETBACKS

    @np.errstate(all="ignore")
    def updated(self, sample: Sample, peaks: Peaks | None, follow: bool = True) -> Leaps:
        """The leaps of this solution or, if `follow` allows and that gains, of the maximiser of H."""
        if peaks is None:
            return replace(self, times=np.empty(0), valleys=(), curves=None)
        u, best = sample.inputs.u, peaks.controls.reshape(sample.inputs.u.shape)
        _, own, valleys = _leaps_of(sample, u)
        moved, crossed = _separated(sample, u, best)
        gain = float((sample.present * peaks.gain).ravel() @ moved)
        if not (follow and gain > _WORTH_FOLLOWING * sample.solution.tol * sample.scales.objective):
            return replace(self, times=own, valleys=tuple(valleys.values()), curves=None)
        u = np.where(moved[:, None], best, u)
        before, indicated, valleys = _leaps_of(sample, u)
        moves = np.array([own, indicated - own]) if len(own) == len(indicated) else np.empty((2, 0))
        times = indicated
        if len(sample.model.lags) and moves.size and moves.shape == self.moves.shape:
            # With delays no edge can move, so the costates place each leap. They overshoot, since they leave
            # out how the states respond. The secant through the last two meshes allows for that.
            step, change = moves - self.moves
            times = np.sort(own + np.clip(np.nan_to_num(-step / change, nan=1), *_SECANT_RANGE) * moves[1])
        return Leaps(
            times.clip(0, sample.path.end),
            tuple((crossed | valleys).values()),
            _followed(sample, u, before, indicated, times),
            moves,
            min(gain, self.least_gain),
            self.setbacks + (gain > _PROGRESS * self.least_gain),
        )


def _leaps_of(sample: Sample, u: Array) -> tuple[Array, Array, dict[int, Valley]]:
    """Of controls at all points of the sample: the point before each leap, its time, and the valleys."""
    leaping, valleys = _separated(sample, u[:-1], u[1:])
    before, t = np.flatnonzero(leaping), sample.t.ravel()
    if not before.size:
        return before, t[before], valleys
    # The lead of the later control over the earlier one changes sign at the leap.
    pair = np.stack([u[before], u[before + 1]], axis=1)
    early, late = (np.diff(gains(sample, before + i, pair))[:, 0] for i in (0, 1))
    share = np.clip(np.nan_to_num(early / (early - late), nan=0.5), 0, 1)
    cell, point = np.divmod(before + 1, sample.t.shape[1])
    times = np.where(point == 0, sample.edges[cell], t[before] + share * (t[before + 1] - t[before]))
    return before, times, valleys


def _separated(sample: Sample, first: Array, second: Array) -> tuple[Array, dict[int, Valley]]:
    """At each point, whether H sags below its chord as some control goes from its first value to its second.

    Also returns, for each such control, its deepest valley.
    """
    found = np.zeros(len(first), dtype=bool)
    place, j = np.nonzero(np.abs(second - first) > _LEAST_LEAP * sample.scales.controls)
    if not place.size:
        return found, {}
    step = (second - first)[place] * np.eye(first.shape[1])[j]
    tried = first[place, None] + _ALONG[:, None] * step[:, None]
    H = gains(sample, place, tried)
    sag = np.nan_to_num(H[:, :1] + _ALONG * (H[:, -1:] - H[:, :1]) - H)
    depth = sag.max(axis=1)
    rows = np.flatnonzero(depth > _LEAST_DEPTH * (np.abs(step) @ sample.scales.switching))
    found[place[rows]] = True
    deepest = {int(j[row]): row for row in rows[np.argsort(depth[rows])]}
    return found, {
        control: Valley(control, *np.sort(tried[row, [0, sag[row].argmax(), -1], control]).tolist())
        for control, row in deepest.items()
    }


def _followed(sample: Sample, u: Array, before: Array, found: Array, wanted: Array) -> Curves:
    """The solution's states and the controls `u`, joined by lines, with each leap at its wanted time."""
    t = sample.t.ravel()
    knots = np.insert(t, np.repeat(before + 1, 2), np.repeat(found, 2))
    knots = np.interp(knots, [0, *found, t[-1]], [0, *wanted, t[-1]])
    u = np.insert(u, np.repeat(before + 1, 2), u[np.column_stack([before, before + 1]).ravel()], axis=0)
    first = np.flatnonzero(np.diff(knots) > _SAME_TIME * t[-1])
    edges = np.concatenate([[0], knots[first[1:]], [sample.path.end]])
    points = lobatto(sample.path.primal.values.shape[1])
    at = edges[:-1, None] + np.diff(edges)[:, None] * points
    x = sample.path.primal(at.ravel())[:, : len(sample.model.states)].reshape(*at.shape, -1)
    lines = u[first, None] + points[:, None] * (u[first + 1] - u[first])[:, None]
    return Curves(edges, np.concatenate([x, lines], axis=2))
