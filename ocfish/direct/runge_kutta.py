"""The forward and the adjoint pass of shooting: classical Runge-Kutta steps, or the map itself."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from ocfish.arrays import Array
from ocfish.model import Graph
from ocfish.model.batch import check_return, dense


class Step:
    """One step, from `x` and `given` = (time, width, controls, active, series, parameters, discount).

    `forward` gives the next state and the outputs: the discounted payoff, the integrals, the path constraints
    and an estimate of each state's error. `backward` takes the next costate and weights of those outputs but
    the last. It gives the costate, and the gradient in the time, the width and the controls.
    A step that is not active leaves the state as it is.
    """

    def __init__(self, graph: Graph) -> None:
        t, x, nx = graph.t, graph.x, graph.x.numel()
        h, active, discount = (ca.SX.sym(name) for name in ("h", "active", "discount"))
        rest = ca.vertcat(graph.u, graph.k, graph.p, discount)
        flows = graph.undelayed(
            ca.vertcat(graph.dynamics, ca.exp(-discount * t) * graph.running, graph.integrands)
        )
        if graph.spec.discrete:
            following, gains, error = ca.if_else(active, flows[:nx], x), active * flows[nx:], ca.SX(0, 1)
        else:
            rate, k = ca.Function("rate", [t, x, rest], [flows]), [flows]
            for share in (0.5, 0.5, 1):
                k.append(rate(t + share * h, x + share * h * k[-1][:nx], rest))
            change = h / 6 * (k[0] + 2 * k[1] + 2 * k[2] + k[3])
            following, gains, error = x + change[:nx], change[nx:], h * (k[2] - k[1])[:nx]
        # A limit on states alone is imposed after the step, and one on controls too before it.
        now = graph.undelayed(graph.paths)
        later = ca.substitute(now, ca.vertcat(t, x), ca.vertcat(t + h, following))
        paths = [now[c] if mixed else later[c] for c, mixed in enumerate(graph.mixed.tolist())]
        outputs = ca.vertcat(gains, *paths)
        given = ca.vertcat(t, h, graph.u, active, graph.k, graph.p, discount)
        costate, weights = ca.SX.sym("costate", nx), ca.SX.sym("weights", outputs.numel())
        total = ca.dot(costate, following) + ca.dot(weights, outputs)
        gradient = dense(ca.gradient(total, ca.vertcat(x, t, h, graph.u)))
        self.forward = ca.Function(
            "forward", [x, given], [dense(following), dense(ca.vertcat(outputs, error))]
        )
        self.backward = ca.Function("backward", [costate, x, given, weights], [gradient[:nx], gradient[nx:]])
        self.outputs, self.errors = outputs.numel(), error.numel()
        self._passes: dict[int, tuple[ca.Function, ca.Function]] = {}

    def passes(self, steps: int) -> tuple[ca.Function, ca.Function]:
        """Both functions, run over this many steps."""
        if steps not in self._passes:
            self._passes = {steps: (self.forward.mapaccum(steps), self.backward.mapaccum(steps))}
        return self._passes[steps]


class RowCaller:
    """Calls one function on each row of contiguous arrays, without the cost of a new buffer."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._buffer, self._run = function.buffer()

    def __call__(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> None:
        buffer = self._buffer
        for row in range(len(inputs[0])):
            for i, a in enumerate(inputs):
                buffer.set_arg(i, a[row].data)
            for i, a in enumerate(outputs):
                buffer.set_res(i, a[row].data)
            self._run()
            check_return(buffer, self._function)
