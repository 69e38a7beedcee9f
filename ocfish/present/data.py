"""Results for other programs: their gist as strict JSON data, and their tables as CSV."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ocfish.files import PathLike, replacing, write_text
from ocfish.present.summary import shadow_prices, solved
from ocfish.results.codec import encode, number
from ocfish.results.crosscheck import Crosscheck
from ocfish.results.csv_text import as_text, csv_line
from ocfish.results.evaluation import Evaluation, Performance
from ocfish.results.policy import Policy
from ocfish.results.records import Certificate, Residual, Stage
from ocfish.results.scan import Record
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
        "bound": number(solution.bound) if claimed and solution.bound is not None else None,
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


def evaluation_data(result: Evaluation) -> dict[str, Any]:
    settings = ("replicates", "seed", "draws", "observation_error", "end", "span", "period")
    return {
        "problem": result.problem.name,
        "parameters": dict(result.problem.parameters),
        **{name: getattr(result, name) for name in settings},
        "best": result.best.name,
        "rules": {name: _rule_data(rule) for name, rule in result.items()},
    }


def _rule_data(rule: Performance) -> dict[str, Any]:
    def numbers(record: object, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: number(getattr(record, name)) for name in names}

    shares = ("mean", "ever", "worst", "mean_error", "ever_error", "worst_error")
    return {
        **numbers(rule, ("objective", "standard_error", "loss", "loss_error", "step", "step_error")),
        "mean": {name: number(value) for name, value in zip(rule.names, rule.means, strict=True)},
        "variability": {n: number(v) for n, v in zip(rule.names, rule.variabilities, strict=True)},
        "risk": {name: numbers(risk, shares) for name, risk in rule.risks.items()},
        "cut": rule.cut,
    }


def policy_data(policy: Policy) -> dict[str, Any]:
    about, names = policy.problem, list(policy.range)
    start = dict(zip(names, policy.initial, strict=True))
    return {
        "problem": about.name,
        "objective": number(policy.objective),
        "error_estimate": number(policy.error_estimate),
        "errors": {name: number(error) for name, error in policy.errors.items()},
        "tol": policy.tol,
        "parameters": dict(about.parameters),
        "initial_state": start,
        "initial_controls": dict(policy.at(0, **start)),
        "thresholds": list(policy.thresholds),
        "range": policy.range,
        "usual": dict(zip(names, policy.usual, strict=True)),
        "trace": trace_data(policy.stats.trace),
    }


def write_solution_csv(solution: Solution, path: PathLike) -> None:
    about = solution.problem
    columns = [("t", solution.t), *((name, solution[name]) for name in solution.names)]
    if solution.duals is not None:
        columns += [(f"costate({q.name})", solution.costate(q.name)) for q in about.states]
        columns += [(f"switching({q.name})", solution.switching(q.name)) for q in about.controls]
    header = io.StringIO()
    csv.writer(header).writerow(as_text(name) for name, _ in columns)
    text = header.getvalue()
    with replacing(path) as stream:
        # Without a byte-order mark, Excel reads anything beyond ASCII in the local code page.
        stream.write(text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace"))
        for row in np.column_stack([values for _, values in columns]):
            stream.write(f"{','.join(map(repr, row.tolist()))}\r\n".encode())


def write_scan_csv(header: Sequence[str], records: Iterable[Record], path: PathLike) -> None:
    text = "".join(f"{csv_line(cells)}\r\n" for cells in (header, *(r.values() for r in records)))
    # Without a byte-order mark, Excel reads anything beyond ASCII in the local code page.
    write_text(path, text if text.isascii() else f"\ufeff{text}")
