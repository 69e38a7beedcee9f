"""rockit: multiple shooting or direct collocation, with one control on each interval."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np
from rockit import DirectCollocation, MultipleShooting, Ocp

from benchmarks.peers.cases import Answer, Case, Setting, held

PACKAGES = ("rockit-meco", "casadi")


def solve(case: Case, setting: Setting) -> Answer:
    count = setting["intervals"]
    ocp = Ocp(T=case.horizon)
    x, u = ocp.state(len(case.start)), ocp.control()
    ocp.set_der(x, ca.vertcat(*case.rates(x, u)))
    ocp.add_objective(-ocp.integral(ca.exp(-case.discount * ocp.t) * case.payoff(x, u)))
    ocp.subject_to(ocp.at_t0(x) == ca.DM(case.start))
    ocp.subject_to(x >= 0, include_first=False)
    ocp.subject_to(case.lower <= (u <= case.upper), include_last=False)
    if case.catch:
        ocp.subject_to(ocp.integral(case.catch(x, u)) == case.quota)
    ocp.set_initial(x, ca.DM(case.state_guess))
    ocp.set_initial(u, case.control_guess)
    ipopt = {"print_level": 0, "sb": "yes", "tol": setting["tol"], "max_iter": 300, "bound_relax_factor": 0}
    ocp.solver("ipopt", {"expand": True, "detect_simple_bounds": True, "print_time": False, "ipopt": ipopt})
    if setting["scheme"] == "shooting":
        ocp.method(MultipleShooting(N=count, M=math.ceil(case.horizon / count / 0.25), intg="rk"))
    else:
        ocp.method(DirectCollocation(N=count, degree=3))
    found = ocp.solve()
    edges = np.linspace(0, case.horizon, count + 1).tolist()
    return -found.value(ocp.objective), lambda: held(edges, found.sample(u, grid="control")[1][:-1])
