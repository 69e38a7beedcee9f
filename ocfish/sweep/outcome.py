"""How the stages of either sweep end: with a measured solution and what it still lacks, or with a failure."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.measure import Measurement, measure
from ocfish.errors import LimitReached, NotConverged
from ocfish.model import Model
from ocfish.results.solution import Solution

_LARGEST_EXPONENT = 700
"""Its exponential is still a finite number."""


class Stalled(Exception):
    """The sweeps cannot go on. The argument says why, as part of a sentence. It never leaves the package."""


@contextmanager
def public_errors(
    method: str, attempt: Callable[[bool], Solution | None], advice: str = ""
) -> Iterator[None]:
    """Turn a failure inside into a public error that holds `attempt(certify)`."""
    with np.errstate(all="ignore"):  # a step into NaN is shortened
        try:
            yield
        except LimitReached as limit:
            raise LimitReached(str(limit), attempt(False), limit.limit) from None
        except Stalled as stop:
            raise NotConverged(
                f"{method} did not converge: {stop}. {advice}".strip(), attempt(True)
            ) from None


def growth(model: Model, t: Array) -> Array:
    """The factor from present to current value."""
    return np.exp(np.minimum(model.discount * t, _LARGEST_EXPONENT))


def certified(model: Model, solution: Solution) -> tuple[Solution, Measurement]:
    """The solution with its error estimate and certificate."""
    measured = measure(model, solution)
    return replace(solution, error_estimate=measured.error, certificate=measured.certificate), measured


def shortfall(solution: Solution) -> str:
    """Why a certified solution does not count as solved, as part of a sentence; empty if it does."""
    assert solution.certificate is not None
    if failures := solution.certificate.failures:
        listed = ", ".join(f"{r.name} ({r.value:.1e} against {r.threshold:.1e})" for r in failures)
        return f"the certificate fails on {listed}"
    if not solution.error_estimate <= solution.tol:
        return f"the estimated error {solution.error_estimate:.1e} exceeds tol = {solution.tol:g}"
    return ""


def verdict(solution: Solution) -> str:
    """The outcome of the certificate's stage in the trace."""
    return f"error {solution.error_estimate:.1e}; {shortfall(solution) or 'passed'}"


def distance(solution: Solution) -> float:
    """The largest of the residuals and the estimated error, each over what is allowed."""
    ratios = [r.value / r.threshold for r in solution.certificate or ()]
    worst = np.max([solution.error_estimate / solution.tol, *ratios])
    return np.inf if np.isnan(worst) else float(worst)
