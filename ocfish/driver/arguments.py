"""The checks that `solve` and `feedback` both make before any work."""

from __future__ import annotations

from ocfish.errors import ModelError
from ocfish.model import Model
from ocfish.model.expressions import real

_LOOSEST = 0.1
"""Beyond this tolerance the checks could tell nothing apart."""


def check_optimisation(model: Model, tol: float, tightest: float, time_limit: float | None) -> None:
    """`tightest` is the least tolerance that rounding allows the method."""
    if not tightest <= real(tol, "tol") <= _LOOSEST:
        raise ModelError(f"tol must lie between {tightest:g} and {_LOOSEST:g}, not {tol:g}.")
    if time_limit is not None and real(time_limit, "time_limit", finite=False) <= 0:
        raise ModelError(f"time_limit must be a positive number of seconds, not {time_limit:g}.")
    if not len(model.controls):
        raise ModelError(f"Problem {model.name!r} has no control to choose. Declare one, or simulate it.")
    if model.graph.spec.objective is None:
        raise ModelError(f"Problem {model.name!r} has no objective. Call maximize() or minimize().")
