"""GEKKO on this machine: simultaneous collocation with a control that is linear on each interval."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from gekko import GEKKO

from benchmarks.peers.cases import Answer, Case, Piece, Setting

PACKAGES = ("gekko",)


def solve(case: Case, setting: Setting) -> Answer:
    model = GEKKO(remote=False)
    model.time = edges = np.linspace(0, case.horizon, setting["intervals"] + 1)
    x = [
        model.Var(np.where(edges > 0, guess, start), lb=0)
        for start, guess in zip(case.start, case.state_guess, strict=True)
    ]
    u = model.MV(case.control_guess, lb=case.lower, ub=case.upper)
    u.STATUS, u.DCOST = 1, 0
    model.free_initial(u)
    # A parameter is only interpolated between edges, so the discount factor has to be a state.
    weight, earned, total = model.Var(1), model.Var(0), model.FV(0)
    model.Equations([state.dt() == rate for state, rate in zip(x, case.rates(x, u), strict=True)])
    model.Equations([weight.dt() == -case.discount * weight, earned.dt() == weight * case.payoff(x, u)])
    if case.catch:
        caught = model.Var(0)
        model.Equation(caught.dt() == case.catch(x, u))
        # Fixing the final value would fix its slope at 0 too. The quota binds, so a ceiling does as well.
        model.Equation(model.Param((edges == edges[-1]) * 1.0) * (caught - case.quota) <= 0)
    total.STATUS = 1
    model.Connection(total, earned, pos2="end", node2="end")
    model.Maximize(total / len(edges))  # the objective is summed over time
    options = model.options
    # A held control (MV_TYPE 0) takes its next value at an interval's last node, which costs accuracy.
    options.IMODE, options.NODES, options.MV_TYPE, options.SOLVER = 6, 4, 1, 3
    options.OTOL = options.RTOL = setting["tol"]
    options.MAX_ITER, options.MAX_TIME, options.WEB = 500, 20, 0
    try:
        model.solve(disp=False)
    finally:
        model.cleanup()
    spans = zip(pairwise(edges), pairwise(u.value), strict=True)
    return earned.value[-1], lambda: [Piece(*times, times, values) for times, values in spans]
