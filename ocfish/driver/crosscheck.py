"""Solve by two methods or three, certify each, and measure how far apart they are."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import side_of
from ocfish.conditions.maximum import on_arcs
from ocfish.conditions.sample import VISIBLE, Sample
from ocfish.driver.solve import checked, solve
from ocfish.driver.verify import certify
from ocfish.errors import ModelError, NotConverged, OcfishError, Unsupported
from ocfish.limits import Clock
from ocfish.model import Model, Problem, freeze
from ocfish.numerics.grids import subdivide
from ocfish.results.crosscheck import Crosscheck
from ocfish.results.records import Residual
from ocfish.results.solution import Solution

_DIRECT_SHARE = 0.5
"""Of the time limit. The sweep gets all that is left."""
_TEXTBOOK_SHARE = 1 / 3
"""Of the time limit, kept back for the textbook sweep if it is to run."""
_TEXTBOOK_TOL = 1e-4
"""The tightest that is asked of the textbook sweep. Its controls are of low order, so each further digit is
dear, and a wrong adjoint or switching function shows long before."""
_LEAST_TIME = 1e-3
"""Seconds. A time limit must be positive even when none is left."""
_PARTS = 3
"""Each interval of the two grids together is compared at so many points, since curves are not constant."""
_PATH_THRESHOLD = 10
"""Trajectories may differ by this many times sqrt(tol): both answers' errors, with a margin."""
_LOOSEST_PATH = 0.2
"""However loose the tolerance, they may not differ by more."""
_CONTROL_THRESHOLD = 5
"""Controls may differ by this many times the cube root of tol."""
_LOOSEST_CONTROL = 0.3
"""However loose the tolerance, they may not differ by more."""
_STEPS_APART = 1.5
"""In discrete time switches may be one step apart, but not two."""
_RESTING = 1e-4
"""A state this near its limit all over a cell, relative to its size, rests on it."""


def crosscheck(
    problem: Problem,
    tol: float = 1e-6,
    time_limit: float | None = None,
    *,
    search: str = "auto",
    textbook: bool = False,
) -> Crosscheck:
    """Run the direct method and the sweep, each on its own, and compare them.

    A method that does not converge gives a failed cross-check that holds its best attempt. With no attempt
    at all, or an infeasible problem, the error is raised.

    Parameters
    ----------
    problem, tol, search
        As for `solve`.
    time_limit
        In seconds, for all methods together.
    textbook
        Whether the textbook sweep, with `relaxation="auto"`, is a third witness. It is solved and compared at
        `tol` or 1e-4, whichever is looser. If the model has a feature that it lacks, a note says so.
    """
    if not isinstance(textbook, bool | np.bool_):
        raise ModelError(f"textbook must be True or False, not {textbook!r}.")
    model, clock = checked(problem, "direct", tol, time_limit, search), Clock(time_limit)
    solutions, notes, failures = [], [], []
    kept = _TEXTBOOK_SHARE * time_limit if textbook and time_limit and time_limit < math.inf else 0
    for method, share in (("direct", _DIRECT_SHARE), ("sweep", 1.0)):
        limit = None if time_limit is None else max(share * (clock.left - kept), _LEAST_TIME)
        try:
            solutions.append(solve(problem, method, tol, time_limit=limit, search=search))
        except NotConverged as failure:
            if failure.solution is None:
                raise
            solutions.append(failure.solution)
            notes.append(
                f"The {'direct method' if method == 'direct' else 'sweep'} did not converge. {failure}"
            )
            failures.append(Residual(f"{method} converged", math.inf, 0.0))
    direct, sweep = solutions
    assert direct.duals is not None
    with np.errstate(all="ignore"):
        sample = Sample.of(model, direct, direct.duals)
    first, second = (solution.certificate or certify(model, solution) for solution in solutions)
    differences = _differences(model, direct, sweep, sample, tol)
    if not failures and not differences[0].passed:
        notes.append(_why_objectives_differ(model, direct, sweep, all(d.passed for d in differences[1:])))
    elif not failures and not all(d.passed for d in differences):
        notes.append("Both are verified and earn the same, so the optimum may not be unique.")
    check = Crosscheck(direct, sweep, first, second, (*differences, *failures), tuple(notes))
    if not textbook:
        return check
    limit = None if time_limit is None else max(clock.left, _LEAST_TIME)
    return _with_textbook(check, problem, sample, max(tol, _TEXTBOOK_TOL), limit, search)


def _with_textbook(
    check: Crosscheck, problem: Problem, sample: Sample, tol: float, time_limit: float | None, search: str
) -> Crosscheck:
    """The check with a third witness. Each of its differences is the larger of those from the other two."""
    model, notes, failures = freeze(problem), [], []
    third: Solution | None
    try:
        third = solve(problem, "textbook", tol, time_limit=time_limit, search=search, relaxation="auto")
    except Unsupported as lack:
        note = f"The textbook sweep was left out, as it cannot handle {lack.feature}."
        return replace(check, notes=(*check.notes, note))
    except OcfishError as failure:
        third = failure.solution if isinstance(failure, NotConverged) else None
        notes.append(f"The textbook sweep found no answer. {failure}")
        failures.append(Residual("textbook converged", math.inf, 0.0))
    if third is None:
        return replace(check, differences=(*check.differences, *failures), notes=(*check.notes, *notes))
    gaps = [
        d for other in (check.direct, check.sweep) for d in _differences(model, other, third, sample, tol)
    ]
    differences = []
    for name in dict.fromkeys(d.name for d in gaps):
        worst = max((d for d in gaps if d.name == name), key=lambda d: (not d.passed, d.value))
        differences.append(replace(worst, name=f"textbook {name}"))
    if check.passed and not failures and not all(d.passed for d in differences):
        notes.append(_why_textbook_differs(check.better, third, differences[0].passed))
    if tol > check.direct.tol:
        notes.append(f"The textbook sweep is solved, verified and compared at tol={tol:g}.")
    return replace(
        check,
        textbook=third,
        textbook_certificate=third.certificate or certify(model, third),
        differences=(*check.differences, *differences, *failures),
        notes=(*check.notes, *notes),
    )


def _why_textbook_differs(agreed: Solution, third: Solution, same_objective: bool) -> str:
    if same_objective:
        return "The textbook sweep earns the same by another policy, so the optimum may not be unique."
    better = agreed.problem.sense * (third.objective - agreed.objective) > 0
    return (
        f"The direct method and the sweep agree on {agreed.objective:.10g}, but the textbook sweep's "
        f"answer is {'better' if better else 'worse'}: {third.objective:.10g}. They may be different local "
        "optima; ocfish.multistart looks for more."
    )


def _why_objectives_differ(model: Model, direct: Solution, sweep: Solution, same_policy: bool) -> str:
    """Local optima are blamed only for two different policies that both pass the certificate again."""
    figures = f"{direct.objective:.10g} (direct) and {sweep.objective:.10g} (sweep)"
    for solution in (direct, sweep):
        if failures := certify(model, solution).failures:
            names = ", ".join(residual.name for residual in failures)
            return (
                f"The objectives are {figures}. The {solution.method} answer is wrong: it fails on {names}."
            )
    if same_policy:
        return (
            f"The methods found the same policy, but value it at {figures}. At least one is less accurate "
            "than it claims, so trust neither beyond the digits that they share."
        )
    lesser, better = sorted((direct, sweep), key=lambda solution: model.sense * solution.objective)
    claim = f' The {lesser.method} one is wrongly called "global".' * (lesser.optimality == "global")
    return (
        f"The methods reached different local optima, both verified: {figures}. The {better.method} one is "
        f"better; it is `.better`.{claim} ocfish.multistart looks for more."
    )


def _differences(
    model: Model, first: Solution, second: Solution, sample: Sample, tol: float
) -> list[Residual]:
    """Mean gaps over time, each relative to the quantity's size.

    An error e in a trajectory costs about e^2 in the objective, hence thresholds in the root of `tol`.
    On a singular arc only the control's integral is fixed that well, so controls get the cube root.
    """
    assert first.duals is not None and second.duals is not None
    nx, nu, end = len(model.states), len(model.controls), min(first.final_time, second.final_time)
    edges = np.union1d(first.curves.edges, second.curves.edges)
    edges = edges[edges <= end]
    if not model.discrete:
        edges = subdivide(edges, np.full(len(edges) - 1, _PARTS))
    t = edges[:-1] + np.diff(edges) / 2
    visibility = np.minimum(1, np.exp(-model.discount * t) / VISIBLE)
    weight = np.diff(edges) * visibility / end
    primal = np.abs(first.curves(t) - second.curves(t))
    dual = np.abs(first.duals.curves(t) - second.duals.curves(t))
    cell, scales = np.searchsorted(sample.edges[1:-1], t, side="right"), sample.scales
    dual *= (_determined(sample) / scales.growth[sample.piece])[cell, None]
    apart = primal[:, nx : nx + nu] / scales.controls

    root = min(_PATH_THRESHOLD * math.sqrt(tol), _LOOSEST_PATH)
    found = [
        Residual("objective", abs(first.objective - second.objective) / scales.objective, 2 * tol),
        Residual("states", _largest(weight @ primal[:, :nx] / scales.states), root),
        Residual(
            "controls", _largest(weight @ apart), min(_CONTROL_THRESHOLD * tol ** (1 / 3), _LOOSEST_CONTROL)
        ),
        Residual("costates", _largest(weight @ dual[:, :nx] * scales.states / scales.value), root),
        Residual("switching functions", _largest(weight @ dual[:, nx : nx + nu] / scales.switching), root),
    ]
    if any(len(arcs) > 1 for solution in (first, second) for arcs in solution.structure):
        differ = (_bound(first, t) != _bound(second, t)) & (apart > root)
        spans = np.cumsum(weight[:, None] * differ, axis=0)
        stretch = spans - np.maximum.accumulate(np.where(differ, 0, spans), axis=0)
        found.append(
            Residual("switching times", _largest(stretch), max(root, _STEPS_APART / end * model.discrete))
        )
    if first.bound is not None and second.bound is not None:
        found.append(Residual("relaxation", abs(first.bound - second.bound) / scales.objective, 2 * tol))
    if model.free_time:
        found.append(Residual("final time", abs(first.final_time - second.final_time) / end, root))
    return found


def _determined(sample: Sample) -> Array:
    """The cells with unique multipliers: no state rests on a limit unless a control holds it there."""
    limits, values = sample.model.paths, sample.at["paths"]
    slack = limits.room(values).max(axis=1) / sample.scales.paths
    resting = ((slack < _RESTING) & ~sample.model.graph.mixed).sum(axis=1)
    return resting <= (on_arcs(sample, ("boundary",)) & (sample.model.holds == 0)).sum(axis=1)


def _largest(values: Array) -> float:
    return float(values.max())


def _bound(solution: Solution, t: Array) -> Array:
    """Which bound each control is on at these times, if any."""
    columns = []
    for arcs in solution.structure:
        kinds = np.array([side_of(arc) for arc in arcs])
        columns.append(kinds[np.searchsorted([arc.end for arc in arcs[:-1]], t)])
    return np.column_stack(columns) if columns else np.zeros((len(t), 1))
