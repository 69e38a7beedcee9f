"""What a paper says, beside what is computed.

Expected values are written as text, separated by ", ". A number stands for all that rounds to its digits,
and a word for itself. A reference from a formula is a sequence of floats instead.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ocfish import Crosscheck
    from ocfish.symbolic.check import Comparison

Values = Sequence[float | str]


@dataclass(frozen=True)
class Claim:
    subject: str
    printed: str
    computed: Values
    reference: Values
    """Found apart from the routine that gives `computed`."""
    verdict: str
    """"reproduced", "corrected", "not reproducible" or "cross-checked"."""
    reason: str
    holds: bool
    """The computed values are at their reference and, if reproduced, at the printed values too."""


@dataclass(frozen=True)
class Panel:
    """Curves by label, each a pair of arrays."""

    title: str
    x: str
    y: str
    curves: Mapping[str, tuple[Any, Any]]
    style: str = "line"
    """Or "steps", or "log" for marked points on logarithmic axes."""


@dataclass(frozen=True)
class Paper:
    citation: str
    claims: Sequence[Claim]
    panels: Sequence[Panel]
    figures: Mapping[str, Callable[[], Figure]] = field(default_factory=dict)
    """Further figures by name, drawn only on demand."""


def reproduced(
    subject: str, printed: str, computed: Values, reference: str | Values, slack: float = 0, rel: float = 1e-6
) -> Claim:
    """`slack` is the relative error allowed to the printed values, and `rel` that to the computed ones."""
    holds = _agree(computed, reference, rel) and _agree(computed, printed, slack)
    reason = f"The printed values hold to {100 * slack:g}%." if slack else ""
    return Claim(subject, printed, computed, _split(reference), "reproduced", reason, holds)


def corrected(
    subject: str, printed: str, computed: Values, reference: str | Values, reason: str, rel: float = 1e-6
) -> Claim:
    holds = _agree(computed, reference, rel) and not _agree(computed, printed, 0)
    return Claim(subject, printed, computed, _split(reference), "corrected", reason, holds)


def not_reproducible(
    subject: str, printed: str, computed: Values, reference: str | Values, missing: str, rel: float = 1e-6
) -> Claim:
    """`computed` rests on assumed values in place of what is `missing`."""
    holds = _agree(computed, reference, rel)
    return Claim(subject, printed, computed, _split(reference), "not reproducible", missing, holds)


def crosschecked(check: Crosscheck, reference: str) -> Claim:
    """All three methods are verified and agree, with each objective within its `tol` of the reference."""
    solutions = [solution for solution, _ in check.witnesses.values()]
    holds = check.passed and check.textbook is not None
    holds = holds and all(_near(s.objective, reference, s.tol) for s in solutions)
    subject = f"{check.direct.problem.name}: objective by the direct method, the sweep and the textbook sweep"
    reason = "All three are verified, and their policies, costates and switching functions agree."
    return Claim(subject, "", [s.objective for s in solutions], [reference], "cross-checked", reason, holds)


def checked(subject: str, comparison: Comparison, wrong: bool = False) -> Claim:
    """Printed formulas against the derived ones. All are expected to be right, or else all `wrong`."""
    verdicts = [finding.verdict for finding in comparison.findings]
    expected = ["wrong" if wrong else "right"] * len(verdicts)
    reason = " ".join(comparison.findings[0].explanation.split())
    verdict = "corrected" if wrong else "reproduced"
    return Claim(subject, "formulas", verdicts, expected, verdict, reason, verdicts == expected)


def stability(equilibrium: Any) -> str:
    return "stable" if equilibrium.stable else "unstable"


def interior(equilibria: Sequence[Any]) -> list[Any]:
    """Those at which every state is positive."""
    return [e for e in equilibria if min(e.state.values()) > 1e-9]


def _split(expected: str | Values) -> Values:
    return expected.split(", ") if isinstance(expected, str) else expected


def _agree(computed: Values, expected: str | Values, rel: float) -> bool:
    wanted = _split(expected)
    return len(computed) == len(wanted) and all(map(_near, computed, wanted, [rel] * len(wanted)))


def _near(value: float | str, wanted: float | str, rel: float) -> bool:
    if isinstance(value, str):
        return value == wanted
    try:
        digits = 0.5 * 10.0 ** int(Decimal(wanted).as_tuple().exponent) if isinstance(wanted, str) else 0
    except InvalidOperation:
        return False
    return bool(abs(value - float(wanted)) <= digits + rel * abs(float(wanted)))
