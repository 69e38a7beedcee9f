"""YAPSS with every help: one phase for each arc, free switching times, a guess and Gauss nodes."""

from __future__ import annotations

from typing import Any

import numpy as np
import yapss
from yapss.math import exp

from benchmarks.peers.cases import Answer, Case, Piece, Setting

PACKAGES = ("yapss", "casadi")


def solve(case: Case, setting: Setting) -> Answer:
    """`setting["mesh"]` holds, for each arc, the number of segments and of nodes in each."""
    count, nx = len(case.arcs), len(case.start)
    problem = yapss.Problem(
        name=case.name,
        nx=[nx] * count,
        nu=[int(kind not in ("lower", "upper")) for kind in case.arcs],
        nq=[2 if case.catch else 1] * count,
        nd=(nx + 1) * (count - 1),
    )
    _declare(problem, case)
    times = (0, *case.switches, case.horizon)
    for k, (segments, nodes) in enumerate(setting["mesh"]):
        bounds, guess = problem.bounds.phase[k], problem.guess.phase[k]
        bounds.state.lower[:] = 0
        bounds.duration.lower = 0
        if k < count - 1:  # without this the short arcs of warming-free collapse
            bounds.final_time.lower = case.switches[k] - case.leeway[k]
            bounds.final_time.upper = case.switches[k] + case.leeway[k]
        guess.time = times[k : k + 2]
        guess.state = np.transpose([case.state_guess if k else case.start, case.state_guess])
        if _fixed(case, k) is None:
            bounds.control.lower[:], bounds.control.upper[:] = case.lower, case.upper
            guess.control = [[case.control_guess] * 2]
        problem.mesh.phase[k].collocation_points = (nodes,) * segments
        problem.mesh.phase[k].fraction = tuple(np.diff(_edges(segments)))
    first, last = problem.bounds.phase[0], problem.bounds.phase[-1]
    first.initial_time.lower = first.initial_time.upper = 0
    first.initial_state.lower[:] = first.initial_state.upper[:] = case.start
    last.final_time.lower = last.final_time.upper = case.horizon
    if case.catch:
        first.integral.lower[1] = first.integral.upper[1] = case.quota
    problem.bounds.discrete.lower[:] = problem.bounds.discrete.upper[:] = 0
    problem.spectral_method = "lg"
    problem.derivatives.method, problem.derivatives.order = "auto", "second"
    options = problem.ipopt_options
    options.print_level, options.sb, options.tol, options.max_iter = 0, "yes", setting["tol"], 200
    options.mu_strategy = setting["barrier"]
    found = problem.solve()
    if found.nlp_info.ipopt_status not in (0, 1):
        raise RuntimeError(found.nlp_info.ipopt_status_message)
    return -found.objective, lambda: _read(found, case, setting)


def _fixed(case: Case, arc: int) -> float | None:
    return {"lower": case.lower, "upper": case.upper}.get(case.arcs[arc])


def _edges(segments: int) -> Any:
    """Shorter segments towards both ends of an arc, where its transients are."""
    even = np.linspace(0, 1, segments + 1)
    return even**2 / (even**2 + (1 - even) ** 2)


def _declare(problem: Any, case: Case) -> None:
    count = len(case.arcs)

    def objective(arg: Any) -> None:
        arg.objective = -sum(arg.phase[k].integral[0] for k in range(count))

    def continuous(arg: Any) -> None:
        for k in arg.phase_list:
            phase, fixed = arg.phase[k], _fixed(case, k)
            x, u = phase.state, phase.control[0] if fixed is None else fixed
            phase.dynamics[:] = case.rates(x, u)
            payoff = exp(-case.discount * phase.time) * case.payoff(x, u)
            phase.integrand[:] = (payoff, case.catch(x, u)) if case.catch else (payoff,)

    def discrete(arg: Any) -> None:
        gaps = []
        for k in range(count - 1):
            before, after = arg.phase[k], arg.phase[k + 1]
            gaps += [before.final_time - after.initial_time, *(before.final_state - after.initial_state)]
        arg.discrete = gaps

    problem.functions.objective, problem.functions.continuous = objective, continuous
    if count > 1:
        problem.functions.discrete = discrete


def _read(found: Any, case: Case, setting: Setting) -> list[Piece]:
    pieces = []
    for k, (segments, nodes) in enumerate(setting["mesh"]):
        phase, fixed = found.phase[k], _fixed(case, k)
        start, end = phase.initial_time, phase.final_time
        if fixed is not None:
            pieces.append(Piece(start, end, [start], [fixed]))
            continue
        edges = start + (end - start) * _edges(segments)
        times, values = phase.time_c.reshape(segments, nodes), phase.control.reshape(segments, nodes)
        pieces += map(Piece, edges[:-1], edges[1:], times, values)
    return pieces
