"""Models that were not written for ocfish's solvers, each with its best known objective.

They use the public interface alone, and give no guess, scale or mesh.
"""

from benchmarks.cases import age_structured, biomass, labs, pitfalls, toolbox, traps
from benchmarks.cases.case import Case

CASES: dict[str, Case] = (
    age_structured.CASES | biomass.CASES | labs.CASES | toolbox.CASES | traps.CASES | pitfalls.CASES
)

__all__ = ["CASES", "Case"]
