"""A branch that is a kink in disguise becomes fmin or fmax, which can then be relaxed.

If a - b = s g with a constant s, then if_else(g > 0, a, b) is fmax(a, b) for s > 0 and fmin(a, b) for s < 0.
That identity is tested at random points, with every operation but the four of arithmetic taken as a variable
of its own. Rational functions that agree at random points agree everywhere.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.model import Batch, Graph, Model
from ocfish.model.expressions import nodes, operations, rebuilt, used
from ocfish.model.graph import column
from ocfish.reductions.reduction import Reduction

_ARITHMETIC = (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV, ca.OP_NEG, ca.OP_TWICE, ca.OP_SQ, ca.OP_INV)
_POINTS = 64
"""At which the identity is tested."""
_DECADES = 6
"""The points span so many decades each way, so that a term shows whatever its units."""
_ROUNDING = 1e-11
"""The identity may fail by this share of the size of its terms."""


class _Branch(NamedTuple):
    """if_else(high > low, a, b)."""

    node: ca.SX
    a: ca.SX
    b: ca.SX
    high: ca.SX
    low: ca.SX


class BranchesAsKinks(Reduction):
    @classmethod
    def of(cls, model: Model) -> BranchesAsKinks | None:
        found = model.graph.cached(_Branches)
        if not found.branches or not any(signs := found.signs(model.p)):
            return None
        return cls(model, model.changed(found.rewritten(signs)))


class _Branches:
    """Those that test a state or a control, and for which the identity holds whatever the parameters."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._rewritten = graph, dict[tuple[int, ...], Graph]()
        spec, unknowns = graph.spec, used(graph.variables)
        running = spec.objective.running if spec.objective else ca.SX(0)
        acting = column([*spec.dynamics.values(), running, *(r.expr for r in spec.requirements)])
        candidates = map(_branch, nodes(acting)) if ca.OP_IF_ELSE_ZERO in operations(acting) else ()
        tests = [branch for branch in candidates if branch and used(branch.high - branch.low) & unknowns]
        self.branches = [branch for branch in tests if _is_proportional(branch, graph)]
        slopes = graph.expand((each.a - each.b) / (each.high - each.low) for each in self.branches)
        self._slopes = (
            Batch([ca.vertcat(graph.t, graph.variables, graph.k), graph.p], {"slopes": slopes})
            if self.branches
            else None
        )

    def signs(self, p: Array) -> tuple[int, ...]:
        """Of each constant s under these parameters, or 0 if no point shows it."""
        assert self._slopes is not None
        points = _points(1 + self._graph.variables.numel() + self._graph.k.numel(), seed=0)
        signs = np.nan_to_num(np.sign(self._slopes(points, p)["slopes"]))
        return tuple(np.sign(signs.sum(axis=0)).astype(int).tolist())

    def rewritten(self, signs: tuple[int, ...]) -> Graph:
        if signs not in self._rewritten:
            sign_of = {
                each.node.element_hash(): sign for each, sign in zip(self.branches, signs, strict=True)
            }
            done: dict[int, ca.SX] = {}  # so that a branch which several expressions share is one kink

            def as_kink(node: ca.SX, new: ca.SX, parts: list[ca.SX]) -> ca.SX:
                if not (sign := sign_of.get(key := node.element_hash())) or not (now := _branch(new)):
                    return new
                return done.setdefault(key, (ca.fmax if sign > 0 else ca.fmin)(now.a, now.b))

            spec = self._graph.spec.mapped(lambda expr: rebuilt(expr, as_kink)[0], lambda expr: expr)
            self._rewritten[signs] = Graph(spec)
        return self._rewritten[signs]


def _branch(node: ca.SX) -> _Branch | None:
    """CasADi writes if_else(c, a, b) as the sum of a if c and b if not c, and leaves out a part that is 0."""
    first, other = node, ca.SX(0)
    if node.op() == ca.OP_ADD:
        first, second = node.dep(0), node.dep(1)
        if first.op() != ca.OP_IF_ELSE_ZERO or second.op() != ca.OP_IF_ELSE_ZERO:
            return None
        if second.dep(0).op() != ca.OP_NOT or not ca.is_equal(second.dep(0).dep(0), first.dep(0)):
            return None
        other = second.dep(1)
    if first.op() != ca.OP_IF_ELSE_ZERO:
        return None
    test, a, b = first.dep(0), first.dep(1), other
    if test.op() == ca.OP_NOT:
        test, a, b = test.dep(0), b, a
    return _Branch(node, a, b, test.dep(1), test.dep(0)) if test.op() in (ca.OP_LT, ca.OP_LE) else None


@np.errstate(all="ignore")
def _is_proportional(branch: _Branch, graph: Graph) -> bool:
    """Whether (a - b) / (high - low) is the same at pairs of points that share only their parameters."""
    fixed = used(graph.p)

    def opaque(node: ca.SX, new: ca.SX, parts: list[ca.SX]) -> ca.SX:
        if node.op() in _ARITHMETIC:
            return new
        symbol = ca.SX.sym("opaque")
        if used(node) <= fixed:
            fixed.add(symbol.element_hash())
        return symbol

    sides = column(rebuilt(ca.cse(column(branch[1:])), opaque))
    symbols = ca.symvar(sides)
    is_fixed = [symbol.element_hash() in fixed for symbol in symbols]
    one, two = _points(len(symbols), seed=0), _points(len(symbols), seed=1)
    at = Batch([column(symbols)], {"sides": sides})
    values = np.array([at(one)["sides"], at(np.where(is_fixed, one, two))["sides"]])
    leads, sizes = (
        values[..., 0::2] - values[..., 1::2],
        np.abs(values[..., 0::2]) + np.abs(values[..., 1::2]),
    )
    miss = leads[0, :, 0] * leads[1, :, 1] - leads[1, :, 0] * leads[0, :, 1]
    size = sizes[0, :, 0] * sizes[1, :, 1] + sizes[1, :, 0] * sizes[0, :, 1]
    return bool((np.abs(miss) <= _ROUNDING * size).all())


def _points(count: int, seed: int) -> Array:
    return 10 ** np.random.default_rng(seed).uniform(-_DECADES, _DECADES, (_POINTS, count))
