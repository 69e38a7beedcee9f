"""Harvest rules side by side, as plain data."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import unknown_name
from ocfish.names import place
from ocfish.results.records import Description

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ocfish.files import PathLike
    from ocfish.results.policy import Policy

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
"""The quantiles that are kept at each time: the bands of a fan chart."""


def standard_error(sample: Array) -> float:
    """That of the mean. 0 for a single value, which is run only if nothing is random; NaN if not finite."""
    if not np.isfinite(sample).all():
        return math.nan
    return float(np.std(sample - sample[0], ddof=1)) / math.sqrt(len(sample)) if len(sample) > 1 else 0.0


@dataclass(frozen=True, eq=False)
class Risk:
    """The probability that a constraint is broken.

    Attributes
    ----------
    mean, ever, worst
        Its mean over time, the probability that it happens at all, and its largest value at any time: ICES
        risks 1, 2 and 3. The largest of many estimates is too high on average, the more so the fewer the
        replicates.
    mean_error, ever_error, worst_error
        Their standard errors.
    t, by_time
        The times that count, and the probability at each.
    """

    mean: float
    ever: float
    worst: float
    mean_error: float
    ever_error: float
    worst_error: float
    t: Array = field(repr=False)
    by_time: Array = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Performance:
    """How one rule does.

    Attributes
    ----------
    objective, standard_error, objectives
        The mean over the replicates, its standard error, and the objective of each replicate.
    loss, loss_error
        How much worse the objective is than that of the best rule, and the standard error of that paired
        difference.
    step, step_error
        The longest time step, and how far the objective moves if the step is doubled. 1 and 0 in discrete
        time.
    cut
        For each control, the share of the time in which the rule passed a bound and was cut to it.
    t
        The times of `quantiles`.
    """

    name: str
    objective: float
    standard_error: float
    objectives: Array
    step: float
    step_error: float
    cut: dict[str, float]
    risks: dict[str, Risk]
    names: tuple[str, ...]
    """The states, controls and outputs."""
    means: Array
    variabilities: Array
    t: Array
    fans: Array
    """Shape (times, names, levels)."""
    loss: float = 0.0
    loss_error: float = 0.0

    def mean(self, name: str) -> Any:
        """The mean over the replicates and the span. In discrete time, over the steps from 0 to N - 1.

        Parameters
        ----------
        name
            A state, control or output. A vector gives an array.
        """
        return _plain(self.means[self._place(name)])

    def variability(self, name: str) -> Any:
        """The sum of the absolute changes between periods over the sum, averaged over the replicates.

        Parameters
        ----------
        name
            A state, control or output. A vector gives an array.
        """
        return _plain(self.variabilities[self._place(name)])

    def quantiles(self, name: str) -> Array:
        """A row for each time in `t`, with the 5, 25, 50, 75 and 95% quantiles along the last axis.

        Parameters
        ----------
        name
            A state, control or output. A vector's entries run along the middle axis.
        """
        return self.fans[:, self._place(name)].copy()

    def risk(self, name: str) -> Risk:
        """The risks of breaking a constraint.

        Parameters
        ----------
        name
            The constraint, or `"bounds on x"` for a state `x`. A vector is broken where any entry is.
        """
        if not isinstance(name, str) or name not in self.risks:
            raise unknown_name("constraint", name, self.risks)
        return self.risks[name]

    def __repr__(self) -> str:
        figures = f"objective={self.objective:.6g}, standard_error={self.standard_error:.2g}"
        return f"Performance({self.name!r}, {figures})"

    def _place(self, name: str) -> Any:
        return place(name, self.names, "state, control or output")


def _plain(values: Any) -> Any:
    return values if np.ndim(values) else float(values)


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Mapping[str, Performance]):
    """The `Performance` of each rule, by name. Made by `evaluate`.

    Attributes
    ----------
    replicates
        How many were run: a multiple of the number of `draws`, and one for each if nothing else is random.
    end, span
        The time up to which the objective was added up, and that which all other figures cover.
    """

    problem: Description
    initial: tuple[float, ...]
    performances: tuple[Performance, ...]
    replicates: int
    seed: int
    draws: int
    observation_error: dict[str, float]
    end: float
    span: float
    period: float
    policies: dict[str, Policy]
    """The rules that are a `Policy`, for the report."""

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @property
    def best(self) -> Performance:
        """The rule with the best objective, whatever its risks."""
        return max(self.performances, key=lambda rule: self.problem.sense * rule.objective)

    def __getitem__(self, name: str) -> Performance:
        for rule in self.performances:
            if rule.name == name:
                return rule
        raise unknown_name("rule", name, self)

    def __iter__(self) -> Iterator[str]:
        return (rule.name for rule in self.performances)

    def __len__(self) -> int:
        return len(self.performances)

    def plot(self, names: Sequence[str] | None = None, risk: str | None = None) -> Figure:
        """Fan charts for each rule, and the objective against a risk.

        Parameters
        ----------
        names
            The states, controls and outputs to show. By default the stock and the catch.
        risk
            The constraint. By default the one that is most often broken.
        """
        from ocfish.present.evaluation_plot import evaluation_figure

        return evaluation_figure(self, names, risk)

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page: the tables, the plots, any `Policy`, and the model.

        Parameters
        ----------
        path
            The file to write. It is replaced whole, and missing folders are made.
        """
        from ocfish.present.report import write_evaluation

        write_evaluation(self, path)

    def _repr_html_(self) -> str:
        from ocfish.present.document import fragment
        from ocfish.present.evaluation import evaluation_document

        return fragment(evaluation_document(self))

    def __str__(self) -> str:
        from ocfish.present.document import as_plain_text
        from ocfish.present.evaluation import evaluation_document

        return as_plain_text(evaluation_document(self))

    def __repr__(self) -> str:
        return f"Evaluation({self.problem.name!r}, rules={list(self)}, replicates={self.replicates})"
