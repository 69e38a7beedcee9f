"""A robust policy beside the policy for the mean parameters, as plain data."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from ocfish.results.solution import Solution


@dataclass(frozen=True, eq=False)
class Trial:
    """One policy, replayed in every draw."""

    solution: Solution
    at_mean: float
    """Its objective under the mean parameters."""
    objectives: tuple[float, ...]
    """Its objective in each draw; NaN where it cannot be run to the end."""
    broken: tuple[tuple[str, ...], ...]
    """The constraints that it breaks in each draw, or else why it cannot be run there."""

    @property
    def risk(self) -> float:
        """The share of the draws in which it breaks any constraint, or cannot be run."""
        return sum(map(bool, self.broken)) / len(self.broken)

    @property
    def risks(self) -> dict[str, float]:
        """That share for each constraint that it ever breaks, largest first."""
        counts = Counter(name for names in self.broken for name in names)
        return {name: count / len(self.broken) for name, count in counts.most_common()}


@dataclass(frozen=True, eq=False)
class Robustness:
    """`nominal` is the optimum for the mean parameters, and `robust` that of `ocfish.robust`."""

    aim: str
    nominal: Trial
    robust: Trial

    @property
    def cost(self) -> float:
        """What the robust policy gives up if the mean parameters are the true ones."""
        return self.nominal.solution.problem.sense * (self.nominal.at_mean - self.robust.at_mean)

    def __str__(self) -> str:
        from ocfish.present.studies import robustness_text

        return robustness_text(self)

    def __repr__(self) -> str:
        return f"Robustness(aim={self.aim!r}, cost={self.cost:.6g}, nominal risk={self.nominal.risk:.3g})"
