"""Evaluate CasADi expressions on NumPy arrays, many points in one call."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.errors import NotConverged

_CHUNKS = (1, 32, 512)
"""The points in one call. A map is slow to make, and more so the longer it is, so these few serve all."""
_FEW_POINTS = 2
"""So few points need no map."""
_MOST_CALLS = 8
"""So many calls of a map cost less than making the next longer one."""
_HEAVY = 1500
"""With so many instructions a function is called point by point. A map is slow to make, and no faster."""


def call(function: ca.Function, inputs: Sequence[Array], stats: dict[str, Any] | None = None) -> list[Array]:
    """Call a function on flat arrays of its inputs' nonzeros, without converting through `DM`.

    A solver's statistics are added to `stats`. IPOPT's failure to converge shows there, and does not raise.
    """
    bound = Bound(function, [np.ascontiguousarray(a, dtype=float) for a in inputs])
    bound()
    if stats is not None:
        stats.update(bound.buffer.stats())
    return bound.outputs


def check_return(buffer: ca.FunctionBuffer, function: ca.Function) -> None:
    """Raise if the buffer's last evaluation failed: CasADi does not, and leaves the outputs unwritten."""
    if code := buffer.ret():
        raise NotConverged(f"CasADi could not evaluate the function {function.name()!r} (code {code}).")


class Bound:
    """A function, bound to the contiguous arrays that it reads and writes at every call."""

    def __init__(self, function: ca.Function, inputs: Sequence[Array]) -> None:
        self._function, self.inputs = function, inputs
        self.outputs = [np.empty(function.nnz_out(i)) for i in range(function.n_out())]
        self.buffer, self._run = function.buffer()
        for arrays, bind in ((inputs, self.buffer.set_arg), (self.outputs, self.buffer.set_res)):
            for i, a in enumerate(arrays):
                if a.size:
                    bind(i, a.data)

    def __call__(self) -> Array:
        """The first output's nonzeros, which the next call overwrites."""
        try:
            self._run()
        except SystemError as error:  # how CasADi passes on Ctrl-C from inside a long call
            raise error.__cause__ or error from None
        check_return(self.buffer, self._function)
        return self.outputs[0]


class Batch:
    """Named expressions of column symbols.

    A call takes one array per input, of shape (points, size), or (size,) if it is the same at every
    point. It returns an array of shape (points, size) per name; a matrix comes column by column.
    """

    def __init__(self, inputs: Sequence[ca.SX], outputs: Mapping[str, ca.SX]) -> None:
        self._in = _slices([s.numel() for s in inputs])
        self._out = dict(zip(outputs, _slices([e.numel() for e in outputs.values()]), strict=True))
        first, *others = outputs.values()
        stacked = dense(ca.veccat(first, *others) if others else first)
        self._function = ca.Function("batch", [ca.vertcat(*inputs)], [stacked])
        self._width, load = stacked.numel(), self._function.n_instructions() / _HEAVY
        self._few = math.inf if load > 1 else max(_FEW_POINTS, _CHUNKS[1] * load / (1 + load))
        """Up to so many points, a call for each costs less than a map and its padding."""
        self._idle: dict[int, Bound] = {}
        """By the number of points. A call takes its own out, so that two threads never share one."""

    def __call__(self, *inputs: Array) -> dict[str, Array]:
        n = max([len(a) for a in inputs if a.ndim == 2], default=1)
        single, short, long = _CHUNKS
        size = single if n <= self._few else short if n <= _MOST_CALLS * short else long
        padded = -(-n // size) * size
        rows, out = np.empty((padded, self._in[-1].stop)), np.empty((padded, self._width))
        for where, a in zip(self._in, inputs, strict=True):
            if a.size:
                rows[:n, where] = a
        rows[n:] = rows[n - 1 : n]  # the padding repeats the last point
        if out.size:
            run = self._idle.pop(size, None) or Bound(self._function.map(size), [np.empty_like(rows[:size])])
            for start in range(0, n, size):
                run.inputs[0][:] = rows[start : start + size]
                out[start : start + size] = run().reshape(size, -1)
            self._idle[size] = run
        return {name: out[:n, where] for name, where in self._out.items()}


def times(a: ca.SX, b: ca.SX) -> ca.SX:
    """a * b, without the search through CasADi's types that makes the operator seven times slower."""
    return ca.SX.binary(ca.OP_MUL, a, b)


def plus(a: ca.SX, b: ca.SX) -> ca.SX:
    """The same for a + b."""
    return ca.SX.binary(ca.OP_ADD, a, b)


def negated(a: ca.SX) -> ca.SX:
    """The same for -a."""
    return ca.SX.unary(ca.OP_NEG, a)


def dense(expr: ca.SX) -> ca.SX:
    return expr if expr.is_dense() else ca.densify(expr)


def _slices(sizes: Sequence[int]) -> list[slice]:
    return [slice(a, b) for a, b in pairwise(accumulate(sizes, initial=0))]
