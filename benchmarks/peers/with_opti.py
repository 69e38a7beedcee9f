"""CasADi's Opti by hand: multiple shooting or direct collocation, with one control on each interval."""

from __future__ import annotations

import math
from functools import partial

import casadi as ca
import numpy as np

from benchmarks.peers.cases import Answer, Case, Setting, held

PACKAGES = ("casadi",)


def solve(case: Case, setting: Setting) -> Answer:
    count, nx = setting["intervals"], len(case.start)
    edges, shooting = np.linspace(0, case.horizon, count + 1), setting["scheme"] == "shooting"
    step = (_runge_kutta if shooting else _radau)(case, case.horizon / count)
    opti = ca.Opti()
    x, u = opti.variable(nx, count + 1), opti.variable(count)
    if not shooting:
        inner = opti.variable(nx, 2 * count)
        opti.subject_to(ca.vec(inner) >= 0)
        opti.set_initial(inner, ca.repmat(ca.DM(case.state_guess), 1, 2 * count))
    sums = ca.MX.zeros(2)
    for k in range(count):
        if shooting:
            end = step(edges[k], x[:, k], u[k])
            opti.subject_to(x[:, k + 1] == end[:nx])
            sums += end[nx:]
        else:
            defects, gains = step(edges[k], x[:, k], inner[:, 2 * k : 2 * k + 2], x[:, k + 1], u[k])
            opti.subject_to(defects == 0)
            sums += gains
    opti.subject_to(x[:, 0] == ca.DM(case.start))
    opti.subject_to(ca.vec(x[:, 1:]) >= 0)
    opti.subject_to(opti.bounded(case.lower, u, case.upper))
    if case.catch:
        opti.subject_to(sums[1] == case.quota)
    opti.minimize(-sums[0])
    opti.set_initial(x, ca.repmat(ca.DM(case.state_guess), 1, count + 1))
    opti.set_initial(u, case.control_guess)
    opti.solver(
        "ipopt",
        {"expand": True, "detect_simple_bounds": True, "print_time": False},
        {"print_level": 0, "sb": "yes", "tol": setting["tol"], "max_iter": 300, "bound_relax_factor": 0},
    )
    found = opti.solve()
    return -found.value(opti.f), lambda: held(edges.tolist(), found.value(u))


def _rates(case: Case, t: ca.SX, x: ca.SX, u: ca.SX) -> ca.SX:
    payoff = ca.exp(-case.discount * t) * case.payoff(x, u)
    return ca.vertcat(*case.rates(x, u), payoff, case.catch(x, u) if case.catch else 0)


def _radau(case: Case, width: float) -> ca.Function:
    """The defects, and the payoff and catch, of one interval with three nodes."""
    nx, nodes = len(case.start), ca.collocation_points(3, "radau")
    t, x, u = ca.SX.sym("t"), ca.SX.sym("x", nx, 4), ca.SX.sym("u")
    slopes, _, weights = ca.collocation_coeff(nodes)
    rates = width * ca.horzcat(*(_rates(case, t + width * s, x[:, j + 1], u) for j, s in enumerate(nodes)))
    outputs = [ca.vec(x @ slopes - rates[:nx, :]), rates[nx:, :] @ weights]
    return ca.Function("step", [t, x[:, 0], x[:, 1:3], x[:, 3], u], outputs)


def _runge_kutta(case: Case, width: float) -> ca.Function:
    """The final state, payoff and catch of one interval."""
    t, x, u = ca.SX.sym("t"), ca.SX.sym("x", len(case.start)), ca.SX.sym("u")

    rates = partial(_rates, case, u=u)
    steps = math.ceil(width / 0.25)  # longer steps would be unstable or cost more accuracy than the control
    y, h = ca.vertcat(x, 0, 0), width / steps
    for k in range(steps):
        now = t + k * h
        a = rates(now, y)
        b = rates(now + h / 2, y + h / 2 * a)
        c = rates(now + h / 2, y + h / 2 * b)
        y += h / 6 * (a + 2 * b + 2 * c + rates(now + h, y + h * c))
    return ca.Function("step", [t, x, u], [y])
