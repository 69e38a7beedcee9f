"""The record of a single run under either integrator: its objective, its error, and its `Solution`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.model.frozen import Bounds
from ocfish.numerics.horizon import last_quarters, tail_after
from ocfish.numerics.polynomials import lagrange, lobatto
from ocfish.results.curves import Curves
from ocfish.results.describe import describe
from ocfish.results.records import Certificate, Residual, Stats
from ocfish.results.solution import Solution
from ocfish.simulation.closed_loop import Step, terminal_payoff, terminal_values
from ocfish.simulation.ensemble import Ensemble
from ocfish.simulation.equations import Equations

ALLOWED = 1e-5
"""The share of its own size by which a quantity may pass a limit, as for a solved problem."""
_PROBES = 25
"""The number of times in each interval at which the path constraints are checked."""
_MOST_NOTES = 8
"""Further broken constraints are counted, and not described."""


class Observations(NamedTuple):
    shown: Curves
    """The states, the controls and the outputs."""
    paths: Curves
    sizes: Array
    """The size of each path constraint."""
    cut: Array
    """For each control, the share of the time in which it was cut to a bound."""


class Path(ABC):
    """`carried` has the states, and then the running totals of the discounted payoff and of each
    integrand."""

    def __init__(self, ensemble: Ensemble, carried: Curves) -> None:
        self.ensemble, self.model, self.carried = ensemble, ensemble.model, carried
        self.nx, self.noisy = len(self.model.states), self.model.graph.spec.noisy
        self.times, self.values = carried.edges, np.vstack([carried.values[:, 0], carried.values[-1, -1]])
        if self.model.discrete:  # the last interval holds only the end
            self.times, self.values = self.times[:-1], self.values[:-1]
        self.sizes = np.abs(carried.values).max(axis=(0, 1))
        payoff = terminal_payoff(ensemble, self.values[-1:, : self.nx], strict=not self.noisy)
        self.objective = float(self.values[-1, self.nx] + payoff[0])
        self.worth = worth(self.objective, self.sizes[self.nx])

    @abstractmethod
    def observations(self) -> Observations: ...

    def gap(self, other: Path) -> float:
        """The largest relative difference in the objective and, at this path's times, in a state.

        Without noise the running totals count too.
        """
        sizes = np.maximum(self.sizes, other.sizes)
        apart = np.abs(other.carried(self.times) - self.values).max(axis=0) / np.where(sizes > 0, sizes, 1)
        moved = 0 if self.objective == other.objective else abs(self.objective - other.objective)
        return float(np.max([*(apart[: self.nx] if self.noisy else apart), moved / self.worth]))

    def tail(self, negligible: float) -> float:
        """What would be earned after the horizon. It and `negligible` are relative to the objective."""
        earned = np.abs(np.diff(self.values[:, self.nx])) / self.worth
        third, fourth = last_quarters(self.times, earned).tolist()
        return tail_after(third, fourth, negligible)

    def solution(self, error: float, tol: float) -> Solution:
        observed = self.observations()
        return Solution(
            describe(self.model),
            "simulation",
            self.objective,
            error,
            tol,
            observed.shown,
            certificate=self._certificate(observed),
            stats=Stats(nodes=len(self.carried.values)),
            evidence=f"one random path, of seed {self.ensemble.seed}" if self.noisy else "",
        )

    def _certificate(self, observed: Observations) -> Certificate | None:
        """A failed residual and a note for each broken constraint and each cut control, or None."""
        found = list(self._breaches(observed))
        residuals, notes = [residual for residual, _ in found], [note for _, note in found]
        if len(notes) > _MOST_NOTES:
            notes[_MOST_NOTES:] = [f"{len(notes) - _MOST_NOTES:,} more constraints are broken."]
        for name, share in zip(self.model.controls.names, observed.cut.tolist(), strict=True):
            if share:
                residuals.append(Residual(f"cuts of {name}", share, 0.0))
                notes.append(
                    f"The rule for {name!r} passed a bound {share:.1%} of the time, and was cut to it."
                )
        return Certificate(tuple(residuals), tuple(notes)) if residuals else None

    def _breaches(self, observed: Observations) -> Iterator[tuple[Residual, str]]:
        model, nx, paths = self.model, self.nx, observed.paths
        totals = [np.diff(self.carried(ends)[:, nx + 1 + j]) for j, ends in enumerate(model.integrals.edges)]
        sizes = np.repeat(self.sizes[nx + 1 :], [len(total) for total in totals])
        yield from _described(model.integrals, np.concatenate([np.empty(0), *totals])[None], sizes)

        # The size of a terminal constraint is taken at the largest states, since the last may be near zero.
        ends = terminal_values(self.ensemble, np.array([self.values[-1, :nx], self.sizes[:nx]]))
        yield from _described(
            model.terminals, ends["terminals"][:1], np.nan_to_num(ends["sizes"][1], posinf=0)
        )

        if model.discrete:  # no control or shock acts at the end
            times, values = self.times, paths.values[:, 0].copy()
            values[-1] = np.where(model.graph.cached(Equations).in_step, values[-2], values[-1])
        else:
            probes = np.linspace(0, 1, _PROBES)
            times = (paths.edges[:-1, None] + np.diff(paths.edges)[:, None] * probes).ravel()
            values = lagrange(lobatto(paths.values.shape[1]), probes) @ paths.values
            values = values.reshape(len(times), len(model.paths))
        sizes = np.maximum(np.abs(np.nan_to_num(values)).max(axis=0), observed.sizes)
        yield from _described(model.paths, values, sizes, times)


class SteppedPath(Path):
    """From fixed steps. In continuous time each needs its `closing`, and is a straight line."""

    def __init__(self, ensemble: Ensemble, steps: Iterable[Step]) -> None:
        model = ensemble.model
        self._equations = equations = model.graph.cached(Equations)
        starts, gains, cuts, points = [], [], [], []
        for step in steps:
            if model.discrete or step.closing:
                starts.append(step.start)
                gains.append(step.totals[0, equations.payoff : equations.integrands.stop])
                cuts.append(step.cut[0])
                for at in (step.instant, step.closing) if step.closing else (step.instant,):
                    points.append(np.concatenate([at["rates"], at["paths"], at["sizes"]], axis=None))
        edges = np.array([*starts, model.horizon + model.discrete], dtype=float)
        self._points = np.reshape(points, (len(starts), 1 if model.discrete else 2, -1))
        self._cut = np.diff(edges) @ np.array(cuts) / model.horizon
        totals = np.cumsum([np.zeros_like(gains[0]), *gains], axis=0)
        totals = np.stack([totals[:-1]] if model.discrete else [totals[:-1], totals[1:]], axis=1)
        super().__init__(ensemble, Curves(edges, np.dstack([self._points[:, :, equations.states], totals])))

    def observations(self) -> Observations:
        edges, shown = self.carried.edges, self._equations.shown
        points = np.where(np.isfinite(self._points), self._points, np.nan)
        paths, sizes = np.split(points[:, :, shown.stop :], 2, axis=2)
        largest = np.nan_to_num(sizes).max(axis=(0, 1))
        return Observations(
            Curves(edges, points[:, :, shown].copy()), Curves(edges, paths), largest, self._cut
        )


def worth(objective: float, gross: float) -> float:
    """The size of an objective, with a floor where gains and losses of this gross size cancel."""
    return max(abs(float(objective)), 1e-3 * float(gross)) or 1.0


def broken(values: Array, limits: tuple[Array, Array], sizes: Array) -> Array:
    """A value may pass its limit by a small share of its size, and NaN is a breach."""
    slack = ALLOWED * sizes
    return ~((values >= limits[0] - slack) & (values <= limits[1] + slack))


def _described(
    bounds: Bounds, values: Array, sizes: Array, times: Array | None = None
) -> Iterator[tuple[Residual, str]]:
    """The worst breach of each constraint that is broken. `values` has a row for each time."""
    for j in np.flatnonzero(broken(values, (bounds.lower, bounds.upper), sizes).any(axis=0)):
        name, lower, upper, column = bounds.names[j], bounds.lower[j], bounds.upper[j], values[:, j]
        excess = np.where(np.isnan(column), np.inf, np.maximum(lower - column, column - upper))
        worst = int(excess.argmax())
        limit, side = (lower, "at least") if column[worst] < lower else (upper, "at most")
        when = "" if times is None else f" at t = {times[worst]:.6g}"
        note = (
            f"Constraint {name!r} is broken: it is {column[worst]:.7g}{when}, "
            f"and should be {'exactly' if lower == upper else side} {limit:.7g}."
        )
        yield Residual(name, float(excess[worst] / (sizes[j] or 1)), ALLOWED if sizes[j] else 0.0), note
