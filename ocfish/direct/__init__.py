"""The direct method: shooting for the starts, then Radau collocation solved by IPOPT."""

from ocfish.direct.explore import shoot
from ocfish.direct.solve import solve_coarsely, solve_direct, survey_arcs

__all__ = ["shoot", "solve_coarsely", "solve_direct", "survey_arcs"]
