"""The forward-backward sweep: an answer from Pontryagin's conditions, independent of the direct method."""

from ocfish.sweep.solve import coarse_solve, solve_sweep
from ocfish.sweep.textbook.solve import coarse_solve_textbook, solve_textbook

__all__ = ["coarse_solve", "coarse_solve_textbook", "solve_sweep", "solve_textbook"]
