"""When refining a mesh has stopped helping."""

from __future__ import annotations

import math


class Progress:
    """The least residual over a sequence of meshes, and what has been spent since it last fell."""

    def __init__(self) -> None:
        self.idle = 0
        """The number of meshes since the last one that made progress."""
        self._least = math.inf
        self._size = self._size_at_least = 0

    def record(self, residual: float, size: int, share: float = 0.5, excused: bool = False) -> bool:
        """Whether a mesh of this size made progress, by leaving less than `share` of the least residual.

        An `excused` mesh does not count as idle.
        """
        progressed = residual < share * self._least
        self._size, self._size_at_least = size, self._size_at_least or size
        if progressed:
            self._least, self._size_at_least, self.idle = residual, size, 0
        elif not excused:
            self.idle += 1
        return progressed

    def stalled(self, patience: int, growth: float) -> bool:
        """Whether `patience` meshes were idle, or the mesh grew by more than `growth` without progress."""
        return self.idle >= patience or self._size > growth * self._size_at_least
