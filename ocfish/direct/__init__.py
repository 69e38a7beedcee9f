"""The direct method: Radau collocation, solved by IPOPT."""

from ocfish.direct.solve import solve_direct

__all__ = ["solve_direct"]
