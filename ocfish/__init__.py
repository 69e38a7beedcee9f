"""Optimal harvesting, solved by two independent methods and checked against Pontryagin's conditions."""

from ocfish.errors import Infeasible, ModelError, NotConverged, OcfishError
from ocfish.model import Problem
from ocfish.results.records import Arc, Certificate
from ocfish.results.solution import Solution

__version__ = "0.1.0"

__all__ = [
    "Arc",
    "Certificate",
    "Infeasible",
    "ModelError",
    "NotConverged",
    "OcfishError",
    "Problem",
    "Solution",
]
