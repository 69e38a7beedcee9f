"""Turn an extremal into a measured solution, and say what it still lacks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.measure import Measurement, measure
from ocfish.model import Model
from ocfish.results.solution import Solution
from ocfish.sweep.arcs import Shape, shape_of


def judge(
    model: Model, solution: Solution, settled: Array | None = None
) -> tuple[Solution, Measurement, Shape]:
    """The solution with its arcs, error estimate and certificate."""
    shape = shape_of(model, solution, np.empty(0, dtype=int) if settled is None else settled)
    solution = replace(solution, structure=shape.arcs)
    measured = measure(model, solution)
    return replace(solution, error_estimate=measured.error, certificate=measured.certificate), measured, shape


def shortfall(solution: Solution) -> str:
    """Why a judged solution does not count as solved, as part of a sentence; empty if it does."""
    assert solution.certificate is not None
    if failures := solution.certificate.failures:
        listed = ", ".join(f"{r.name} ({r.value:.1e} against {r.threshold:.1e})" for r in failures)
        return f"the certificate fails on {listed}"
    if not solution.error_estimate <= solution.tol:
        return f"the estimated error {solution.error_estimate:.1e} exceeds tol = {solution.tol:g}"
    return ""
