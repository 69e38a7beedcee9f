"""The classical Runge-Kutta step of fourth order, for x' = f(t, x).

k1 = f(t, x)                    k2 = f(t + h/2, x + h/2 k1)
k3 = f(t + h/2, x + h/2 k2)     k4 = f(t + h, x + h k3)
x(t + h) = x + h/6 (k1 + 2 k2 + 2 k3 + k4)
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Vector = Any
"""A CasADi column, or a NumPy array whose last axis holds the entries."""

NODES = (0.0, 0.5, 0.5, 1.0)


class RungeKuttaStep(NamedTuple):
    change: Vector
    """The integral of the rates over the step."""
    rates: list[Vector]
    """k1 to k4."""
    states: list[Vector]
    """Where each of them was evaluated."""


def runge_kutta(
    rate: Callable[[float, Vector], Vector], x: Vector, h: Any, first: Vector | None = None
) -> RungeKuttaStep:
    """One step of length h from x. `rate(node, state)` is f at the time t + node * h.

    The rates may have more entries than x. Those that follow the states' are integrands, such as a payoff,
    and are integrated with them. `first` is k1, if the caller has it already.
    """
    k, states = [rate(0.0, x) if first is None else first], [x]
    for node in NODES[1:]:
        slope = k[-1][..., : x.shape[-1]] if isinstance(x, np.ndarray) else k[-1][: x.shape[0]]
        states.append(x + node * h * slope)
        k.append(rate(node, states[-1]))
    return RungeKuttaStep(h / 6 * (k[0] + 2 * (k[1] + k[2]) + k[3]), k, states)
