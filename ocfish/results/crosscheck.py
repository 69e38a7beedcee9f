"""The answers of both methods, side by side."""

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
    """Two independent solutions, the certificate of each, and the differences between them."""

    direct: Solution
    sweep: Solution
    direct_certificate: Certificate
    sweep_certificate: Certificate
    differences: tuple[Residual, ...]
    notes: tuple[str, ...] = ()
    """What the numbers do not show: a method that did not converge, or two different optima."""

    @property
    def passed(self) -> bool:
        """Both solutions are verified, and they agree. A check that compared nothing does not pass."""
        agree = bool(self.differences) and all(d.passed for d in self.differences)
        return agree and self.direct_certificate.passed and self.sweep_certificate.passed

    @property
    def better(self) -> Solution:
        """The verified solution with the better objective. Raises `NotConverged` if neither is verified."""
        pairs = ((self.direct, self.direct_certificate), (self.sweep, self.sweep_certificate))
        verified = [s for s, certificate in pairs if certificate.passed and s.error_estimate <= s.tol]
        if not verified:
            raise NotConverged(
                "Neither method's solution is verified. Print the cross-check to see why.",
                self.direct,
            )
        return max(verified, key=lambda solution: solution.problem.sense * solution.objective)

    def plot(self, names: Sequence[str] | None = None) -> Figure:
        """Both solutions, overlaid.

        Parameters
        ----------
        names
            The states, controls and outputs to show. By default all.
        """
        from ocfish.present.plots import figure

        return figure([self.direct, self.sweep], names)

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
        from ocfish.present.findings import crosscheck_findings
        from ocfish.present.markup import fragment

        return fragment(crosscheck_findings(self))

    def __str__(self) -> str:
        from ocfish.present.checks import crosscheck_text

        return crosscheck_text(self)

    def __repr__(self) -> str:
        return f"Crosscheck({self.direct.problem.name!r}, passed={self.passed})"
