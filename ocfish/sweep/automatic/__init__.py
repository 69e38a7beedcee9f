"""The textbook sweep with a step and a grid that it chooses itself: `relaxation="auto"`."""

from ocfish.sweep.automatic.solve import coarse_solve_automatic, solve_automatic

__all__ = ["coarse_solve_automatic", "solve_automatic"]
