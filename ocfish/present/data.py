"""The gist of a result as strict JSON data, for programs that read the command line's output."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ocfish.present.prices import shadow_prices
from ocfish.present.summary import solved
from ocfish.results.codec import encode, number
from ocfish.results.crosscheck import Crosscheck
from ocfish.results.records import Certificate, Residual, Stage
from ocfish.results.solution import Solution


def solution_data(solution: Solution, accepted: bool = True) -> dict[str, Any]:
    """Optimality is claimed only for a solution that is verified, and that the caller has `accepted`."""
    claimed = accepted and solved(solution)
    about, end = solution.problem, solution.at(solution.final_time)
    arcs = {
        control.name: [{"kind": a.kind, "start": number(a.start), "end": number(a.end)} for a in found]
        for control, found in zip(about.controls, solution.structure, strict=False)
    }
    return {
        "problem": about.name,
        "method": solution.method,
        "objective": number(solution.objective),
        "error_estimate": number(solution.error_estimate),
        "tol": number(solution.tol),
        "optimality": solution.optimality if claimed else None,
        "evidence": solution.evidence if claimed else None,
        "rivals": [number(value) for value in solution.rivals] if claimed else [],
        "parameters": dict(about.parameters),
        "final_time": solution.final_time,
        "final_state": {q.name: number(end[q.name]) for q in about.states},
        "decisions": {name: number(value) for name, value in solution.decisions.items()},
        "shadow_prices": {name: number(price) for name, price in shadow_prices(solution).items()},
        "arcs": arcs,
        "iterations": int(solution.stats.iterations),
        "certificate": None if solution.certificate is None else _certificate(solution.certificate),
        "trace": trace_data(solution.stats.trace),
    }


def trace_data(trace: Iterable[Stage]) -> list[dict[str, Any]]:
    return [encode(stage, Stage) for stage in trace]


def crosscheck_data(check: Crosscheck) -> dict[str, Any]:
    return {
        "problem": check.direct.problem.name,
        "passed": check.passed,
        **{method: _judged(*judged) for method, judged in check.witnesses.items()},
        "differences": [_residual(d) for d in check.differences],
        "notes": list(check.notes),
    }


def _judged(solution: Solution, certificate: Certificate) -> dict[str, Any]:
    return solution_data(solution, certificate.passed) | {"certificate": _certificate(certificate)}


def _certificate(certificate: Certificate) -> dict[str, Any]:
    residuals = [_residual(r) for r in certificate]
    return {"passed": certificate.passed, "residuals": residuals, "notes": list(certificate.notes)}


def _residual(r: Residual) -> dict[str, Any]:
    return {"name": r.name, "value": number(r.value), "threshold": number(r.threshold), "passed": r.passed}
