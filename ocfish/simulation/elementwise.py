"""Call a user's feedback rule for all replicates at once, where that provably gives each its own answer.

A plain array would not do: `np.mean(state["N"])` or `np.any(x < limit)` would mix the replicates, and raise
no error. A `Batched` number allows only what acts on each replicate alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ocfish.arrays import Array
from ocfish.names import place

_SAME = 1e-9
"""NumPy's functions on arrays may round otherwise than Python's on numbers, but by far less than this."""


class _NotElementwise(BaseException):
    """Not an `Exception`, so that a rule with a broad `except` does not take it for a fault of its own."""


class Batched(NDArrayOperatorsMixin):
    """One number for each replicate."""

    def __init__(self, values: Array) -> None:
        # Two NumPy booleans add up to True, but two of Python's to 2.
        self.values = values.astype(int) if values.dtype == bool else values

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Batched:
        if method != "__call__" or ufunc.signature or ufunc.nout > 1 or ufunc is np.invert or options:
            raise _NotElementwise
        return Batched(ufunc(*map(_values, inputs)))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Batched:
        if len(arguments) != 3 or options:
            raise _NotElementwise
        if function is np.interp and not any(isinstance(table, Batched) for table in arguments[1:]):
            return Batched(np.interp(self.values, *arguments[1:]))
        if function not in (np.where, np.clip):
            raise _NotElementwise
        return Batched(function(*map(_values, arguments)))

    def __bool__(self) -> NoReturn:
        raise _NotElementwise

    __float__ = __int__ = __index__ = __bool__


def _values(operand: Any) -> Any:
    if isinstance(operand, Batched):
        return operand.values
    if operand is None or isinstance(operand, Real | np.bool_):
        return operand
    raise _NotElementwise


class _States(dict[str, Batched]):
    def __missing__(self, name: str) -> Any:
        return np.array(list(self.values()), dtype=object)[place(name, list(self), "state")]


class Together:
    """`function(t, state)` for rows of states. Gives None from the first call that it cannot answer."""

    def __init__(self, function: Callable[..., Any], names: Sequence[str], alone: Callable[..., Any]) -> None:
        self._function, self._names, self._alone, self._possible = function, names, alone, True

    def __call__(self, t: float, x: Array, late: Array) -> Array | None:
        if not self._possible:
            return None
        try:
            found = self._function(t, _States(zip(self._names, map(Batched, x.T), strict=True)))
            values = np.broadcast_to(np.asarray(_values(found), dtype=float), len(x))
            # A rule that draws random numbers of its own must be called for each replicate.
            self._possible = math.isclose(values[0], self._alone(t, x[0], late[0]), rel_tol=_SAME)
        except (_NotElementwise, Exception):  # a true fault comes up again in the single calls
            self._possible = False
        return values if self._possible else None
