"""The features of a model that the textbook sweep lacks."""

from __future__ import annotations

from ocfish.errors import Unsupported
from ocfish.results.records import Condition
from ocfish.results.solution import Solution


def refuse_binding_bounds(solution: Solution) -> None:
    """The passes ignore the bounds of the states, so a settled answer that breaks one shows that it binds."""
    assert solution.certificate is not None
    if Condition.PATH_CONSTRAINTS in (r.name for r in solution.certificate.failures):
        raise lacking("a bound on a state that binds")


def lacking(feature: str) -> Unsupported:
    return Unsupported(f"The textbook sweep cannot handle {feature}. Use method='sweep'.", feature)
