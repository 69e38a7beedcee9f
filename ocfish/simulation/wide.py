"""A `Batch` that runs each operation over all replicates in NumPy, where they are enough for that to pay."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.errors import Unsupported
from ocfish.model import Batch
from ocfish.model.tape import Broadcast

_MANY = 500
"""With fewer replicates, the cost of calling NumPy for each operation outweighs its speed."""


class Wide(Batch):
    """The two ways agree up to rounding."""

    def __init__(self, inputs: Sequence[ca.SX], outputs: Mapping[str, ca.SX]) -> None:
        super().__init__(inputs, outputs)
        self._symbols, self._expressions = ca.vertcat(*inputs), ca.veccat(*outputs.values())

    def __call__(self, *inputs: Array) -> dict[str, Array]:
        count = max((len(a) for a in inputs if a.ndim == 2), default=1)
        if count < _MANY or self._broadcast is None:
            return super().__call__(*inputs)
        values = [entry for a in inputs for entry in (a.T if a.ndim == 2 and len(a) > 1 else a.ravel())]
        found = np.empty((self._width, count))
        with np.errstate(all="ignore"):
            for row, value in zip(found, self._broadcast(values), strict=True):
                row[:] = value
        return {name: found[where].T for name, where in self._out.items()}

    @cached_property
    def _broadcast(self) -> Broadcast | None:
        try:
            return Broadcast(self._symbols, self._expressions)
        except Unsupported:  # the model calls an interpolant, say
            return None
