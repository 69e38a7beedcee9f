"""The answers of two methods or three, side by side."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ocfish.errors import NotConverged
from ocfish.results.records import Certificate, Residual
from ocfish.results.solution import Solution

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.figure import Figure

    from ocfish.files import PathLike


@dataclass(frozen=True, eq=False)
class Crosscheck:
    """Solutions by different methods, the certificate of each, and the differences between them."""

    direct: Solution
    sweep: Solution
    direct_certificate: Certificate
    sweep_certificate: Certificate
    differences: tuple[Residual, ...]
    notes: tuple[str, ...] = ()
    """What the numbers do not show: a method that did not converge, or two different optima."""
    textbook: Solution | None = None
    """The third witness, unless it was not asked for, lacks a feature of the model or made no attempt."""
    textbook_certificate: Certificate | None = None

    @property
    def witnesses(self) -> dict[str, tuple[Solution, Certificate]]:
        """Each solution with its certificate, by method."""
        found = {
            "direct": (self.direct, self.direct_certificate),
            "sweep": (self.sweep, self.sweep_certificate),
        }
        if self.textbook is not None:
            found["textbook"] = (self.textbook, self.textbook_certificate or Certificate(()))
        return found

    @property
    def passed(self) -> bool:
        """All solutions are verified, and they agree. A check that compared nothing does not pass."""
        agree = bool(self.differences) and all(d.passed for d in self.differences)
        return agree and all(certificate.passed for _, certificate in self.witnesses.values())

    @property
    def better(self) -> Solution:
        """The verified solution with the best objective. Raises `NotConverged` if none is verified.

        The textbook sweep is the least accurate, so its lead counts only beyond its tolerance.
        """
        verified = {m: s for m, (s, c) in self.witnesses.items() if c.passed and s.error_estimate <= s.tol}
        if len(verified) > 1 and any(d.name == "textbook objective" and d.passed for d in self.differences):
            verified.pop("textbook", None)
        if not verified:
            raise NotConverged(
                "Neither method's solution is verified. Print the cross-check to see why.",
                self.direct,
            )
        return max(verified.values(), key=lambda solution: solution.problem.sense * solution.objective)

    def plot(self, names: Sequence[str] | None = None) -> Figure:
        """The solutions, overlaid.

        Parameters
        ----------
        names
            The states, controls and outputs to show. By default all.
        """
        from ocfish.present.plots import figure

        return figure([solution for solution, _ in self.witnesses.values()], names)

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page: the policy, overlaid plots, the model and the comparison.

        Parameters
        ----------
        path
            The file to write.
        """
        from ocfish.present.report import write_crosscheck

        write_crosscheck(self, path)

    def _repr_html_(self) -> str:
        from ocfish.present.checks import crosscheck_findings
        from ocfish.present.document import fragment

        return fragment(crosscheck_findings(self))

    def __str__(self) -> str:
        from ocfish.present.checks import crosscheck_text

        return crosscheck_text(self)

    def __repr__(self) -> str:
        return f"Crosscheck({self.direct.problem.name!r}, passed={self.passed})"
