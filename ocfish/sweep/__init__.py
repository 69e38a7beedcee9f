"""The forward-backward sweep: an answer from Pontryagin's conditions, independent of the direct method."""

from ocfish.sweep.automatic import coarse_solve_automatic, solve_automatic
from ocfish.sweep.solve import coarse_solve, solve_sweep
from ocfish.sweep.textbook import solve_textbook

__all__ = ["coarse_solve", "coarse_solve_automatic", "solve_automatic", "solve_sweep", "solve_textbook"]
