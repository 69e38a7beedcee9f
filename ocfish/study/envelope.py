"""Collect the terms of d(objective)/d(parameters), and the reasons why some have no value."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.sample import Sample
from ocfish.model import Batch
from ocfish.model.expressions import NONSMOOTH, Number, nodes, operations, used
from ocfish.model.graph import column

_TESTS = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_SIGN, ca.OP_COPYSIGN)
_JUMPS = (*_TESTS, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER)


class Envelope:
    """`total` has one entry per parameter. `missing` holds the reason for each that must not be trusted."""

    def __init__(self, sample: Sample) -> None:
        self.graph, self.p = sample.model.graph, sample.model.p
        self.names = list(self.graph.spec.parameters)
        self.total = np.zeros(len(self.p))
        self.missing: dict[str, str] = {}
        self._size = sample.scales.objective

    def among(self, expr: ca.SX | float) -> list[int]:
        """The parameters that an expression involves."""
        symbols = used(ca.SX(expr))
        return [i for i, s in enumerate(self.graph.spec.parameters.values()) if s.element_hash() in symbols]

    def refuse(self, indices: Iterable[int], reason: str) -> None:
        for i in indices:
            self.missing.setdefault(self.names[i], reason)

    def sides(self, i: int, share: float) -> tuple[Array, Array, float]:
        """The parameters with one of them a little lower and a little higher, and by how much."""
        step = share * (abs(self.p[i]) or 1)
        move = step * (np.arange(len(self.p)) == i)
        return self.p - move, self.p + move, step

    def add(
        self,
        expr: ca.SX,
        symbols: Sequence[ca.SX],
        data: Sequence[Array],
        weights: Array,
        nudge: float = 1e-10,
    ) -> None:
        """Add the derivative of the weighted sum of `expr` over points at which `symbols` are `data`.

        A kink or jump is looked for within the share `nudge` of each parameter.
        """
        involved, kept = self.among(expr), weights != 0
        if not involved or not kept.any():
            return
        batch = Batch([*symbols, self.graph.p], {"value": expr, "slope": ca.gradient(expr, self.graph.p)})
        data, weights = [a[kept] if a.ndim == 2 else a for a in data], weights[kept]

        def at(p: Array, name: str, i: int = 0) -> Array:
            return batch(*data, p)[name][:, i]

        slopes, branches = batch(*data, self.p)["slope"], operations(expr) & NONSMOOTH
        for i in involved:
            slope = slopes[:, i]
            if not (finite := np.isfinite(slope)).all():
                # The chain rule gives 0 * inf for E**a at E = 0, although the value is smooth in a.
                low, high, step = self.sides(i, 1e-5)
                slope = np.where(finite, slope, (at(high, "value") - at(low, "value")) / (2 * step))
            self.total[i] += weights @ slope
            if branches:
                low, high, step = self.sides(i, nudge)
                bend = np.nan_to_num(at(high, "slope", i) - at(low, "slope", i), posinf=0, neginf=0)
                leap = at(high, "value") - at(low, "value") - 2 * step * slope
                bends = (
                    abs(weights @ bend)
                    > 1e-5 * np.abs(weights * slope).sum() + 1e-8 * self._size * nudge / step
                )
                if bends or abs(weights @ leap) > 1e-8 * self._size:
                    self.refuse([i], "the model jumps or has a kink at exactly this value")

    def add_numbers(self, priced: Iterable[tuple[Number, float]]) -> None:
        """Add each number's derivative times its price, which is d(objective)/d(number)."""
        terms = [float(price) * number.value for number, price in priced if number.names and price]
        self.add(ca.sum1(column(terms)), [], [], np.ones(1))


def jumps_in(expr: ca.SX, symbols: ca.SX) -> ca.SX:
    """The parts of `expr` that can jump as `symbols` change."""
    moving = used(symbols)
    found = nodes(expr) if operations(expr).intersection(_JUMPS) else ()
    return column(node for node in found if node.op() in _JUMPS and used(node) & moving)
