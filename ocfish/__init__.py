"""Optimal harvesting, solved by two independent methods and checked against Pontryagin's conditions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ocfish.errors import Infeasible, ModelError, NotConverged, OcfishError
from ocfish.model import Problem
from ocfish.results.records import Arc, Certificate
from ocfish.results.solution import Solution

# `verify` also names a subpackage, so the function must be bound after that has been imported.
from ocfish.verify.certificate import verify

if TYPE_CHECKING:
    from ocfish.driver.multistart import multistart
    from ocfish.driver.solve import solve
    from ocfish.driver.turnpike import turnpike
    from ocfish.results.crosscheck import Crosscheck
    from ocfish.results.storage import load
    from ocfish.verify.crosscheck import crosscheck

__version__ = "0.1.0"

__all__ = [
    "Arc",
    "Certificate",
    "Crosscheck",
    "Infeasible",
    "ModelError",
    "NotConverged",
    "OcfishError",
    "Problem",
    "Solution",
    "crosscheck",
    "load",
    "multistart",
    "solve",
    "turnpike",
    "verify",
]

_ON_DEMAND = {
    "Crosscheck": "results.crosscheck",
    "crosscheck": "verify.crosscheck",
    "load": "results.storage",
    "multistart": "driver.multistart",
    "solve": "driver.solve",
    "turnpike": "driver.turnpike",
}


def __getattr__(name: str) -> Any:
    """Import each part when it is first used, which keeps `import ocfish` quick."""
    if name == "problems":
        return import_module("ocfish.problems")
    if name not in _ON_DEMAND:
        raise AttributeError(f"module 'ocfish' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"ocfish.{_ON_DEMAND[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
