"""What the solvers of a program start from, and what they return."""

from __future__ import annotations

from dataclasses import dataclass

from ocfish.arrays import Array

CONDENSED = "Solved_By_Condensing"
_SOLVED = (CONDENSED, "Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")


class Unsuited(Exception):
    """Condensing cannot go on, and says why. IPOPT then takes the program."""


@dataclass(frozen=True, eq=False)
class Point:
    """Unknowns with the multipliers of their bounds and of the constraints, scaled as IPOPT sees them."""

    w: Array
    on_bounds: Array
    on_rows: Array


@dataclass(frozen=True, eq=False)
class Outcome:
    point: Point
    objective: float
    status: str
    iterations: int
    residual: float
    """The last primal or dual infeasibility, whichever is larger."""

    @property
    def solved(self) -> bool:
        return self.status in _SOLVED
