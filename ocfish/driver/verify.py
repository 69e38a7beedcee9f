"""Certify a solution against the problem as the user wrote it."""

from __future__ import annotations

from dataclasses import replace

from ocfish.conditions.certificate import aligned, certify_smooth
from ocfish.errors import ModelError
from ocfish.model import Model, Problem, freeze
from ocfish.model.expressions import real
from ocfish.reductions.chain import Chain
from ocfish.results.records import Certificate
from ocfish.results.solution import Solution


def verify(problem: Problem, solution: Solution, tol: float | None = None) -> Certificate:
    """Measure Pontryagin's conditions and the second variation, from the model and the solution alone.

    A pass shows that the necessary conditions hold; it does not show that no other local optimum is better.

    Parameters
    ----------
    problem
        The model to hold the solution against. It needs the same states and controls.
    solution
        From any method, or loaded from a file.
    tol
        Sets the thresholds. By default it is the tolerance that the solution claims.
    """
    model = freeze(problem)
    claimed = aligned(model, solution)
    if tol is not None:
        if not 0 < real(tol, "tol") < 1:
            raise ModelError(f"tol must lie between 0 and 1, not {tol:g}.")
        claimed = replace(claimed, tol=tol)
    certificate = certify(model, claimed)
    if solution.duals is None:
        note = "The solution has no costates or multipliers, so they were taken as zero."
        return replace(certificate, notes=(*certificate.notes, note))
    return certificate


def certify(model: Model, solution: Solution) -> Certificate:
    """Every check, on the model as it was reduced for this solution, and a replay on the model itself."""
    chain = Chain.of(model, solution)
    reduced = chain.forward(solution)
    return chain.replayed(certify_smooth(chain.model, reduced), reduced, solution)
