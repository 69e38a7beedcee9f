"""Reference points: maximum sustainable yield, maximum economic yield and open access."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.model import Model, Problem, freeze
from ocfish.results.stability import ReferencePoint, ReferencePoints
from ocfish.stability.branch import Branch, EquilibriumBranches
from ocfish.stability.spectrum import surely_stable
from ocfish.stability.steady import Controls, Steady

_ENDLESS = 1e13
"""Stands for the upper bound of an effort that has none."""


@np.errstate(all="ignore")
def reference_points(
    problem: Problem,
    catch: str,
    effort: str,
    controls: Controls = None,
    *,
    stocks: Sequence[str] | None = None,
) -> ReferencePoints:
    """The equilibria with the largest catch, with the largest profit, and with a catch but no profit.

    Parameters
    ----------
    problem
        The model. Its running payoff, not discounted, is the profit.
    catch
        The name of an output.
    effort
        The name of a control or a state, which is held constant anywhere within its bounds.
    controls
        A constant value for each other control, by name.
    stocks
        The states that must be at rest: by default all but the effort. Any other keeps its initial value.
    """
    return Yields(problem, catch, effort, controls, stocks).points()


class Yields:
    """Catch and profit along the branches of equilibria over the effort's range."""

    def __init__(
        self, problem: Problem, catch: str, effort: str, controls: Controls, stocks: Sequence[str] | None
    ) -> None:
        model = freeze(problem)
        outputs = [output.name for output in model.graph.spec.outputs]
        if catch not in outputs:
            raise ModelError(
                f"{unknown_name('output', catch, outputs)} Declare the catch with problem.output."
            )
        span, self._endless = _span(model, effort)
        self.steady = Steady(model, controls, effort, span, _stocks(model, effort, stocks))
        self.catch, self._effort, timeless = outputs.index(catch), effort, self.steady.rest.timeless
        if not timeless[self.catch]:
            raise ModelError(f"The output {catch!r} depends on time. Replace the time by a parameter.")
        goal = model.graph.spec.objective
        self.profit = len(outputs) if goal and timeless[-1] and not goal.running.is_zero() else None
        self._signs = np.append(np.ones(len(outputs)), model.sense)
        self.branches = EquilibriumBranches(self.steady).branches

    def value(self, row: int, point: Array) -> float:
        return float(self._signs[row] * self.steady.measures(point)[0][row]) + 0.0

    def points(self) -> ReferencePoints:
        msy = self._best(self.catch)
        if self.profit is None:
            return ReferencePoints(self._effort, msy, None, None)
        return ReferencePoints(self._effort, msy, self._best(self.profit), self._open_access(self.profit))

    def _described(self, point: Array) -> ReferencePoint:
        steady, profit = self.steady, None if self.profit is None else self.value(self.profit, point)
        catch = self.value(self.catch, point)
        return ReferencePoint(
            float(point[-1]), catch, profit, steady.state(point), surely_stable(steady, point)
        )

    def _slope(self, row: int, point: Array, way: Array) -> float:
        return float(self._signs[row] * self.steady.measures(point)[1][row, way != 0] @ way[way != 0])

    def _peaks(self, row: int, branch: Branch) -> Iterator[tuple[int, Array]]:
        """The local maxima along a branch, each after the index of the point that follows it."""
        slopes = np.array([self._slope(row, *step) for step in zip(branch.points, branch.ways, strict=True)])
        for i in np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0)).tolist():
            a, b = branch.points[i : i + 2]

            def slope(point: Array, chord: Array = b - a) -> float:
                return self._slope(row, point, branch.tangent(point, chord))

            if slope(a) > 0 >= slope(b):
                yield i + 1, branch.locate(a, b, slope)

    def _best(self, row: int) -> ReferencePoint | None:
        """None if the greatest value is only approached, as effort or a stock grows without end."""
        reached, approached = [], -np.inf
        for branch in self.branches:
            reached += [*branch.points, *(point for _, point in self._peaks(row, branch))]
            for end, point in zip(branch.ends, branch.points[[0, -1]], strict=True):
                if end == "infinite" or (self._endless and point[-1] > _ENDLESS / 10):
                    approached = max(approached, self.value(row, point) or -np.inf)
        values = np.nan_to_num([self.value(row, point) for point in reached], nan=-np.inf)
        if not reached or approached >= (best := values.max()) - 1e-9 * abs(best):
            return None
        ties = [self._described(reached[i]) for i in np.flatnonzero(values == best)]
        chosen = min(ties, key=lambda p: (not p.stable, p.effort))
        return None if row == self.catch and best <= 0 else chosen

    def _open_access(self, row: int) -> ReferencePoint | None:
        """Of several, prefer a stable one, then one where more effort makes a loss, then less effort."""
        found = []
        profit = partial(self.value, row)
        for branch in self.branches:
            # A narrow window of profit may lie between two points, but it holds a peak.
            points = list(branch.points)
            for i, peak in reversed(list(self._peaks(row, branch))):
                points.insert(i, peak)
            for (a, before), (b, after) in pairwise((point, profit(point)) for point in points):
                if before * after < 0:
                    point = self._described(branch.locate(a, b, profit))
                    rising = (after - before) * (b[-1] - a[-1]) > 0
                    if point.catch > 0:
                        found.append(((not point.stable, rising, point.effort), point))
        return min(found, key=lambda pair: pair[0])[1] if found else None


def _span(model: Model, effort: str) -> tuple[tuple[float, float], bool]:
    """The effort's range, from zero if it has no lower bound, and whether it has no upper one."""
    for group in (model.controls, model.states):
        if effort in group.names:
            lower, upper = (float(side[group.names.index(effort)]) for side in (group.lower, group.upper))
            span = (lower if lower > -np.inf else 0.0, upper if upper < np.inf else _ENDLESS)
            if span[0] >= span[1]:
                raise ModelError(f"The bounds of the effort {effort!r} leave it no range. Widen them.")
            return span, upper == np.inf
    raise unknown_name("control or state", effort, [*model.controls.names, *model.states.names])


def _stocks(model: Model, effort: str, stocks: Sequence[str] | None) -> list[str]:
    others = [name for name in model.states.names if name != effort]
    named = others if stocks is None else [stocks] if isinstance(stocks, str) else list(stocks)
    for name in named:
        if name == effort:
            raise ModelError(f"{name!r} is the effort, which is held constant. Leave it out of stocks.")
        if name not in others:
            raise unknown_name("state", name, others)
    if not named:
        raise ModelError(
            "No stock is to be at rest. Name at least one state other than the effort in stocks."
        )
    return [name for name in others if name in named]
