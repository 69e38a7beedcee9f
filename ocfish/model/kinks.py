"""`fmin`, `fmax` and `fabs` of states and controls, and the smooth problem that relaxes them.

In the epigraph form, fmin(a, b) becomes a control w with w <= a and w <= b. That is exact where the optimum
presses w against those limits, and their multipliers then weigh the slopes of a and b into a generalised
gradient (Clarke, Optimization and Nonsmooth Analysis).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import casadi as ca

from ocfish.model.batch import Batch
from ocfish.model.expressions import Number, brief_formula, innermost_first, operations, rebuilt, used
from ocfish.model.graph import Graph, column
from ocfish.model.spec import UNBOUNDED, Declared, Range, Requirement
from ocfish.roles import Role

KINKS = frozenset((ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS))
_ZERO, _ENDLESS = Number("", 0.0), Number("", math.inf)
_BELOW, _ABOVE = Range("", Number("", -math.inf), _ZERO), Range("", _ZERO, _ENDLESS)


def kink_name(index: int) -> str:
    """Of the control that stands for a kink."""
    return f"(kink {index})"


class Kinks:
    """Those that act over time, innermost first. `at_end` holds the others, which are not relaxed."""

    def __init__(self, graph: Graph) -> None:
        self._graph, spec = graph, graph.spec
        self._unknowns = used(ca.vertcat(graph.x, graph.u, graph.d))
        self._relaxed: dict[tuple[int, ...], Graph] = {}
        # A limit on states alone would turn into one on a control, which means something else.
        mixed = {r.name for r, acts in zip(spec.constraints("path"), graph.mixed, strict=True) if acts}
        self._limits = [r for r in spec.requirements if r.kind == "integral" or r.name in mixed]
        running = spec.objective.running if spec.objective else ca.SX(0)
        self._acting = column([*spec.dynamics.values(), running, *(r.expr for r in self._limits)])
        self.nodes = self._find(self._acting)
        others = [r.expr for r in spec.requirements if r not in self._limits]
        self.at_end = self._find(column([graph.terminal, *others]))

    def _find(self, expressions: ca.SX) -> list[ca.SX]:
        found = innermost_first(expressions) if operations(expressions) & KINKS else ()
        return [node for node in found if node.op() in KINKS and used(node) & self._unknowns]

    def values(self) -> Batch:
        """Of the graph's inputs: each kink's `value`, and its `size`.

        That is the size of its sides or of their terms, since a difference may rest at 0.
        """
        z = ca.vertcat(self._graph.x, self._graph.u, self._graph.d)
        sides = [column(_sides(node)) for node in self.nodes]
        sizes = (ca.mmax(ca.vertcat(ca.fabs(a), ca.fabs(ca.jacobian(a, z)) @ ca.fabs(z))) for a in sides)
        expand = self._graph.expand
        return Batch(self._graph.inputs, {"value": expand(self.nodes), "size": expand(sizes)})

    def pressure(self) -> Batch:
        """Of the graph's inputs and the costates: dH/d(kink), positive if it presses the kink's way."""
        graph, nx = self._graph, self._graph.x.numel()
        moves, costate = ca.SX.sym("move", len(self.nodes)), ca.SX.sym("costate", nx)
        signs = [1 if node.op() == ca.OP_FMIN else -1 for node in self.nodes]
        moved = self._rebuilt(lambda i, node: node + signs[i] * moves[i])
        order = [list(graph.spec.dynamics).index(s.name) for s in graph.spec.states]
        H = graph.expand([ca.dot(costate, column(moved[i] for i in order)) + moved[nx]])
        slope = ca.substitute(ca.gradient(H, moves), moves, ca.SX.zeros(len(self.nodes)))
        return Batch([*graph.inputs, costate], {"pressure": slope})

    def relaxed(self, chosen: tuple[int, ...]) -> Graph:
        """With a control for each of these kinks. They come first, so their own limits hold them first."""
        if chosen in self._relaxed:
            return self._relaxed[chosen]
        spec, controls, limits = self._graph.spec, list[Declared](), list[Requirement]()

        def relax(i: int, node: ca.SX) -> ca.SX:
            if i not in chosen:
                return node
            name, side = kink_name(i), _BELOW if node.op() == ca.OP_FMIN else _ABOVE
            controls.append(Declared(name, w := ca.SX.sym(name), UNBOUNDED, "", ca.SX(0), role=Role.KINK))
            limits.extend(
                Requirement(f"{name} {k}", "path", w - a, (side,), role=Role.KINK, owner=name)
                for k, a in enumerate(_sides(node))
            )
            return w

        smooth, nx = self._rebuilt(relax), len(spec.states)
        changed = dict(zip(self._limits, smooth[nx + 1 :], strict=True))
        assert spec.objective is not None
        spec = replace(
            spec,
            controls=(*controls, *spec.controls),
            dynamics=dict(zip(spec.dynamics, smooth, strict=False)),
            objective=replace(spec.objective, running=smooth[nx]),
            requirements=(*limits, *(replace(r, expr=changed.get(r, r.expr)) for r in spec.requirements)),
        )
        return self._relaxed.setdefault(chosen, Graph(spec))

    def _rebuilt(self, change: Callable[[int, ca.SX], ca.SX]) -> list[ca.SX]:
        """The expressions that act over time, with `change(index, kink)` in place of each kink."""
        index = {node.element_hash(): i for i, node in enumerate(self.nodes)}

        def at_kinks(node: ca.SX, new: ca.SX, parts: list[ca.SX]) -> ca.SX:
            return change(index[node.element_hash()], new) if node.element_hash() in index else new

        return rebuilt(self._acting, at_kinks)


def advice(node: ca.SX) -> str:
    """Name a kink, and show how to write the model without it."""
    text = brief_formula(node)
    if node.op() == ca.OP_FABS:
        rewrite = (
            "If fabs(a) is a cost, write up + down in its place, with two controls that have lower=0 and "
            "path('split', up - down - a, equal=0). Otherwise round it off: sqrt(a**2 + s**2)"
        )
    else:
        word, side, sign = ("fmin", "upper", "-") if node.op() == ca.OP_FMIN else ("fmax", "lower", "+")
        rewrite = (
            f"To keep to one side of {word}(a, b), write a in its place and add "
            f"path('side', a - b, {side}=0). Or round it off: (a + b {sign} sqrt((a - b)**2 + s**2)) / 2"
        )
    return f"The model has a kink in {text}, which may be the cause. {rewrite}, with s about 1% of a's size."


def _sides(node: ca.SX) -> tuple[ca.SX, ca.SX]:
    return (node.dep(0), -node.dep(0)) if node.op() == ca.OP_FABS else (node.dep(0), node.dep(1))
