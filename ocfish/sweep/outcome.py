"""How a stage ends: with a measured solution and what it still lacks, or with a failure."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.measure import Measurement, measure
from ocfish.model import Model
from ocfish.results.solution import Solution
from ocfish.sweep.arcs import ArcStructure, arc_structure


class Stalled(Exception):
    """The sweeps cannot go on. The argument says why, as part of a sentence. It never leaves the package."""


class ConstraintsViolated(Stalled):
    """At the largest penalty, the constraints miss by `violation`, on the `pieces` that are marked."""

    def __init__(self, violation: float, pieces: Array) -> None:
        super().__init__("the constraints stayed violated")
        self.violation, self.pieces = violation, pieces


def assess(
    model: Model, solution: Solution, settled: Array | None = None
) -> tuple[Solution, Measurement, ArcStructure]:
    """The solution with its arcs, error estimate and certificate."""
    structure = arc_structure(model, solution, np.empty(0, dtype=int) if settled is None else settled)
    solution = replace(solution, structure=structure.arcs)
    measured = measure(model, solution)
    solution = replace(solution, error_estimate=measured.error, certificate=measured.certificate)
    return solution, measured, structure


def shortfall(solution: Solution) -> str:
    """Why an assessed solution does not count as solved, as part of a sentence; empty if it does."""
    assert solution.certificate is not None
    if failures := solution.certificate.failures:
        listed = ", ".join(f"{r.name} ({r.value:.1e} against {r.threshold:.1e})" for r in failures)
        return f"the certificate fails on {listed}"
    if not solution.error_estimate <= solution.tol:
        return f"the estimated error {solution.error_estimate:.1e} exceeds tol = {solution.tol:g}"
    return ""
