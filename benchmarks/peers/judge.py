"""What a returned control really earns, by SciPy's integrator and none of the contestants' code."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.peers.cases import Case, Piece


def true_error(case: Case, pieces: Iterable[Piece]) -> float:
    """The relative error of the objective earned, or of the quota if that is larger."""
    y, reached = np.array([*case.start, 0.0, 0.0]), 0.0
    for start, end, times, values in pieces:
        if abs(start - reached) > 1e-7 * case.horizon:
            return math.inf
        if end - start > 1e-12 * case.horizon:
            control = np.polynomial.Chebyshev.fit(times, values, len(times) - 1, domain=(start, end))
            run = solve_ivp(_rates, (start, end), y, "DOP853", args=(case, control), rtol=1e-12, atol=1e-14)
            if not run.success:
                return math.inf
            y = run.y[:, -1]
        reached = end
    if abs(reached - case.horizon) > 1e-7 * case.horizon:
        return math.inf
    return float(max(abs(y[-2] / case.optimum - 1), abs(y[-1] / case.quota - 1) if case.catch else 0))


def _rates(t: float, y: Any, case: Case, control: Callable[[float], float]) -> list[float]:
    # A polynomial may pass a bound between its nodes, and no fleet could follow it there.
    u = min(max(control(t), case.lower), case.upper)
    payoff = case.payoff(y, u) * math.exp(-case.discount * t)
    return [*case.rates(y, u), payoff, case.catch(y, u) if case.catch else 0]
