"""What `print(solution)` shows."""

from __future__ import annotations

import math

import numpy as np

from ocfish.present.policy import policy
from ocfish.present.text import amount, listing, notes, number, small, wrapped
from ocfish.results.solution import Solution

_MOST = 6
_LABEL = 15
_METHODS = {"direct": "the direct method", "sweep": "the sweep", "textbook": "the textbook sweep"}


def solved(solution: Solution) -> bool:
    """The certificate passed and the estimated error is within the tolerance."""
    certificate = solution.certificate
    return certificate is not None and certificate.passed and solution.error_estimate <= solution.tol


def summary(solution: Solution) -> str:
    about, certificate = solution.problem, solution.certificate
    rows = [("Objective", _objective(solution)), ("Horizon", _horizon(solution))]
    if solution.duals is not None:
        rows.append(("Certificate", _verdict(solution)))
    if prices := [f"{name}: {number(price)}" for name, price in shadow_prices(solution).items()]:
        rows.append(("Shadow prices", listing(prices, _MOST)))
    end = solution.at(solution.final_time)
    states = [f"{q.name} = {amount(end[q.name], q.unit)}" for q in about.states]
    endless = "At rest" if solution.settled else "Last computed"
    rows.append((endless if about.longest == math.inf else "Final state", listing(states, _MOST)))

    lines = [_headline(solution), ""]
    for label, text in rows:
        lines += wrapped(text, label.ljust(_LABEL), " " * _LABEL)
    for column, control in enumerate(about.controls[:_MOST]):
        hold = about.holds[column]
        held = f", constant over periods of {number(hold)}," if hold else ""
        lines += ["", f"Control {control.name}{held} is"]
        lines += [part for line in policy(solution, column) for part in wrapped(line, "  ", "      ")]
    if rest := [q.name for q in about.controls[_MOST:]]:
        lines += ["", *wrapped(f"Not shown: {listing(rest, 3)}. See solution.arcs(name).")]
    if certificate is not None and certificate.notes:
        lines += ["", *notes(certificate.notes)]
    return "\n".join(lines)


def shadow_prices(solution: Solution) -> dict[str, float]:
    """By constraint. The bounds of a state are left out unless they bind."""
    about, duals = solution.problem, solution.duals
    if duals is None:
        return {}
    names = [q.name for q in (*about.integrals, *about.terminals, *about.paths)]
    prices = np.concatenate([duals.integrals, duals.terminals, duals.paths]).tolist()
    found = dict(zip(names, prices, strict=True))
    sizes = np.abs(solution.curves.values).max(axis=(0, 1))
    for state, size in zip(about.states, sizes.tolist(), strict=False):
        name = f"bounds on {state.name}"
        if name in found and abs(found[name]) * size <= solution.tol * abs(solution.objective):
            del found[name]
    return found


def _headline(solution: Solution) -> str:
    name, method = solution.problem.name, _METHODS.get(solution.method, solution.method)
    if solution.duals is None and solution.method not in _METHODS:
        return f"{name}: a simulation, not optimised"
    if solved(solution):
        return f"{name}: solved by {method}"
    if solution.certificate is None and solution.error_estimate <= solution.tol:
        return f"{name}: NOT VERIFIED. This is the unchecked result of {method}."
    return f"{name}: NOT SOLVED. This is the best attempt of {method}."


def _objective(solution: Solution) -> str:
    error, value = solution.error_estimate, number(solution.objective, 10)
    if solved(solution):
        value += ", maximised" if solution.problem.sense > 0 else ", minimised"
    if not math.isfinite(error):
        return f"{value} (error unknown)"
    above = f", above the tolerance of {solution.tol:g}" if error > solution.tol else ""
    return f"{value} (estimated relative error {small(error)}{above})"


def _horizon(solution: Solution) -> str:
    about, end = solution.problem, solution.final_time
    length = f"{end:,.0f} step{'s' * (end != 1)}" if about.discrete else number(end)
    if about.longest == math.inf:
        length = f"infinite, computed {'for' if about.discrete else 'to t ='} {length}"
    elif about.shortest < about.longest:
        length += f", chosen between {number(about.shortest)} and {number(about.longest)}"
    rate = f"discount rate {number(about.discount)}" if about.discount else "not discounted"
    tail = f"; {number(solution.tail)} of the objective comes later" if solution.tail else ""
    return f"{length}{tail}; {rate}"


def _verdict(solution: Solution) -> str:
    certificate = solution.certificate
    if certificate is None or not certificate.residuals:
        return "none; ocfish.verify(problem, solution) makes one"
    if certificate.passed:
        return f"passed all {len(certificate.residuals)} checks"
    failures = [f"{r.name} ({small(r.value)}, allowed {small(r.threshold)})" for r in certificate.failures]
    return f"FAILED: {listing(failures, _MOST)}"
