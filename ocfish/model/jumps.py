"""The discontinuous operations of states, controls and decisions, and the smooth models that stand in for
them.

Each such operation is written with *steps* of an argument g: the comparisons 0 < g, 0 <= g and g == 0, and
floor(g). For example, sign(a) = (0 < a) - (0 < -a). A step is constant on each side of its *threshold*.
Whether the model itself jumps there is for `conditions.jumps` to measure, since two branches may meet.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import casadi as ca

from ocfish.model.batch import Batch
from ocfish.model.expressions import NONSMOOTH, nodes, operations, rebuilt, used
from ocfish.model.frozen import Model
from ocfish.model.graph import Graph, column
from ocfish.model.intervals import Enclosure

KINKS = frozenset((ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS))
_TRUTH_VALUES = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR)
_MAY_JUMP = NONSMOOTH - KINKS | {ca.OP_ATAN2}


@dataclass(frozen=True, eq=False)
class Step:
    op: int
    """OP_LT, OP_LE, OP_EQ or OP_FLOOR."""
    argument: ca.SX
    source: ca.SX
    """The operation as the user wrote it."""

    @property
    def value(self) -> ca.SX:
        if self.op == ca.OP_FLOOR:
            return ca.floor(self.argument)
        return ca.SX.binary(self.op, ca.SX(0), self.argument)

    def clearance(self, side: ca.SX | float) -> ca.SX:
        """How far the argument lies inside the range where the step has the value `side`. Negative
        outside."""
        if self.op == ca.OP_FLOOR:
            return 0.5 - ca.fabs(self.argument - side - 0.5)
        if self.op == ca.OP_EQ:
            return (1 - 2 * side) * ca.fabs(self.argument)
        return (2 * side - 1) * self.argument

    def rounded(self, side: float, width: float) -> ca.SX:
        """With a ramp of this width that ends at the threshold, so that the far side stays exact."""
        if self.op == ca.OP_FLOOR:  # the ramps to its two thresholds must not overlap
            width = min(width, 0.5)
        s = ca.fmax(1 - self.clearance(side) / width, 0)
        ramp = s**3 * (10 - 15 * s + 6 * s**2)  # its slope and curvature vanish at both ends
        rise = ca.sign(self.argument - side - 0.5) if self.op == ca.OP_FLOOR else 1 - 2 * side
        return ca.if_else(s < 1, side + rise * ramp, self.value)


class Steps:
    """Those of a model, innermost first. With a `free_time`, the final time is an unknown too."""

    def __init__(self, graph: Graph, free_time: bool) -> None:
        self.graph, spec, goal = graph, graph.spec, graph.spec.objective
        self._steps: list[Step] = []
        self._symbols: list[ca.SX] = []
        """One stands for each step, in `_template` and in the arguments of the later steps."""
        self._frozen: dict[tuple[tuple[int, float], ...], Graph] = {}
        objective = [goal.running, goal.terminal] if goal else []
        written = column([*spec.dynamics.values(), *(r.expr for r in spec.requirements), *objective])
        present = operations(written)
        if not present & (_MAY_JUMP | KINKS):
            return
        self._variables = used(graph.variables)
        ends = column([*(r.expr for r in spec.constraints("terminal")), *objective[1:]])
        self._at_free_end = {node.element_hash() for node in nodes(ends)} if free_time else set()
        divisions = (node for node in nodes(written) if node.op() in (ca.OP_DIV, ca.OP_INV))
        self._divisors = [used(node.dep(node.n_dep() - 1)) for node in divisions] if present & KINKS else []
        self._template = column(rebuilt(written, self._in_steps))

    def __len__(self) -> int:
        return len(self._steps)

    @staticmethod
    def of(model: Model) -> Steps:
        return model.graph.cached(_WITH_FREE_TIME if model.free_time else _WITH_FIXED_TIME)

    @cached_property
    def written(self) -> list[Step]:
        """With their arguments as expressions of the graph's inputs."""
        steps, _ = self._resolved(lambda i, step: step.value)
        return [replace(step, argument=self.graph.expand([step.argument])) for step in steps]

    @cached_property
    def expressions(self) -> Batch:
        """Of the graph's inputs: all that acts `during` the horizon, and all that acts at its `end`."""
        end = ca.vertcat(self.graph.terminal, self.graph.terminals)
        return Batch(self.graph.inputs, {"during": self.graph.instant, "end": end})

    @cached_property
    def readings(self) -> list[Batch]:
        """For each step, of the graph's inputs and a side: its `value`, its `clearance` on that side, the
        `offset` of its argument from the nearest threshold, and its `slope` in the time and the variables."""
        graph, side, batches = self.graph, ca.SX.sym("side"), []
        for step in self.written:
            outputs = {
                "value": step.value,
                "clearance": step.clearance(side),
                "offset": step.argument - (ca.floor(step.argument + 0.5) if step.op == ca.OP_FLOOR else 0),
                "slope": ca.gradient(step.argument, ca.vertcat(graph.t, graph.variables)),
            }
            batches.append(Batch([*graph.inputs, side], outputs))
        return batches

    @cached_property
    def enclosure(self) -> Enclosure:
        """Bounds on the value of each step, from bounds on the graph's inputs."""
        return Enclosure(ca.vertcat(*self.graph.inputs), column(step.value for step in self.written))

    def frozen(self, sides: Mapping[int, float]) -> Graph:
        """The model as it is on one side of each of these steps, continued beyond their thresholds."""
        key = tuple(sides.items())
        if key not in self._frozen:
            self._frozen[key] = self._graph(lambda i, step: ca.SX(sides[i]) if i in sides else step.value)
        return self._frozen[key]

    def rounded(self, sides: Mapping[int, float], widths: Mapping[int, float]) -> Graph:
        """The model with a smooth ramp from each of these sides to the threshold."""
        return self._graph(lambda i, step: step.rounded(sides[i], widths[i]) if i in sides else step.value)

    def _resolved(self, put: Callable[[int, Step], ca.SX]) -> tuple[list[Step], ca.SX]:
        """The steps, and what `put(index, step)` gives for each, with the inner steps already replaced."""
        steps, values = [], list[ca.SX]()
        for i, step in enumerate(self._steps):
            argument = ca.substitute(step.argument, column(self._symbols[:i]), column(values))
            steps.append(replace(step, argument=argument))
            values.append(put(i, steps[-1]))
        return steps, column(values)

    def _graph(self, put: Callable[[int, Step], ca.SX]) -> Graph:
        """With `put(index, step)` in place of each step. The outputs stay as they were written."""
        spec, goal = self.graph.spec, self.graph.spec.objective
        assert goal is not None
        new = ca.vertsplit(ca.substitute(self._template, column(self._symbols), self._resolved(put)[1]))
        limits = zip(spec.requirements, new[len(spec.dynamics) : -2], strict=True)
        spec = replace(
            spec,
            dynamics=dict(zip(spec.dynamics, new, strict=False)),
            requirements=tuple(replace(r, expr=expr) for r, expr in limits),
            objective=replace(goal, running=new[-2], terminal=new[-1]),
        )
        return Graph(spec)

    def _in_steps(self, node: ca.SX, new: ca.SX, parts: list[ca.SX]) -> ca.SX:
        """A node in terms of the steps' symbols. `new` is the same operation on its rewritten `parts`."""
        op, step = node.op(), partial(self._step, node)
        if op not in _MAY_JUMP | KINKS or not (inside := used(node) & self._unknowns(node)):
            return new
        a, b = parts[0], parts[-1]

        def truth(i: int) -> ca.SX:
            return parts[i] if node.dep(i).op() in _TRUTH_VALUES else 1 - step(ca.OP_EQ, parts[i])

        match op:
            case ca.OP_LT | ca.OP_LE | ca.OP_EQ:
                return step(op, b - a)
            case ca.OP_NE:
                return 1 - step(ca.OP_EQ, b - a)
            case ca.OP_NOT:
                return 1 - truth(0)
            case ca.OP_AND:
                return truth(0) * truth(1)
            case ca.OP_OR:
                return 1 - (1 - truth(0)) * (1 - truth(1))
            case ca.OP_IF_ELSE_ZERO:  # a branch that is not taken may be NaN, so the test stays
                return ca.SX.binary(op, (taken := truth(0)), taken * b)
            case ca.OP_SIGN:
                return step(ca.OP_LT, a) - step(ca.OP_LT, -a)
            case ca.OP_COPYSIGN:
                return ca.fabs(a) * (1 - 2 * step(ca.OP_LT, -b))
            case ca.OP_FLOOR:
                return step(ca.OP_FLOOR, a)
            case ca.OP_CEIL:
                return -step(ca.OP_FLOOR, -a)
            case ca.OP_FMOD:
                return a - ca.sign(a) * ca.fabs(b) * step(ca.OP_FLOOR, ca.fabs(a / b))
            case ca.OP_REMAINDER:
                return a - b * step(ca.OP_FLOOR, a / b + 0.5)
        # These are only watched: the cut of atan2, and a kink that a division can turn into a jump, as in
        # fabs(x) / x.
        if op == ca.OP_ATAN2 or any(divisor & inside for divisor in self._divisors):
            step(ca.OP_LT, b - a if op in (ca.OP_FMIN, ca.OP_FMAX) else a)
        return new

    def _step(self, source: ca.SX, op: int, argument: ca.SX) -> ca.SX:
        """The symbol of a new step. An argument that changes only when another step does needs none."""
        step = Step(op, argument, source)
        if not used(argument) & self._unknowns(source):
            return step.value
        self._steps.append(step)
        self._symbols.append(ca.SX.sym("step"))
        return self._symbols[-1]

    def _unknowns(self, node: ca.SX) -> set[int]:
        return self._variables | (used(self.graph.t) if node.element_hash() in self._at_free_end else set())


_WITH_FIXED_TIME, _WITH_FREE_TIME = partial(Steps, free_time=False), partial(Steps, free_time=True)
