"""What the sequence of grids says about the error, and about going on."""

from __future__ import annotations

import numpy as np

from ocfish.results.solution import Solution

_FUTILE_GROWTH, _FUTILE_GRIDS = 20, 40
"""Refinement stops if so many times the pieces, or so many grids, have not halved the worst residual."""


class Progress:
    def __init__(self) -> None:
        self._levels: list[tuple[float, float]] = []
        self._distance, self._pieces, self._when = np.inf, np.inf, 0

    def doubt(self, objective: float, error: float, size: float) -> float:
        """Note a grid, and return a factor for its measured error, which is relative to `size`.

        The factor exceeds 1 where the objective has moved by more than the error measured on recent grids.
        """
        self._levels.append((objective, error))
        objectives, errors = np.array(self._levels[-4:]).T
        beyond = np.nan_to_num(np.abs(objective - objectives[:-1]) / size / errors[:-1]).max(initial=0)
        return 2 * float(beyond) if beyond > 1.2 else 1.0

    def futile(self, solution: Solution) -> bool:
        """Whether refinement has stopped bringing the solution nearer to its thresholds."""
        assert solution.certificate is not None
        ratios = [
            solution.error_estimate / solution.tol,
            *(r.value / r.threshold for r in solution.certificate),
        ]
        pieces, now = len(solution.curves.values), len(self._levels)
        if (distance := float(np.max(ratios))) < self._distance / 2:
            self._distance, self._pieces, self._when = distance, pieces, now
        # Switches that slide together gain a little on each grid, long before the residuals show it.
        values = solution.problem.sense * np.array([objective for objective, _ in self._levels[-6:]])
        if (
            len(values) == 6
            and (np.diff(values) > 0).all()
            and np.ptp(values) > solution.tol * abs(values[-1])
        ):
            self._when = now
        return pieces > _FUTILE_GROWTH * self._pieces or now > self._when + _FUTILE_GRIDS
