"""Evaluate CasADi expressions on NumPy arrays, many points in one call."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.errors import NotConverged

_CHUNK = 4096
"""The most points in one call, which bounds the memory of a map."""
_HEAVY = 1500
"""With so many instructions a function is called point by point. A map is slow to make, and no faster."""


def call(function: ca.Function, inputs: Sequence[Array], stats: dict[str, Any] | None = None) -> list[Array]:
    """Call a function on flat arrays of its inputs' nonzeros, without converting through `DM`.

    A solver's statistics are added to `stats`. IPOPT's failure to converge shows there, and does not raise.
    """
    buffer, run = function.buffer()
    held = [np.ascontiguousarray(a, dtype=float) for a in inputs]
    results = [np.empty(function.nnz_out(i)) for i in range(function.n_out())]
    for i, a in enumerate(held):
        if a.size:
            buffer.set_arg(i, a.data)
    for i, a in enumerate(results):
        if a.size:
            buffer.set_res(i, a.data)
    try:
        run()
    except SystemError as error:  # how CasADi passes on Ctrl-C from inside a long call
        raise error.__cause__ or error from None
    check_return(buffer, function)
    if stats is not None:
        stats.update(buffer.stats())
    return results


def check_return(buffer: ca.FunctionBuffer, function: ca.Function) -> None:
    """Raise if the buffer's last evaluation failed: CasADi does not, and leaves the outputs unwritten."""
    if code := buffer.ret():
        raise NotConverged(f"CasADi could not evaluate the function {function.name()!r} (code {code}).")


class Batch:
    """Named expressions of column symbols.

    A call takes one array per input, of shape (points, size), or (size,) if it is the same at every
    point. It returns an array of shape (points, size) per name; a matrix comes column by column.
    """

    def __init__(self, inputs: Sequence[ca.SX], outputs: Mapping[str, ca.SX]) -> None:
        self._in = _slices([s.numel() for s in inputs])
        self._out = dict(zip(outputs, _slices([e.numel() for e in outputs.values()]), strict=True))
        stacked = dense(ca.veccat(*outputs.values()))
        self._function = ca.Function("batch", [ca.vertcat(*inputs)], [stacked])
        self._width = stacked.numel()
        self._chunk = 1 if self._function.n_instructions() > _HEAVY else _CHUNK
        self._maps = {1: self._function}

    def __call__(self, *inputs: Array) -> dict[str, Array]:
        n = max((len(a) for a in inputs if a.ndim == 2), default=1)
        # A few sizes of map serve every number of points; the padding repeats the last one.
        size = min(self._chunk, 1 << max(n - 1, 0).bit_length())
        rows = np.empty((-(-n // size) * size, self._in[-1].stop))
        for where, a in zip(self._in, inputs, strict=True):
            rows[:n, where] = a
        rows[n:] = rows[n - 1 : n]
        out = np.empty((len(rows), self._width))
        if out.size:
            if size not in self._maps:
                self._maps[size] = self._function.map(size)
            buffer, run = self._maps[size].buffer()
            for start in range(0, n, size):
                if rows.size:
                    buffer.set_arg(0, rows[start : start + size].data)
                buffer.set_res(0, out[start : start + size].data)
                run()
                check_return(buffer, self._function)
        return {name: out[:n, where] for name, where in self._out.items()}


def dense(expr: ca.SX) -> ca.SX:
    return expr if expr.is_dense() else ca.densify(expr)


def _slices(sizes: Sequence[int]) -> list[slice]:
    return [slice(a, b) for a, b in pairwise(accumulate(sizes, initial=0))]
