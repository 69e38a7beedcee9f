"""`fmin`, `fmax` and `fabs` of states and controls, and the smooth problem that relaxes them.

In the epigraph form, fmin(a, b) becomes a control w with w <= a and w <= b. That is exact where the optimum
presses w against those limits, and their multipliers then weigh the slopes of a and b into a generalised
gradient (Clarke, Optimization and Nonsmooth Analysis).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.assemble import reassembled
from ocfish.conditions.guards import NOT_ZERO
from ocfish.conditions.hamiltonian import Path
from ocfish.conditions.sample import VISIBLE, Sample
from ocfish.model import Model
from ocfish.model.batch import Batch
from ocfish.model.expressions import brief_formula, nodes, operations, rebuilt, used
from ocfish.model.graph import Graph, column
from ocfish.model.jumps import KINKS
from ocfish.model.spec import UNBOUNDED, Declared, Range, Requirement
from ocfish.reductions.reduction import Reduction, keeping, restricted, with_values
from ocfish.results.curves import Curves
from ocfish.results.records import Certificate, Condition, Residual
from ocfish.results.solution import Solution
from ocfish.roles import Role

_NOTE = "At the kinks of fmin, fmax and fabs, the conditions hold with a generalised gradient."
_MOST_NAMED = 2
"""Kinks in one message."""
_BELOW = Range.between(-math.inf, 0)
_ABOVE = Range.between(0, math.inf)


@dataclass(frozen=True, eq=False)
class RelaxedKinks(Reduction):
    """The controls that stand for the kinks come first among the controls, in the order of `chosen`."""

    chosen: tuple[int, ...]
    """Places among `Kinks.nodes`."""

    @classmethod
    def of(cls, model: Model, chosen: tuple[int, ...]) -> RelaxedKinks | None:
        return (
            cls(model, model.changed(model.graph.cached(Kinks).relaxed(chosen)), chosen) if chosen else None
        )

    def forward(self, solution: Solution) -> Solution:
        """Unless the added controls were kept with the solution, they take the values of their kinks."""
        found = super().forward(solution)
        if relaxed_in(self.original, found) == self.chosen:
            return found
        return with_values(found, self._columns, self._exact(found)[0])

    def back(self, solution: Solution) -> Solution:
        """The relaxed model allows every policy of the original, so its evidence holds. Its rivals may
        not."""
        found = keeping(restricted(solution, self.original), solution)
        evidence = found.evidence and f"{found.evidence}, with the kinks written as constraints"
        return replace(found, evidence=evidence, rivals=())

    def checked(self, certificate: Certificate, reduced: Solution, replay: Sample) -> Certificate:
        """With how far the added controls are from their kinks."""
        tight = Residual(Condition.KINKS.value, float(self._gaps(reduced).max()), replay.second_order_tol)
        return Certificate((*certificate.residuals, tight), (*certificate.notes, _NOTE))

    @np.errstate(all="ignore")
    def _gaps(self, solution: Solution) -> Array:
        """On each interval, the added controls' mean distance from their kinks, relative to their sizes."""
        (exact, sizes), curves = self._exact(solution), solution.curves
        gaps = (np.abs(curves.values[:, :, self._columns] - exact).mean(axis=1) / (sizes + NOT_ZERO)).max(
            axis=1
        )
        gaps *= np.minimum(1, np.exp(-self.model.discount * curves.edges[1:]) / VISIBLE)
        if self.model.discrete:
            gaps[-1] = 0  # no control acts at the last step
        return gaps

    @np.errstate(all="ignore")
    def tightened(self, solution: Solution) -> Solution:
        """With the added controls put on their kinks where nothing pressed them there, as near the end.

        Their multipliers are zero there, so the same multipliers should still fit. The result has no
        certificate if it has changed, since that has yet to be checked.
        """
        model, columns = self.model, self._columns
        loose = self._gaps(solution) > (solution.tol if model.discrete else np.sqrt(solution.tol))
        if not loose.any():
            return solution
        nx, nu = len(model.states), len(model.controls)
        values = solution.curves.values[:, :, : nx + nu].copy()
        if model.discrete:
            self._step_again(values[:, 0], int(loose.argmax()))
        else:
            values[:, :, columns] = np.where(
                loose[:, None, None], self._exact(solution)[0], values[:, :, columns]
            )
        return replace(reassembled(model, with_values(solution, slice(nx + nu), values)), certificate=None)

    @property
    def _columns(self) -> list[int]:
        return [len(self.model.states) + i for i in range(len(self.chosen))]

    def _exact(self, solution: Solution) -> tuple[Array, Array]:
        """The true values of the kinks at the stored points, and their sizes."""
        model, own = self.original, restricted(solution, self.original).curves
        intervals, points, _ = own.values.shape
        blank = Curves(own.edges, np.zeros((intervals, points, len(model.states) + len(model.paths))))
        path = Path(model, own, blank, np.zeros(len(model.integrals)), solution.final_time)
        inputs = path.inputs(own.times.ravel(), np.repeat(np.arange(intervals), points))
        at = model.graph.cached(Kinks).values(*inputs.primal)
        sizes = np.nan_to_num(at["size"][:, self.chosen], posinf=0).max(axis=0)
        return at["value"][:, self.chosen].reshape(intervals, points, -1), sizes

    def _step_again(self, z: Array, first: int) -> None:
        """Run the model as it was written from this step on, in place, under the user's controls."""
        model, columns = self.original, self._columns
        nx, own = len(model.states), np.delete(np.arange(z.shape[1]), columns)
        for k in range(first, len(z) - 1):
            t, then = np.array([float(k)]), k - model.lags
            late = np.where(
                then < 0, model.delayed_history(k), z[np.maximum(then, 0).astype(int), own[model.sources]]
            )
            inputs = (t[:, None], z[k, :nx], z[k, own[nx:]], late, model.known(t), model.p)
            z[k, columns] = model.graph.cached(Kinks).values(*inputs)["value"][0, self.chosen]
            z[k + 1, :nx] = model.graph.values(*inputs)["dynamics"][0]
        z[-1, columns] = z[-2, columns]


def relaxed_in(model: Model, solution: Solution | None) -> tuple[int, ...]:
    """The kinks of the model that were relaxed to find this solution."""
    if solution is None or solution.auxiliary is None:
        return ()
    count = len(model.graph.cached(Kinks).nodes)
    return tuple(i for i in range(count) if _name(i) in solution.auxiliary.names)


@np.errstate(all="ignore")
def pressed(model: Model, attempt: Solution | None) -> tuple[int, ...]:
    """The kinks worth relaxing. An optimum avoids one that bends the other way, as fabs does in a gain."""
    kinks = model.graph.cached(Kinks)
    if attempt is None or attempt.duals is None or not kinks.nodes:
        return tuple(range(len(kinks.nodes)))
    sample = Sample.of(model, attempt, attempt.duals)
    pressure = np.nan_to_num(kinks.pressure()(*sample.inputs.primal, sample.inputs.costate)["pressure"])
    return tuple(np.flatnonzero(model.sense * sample.present.ravel() @ pressure >= 0).tolist())


def _name(index: int) -> str:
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
        found = nodes(expressions) if operations(expressions) & KINKS else ()
        return [node for node in found if node.op() in KINKS and used(node) & self._unknowns]

    @cached_property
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
            name, side = _name(i), _BELOW if node.op() == ca.OP_FMIN else _ABOVE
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


def advice(model: Model) -> list[str]:
    """For the message of a failure: the kinks that may be its cause."""
    kinks = model.graph.cached(Kinks)
    named = [*kinks.at_end, *reversed(kinks.nodes)][:_MOST_NAMED]
    return list(dict.fromkeys(map(_advice, named)))


def _advice(node: ca.SX) -> str:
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
