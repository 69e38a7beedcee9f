"""What `print(solution)` shows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

from ocfish.names import grouped
from ocfish.present.dates import date
from ocfish.present.policy import policy, vector_policy
from ocfish.present.prices import binding_first, shown_prices
from ocfish.present.text import amount, listing, notes, number, small, wrapped
from ocfish.results.records import Quantity
from ocfish.results.solution import Solution

_MOST = 6
MOST_RIVALS = 3
"""Enough to show how close the contest is, on one line."""
_LABEL = 15
_METHODS = {"direct": "the direct method", "sweep": "the sweep", "textbook": "the textbook sweep"}


def solved(solution: Solution) -> bool:
    """The certificate passed and the estimated error is within the tolerance."""
    certificate = solution.certificate
    return certificate is not None and certificate.passed and solution.error_estimate <= solution.tol


def simulated(solution: Solution) -> bool:
    return solution.duals is None and solution.method not in _METHODS


def method_name(solution: Solution) -> str:
    return _METHODS.get(solution.method, solution.method)


def summary(solution: Solution) -> str:
    about, certificate = solution.problem, solution.certificate
    lines = [headline(solution), ""]
    for label, text in facts(solution):
        lines += wrapped(text, label.ljust(_LABEL), " " * _LABEL)
    columns = {q.name: j for j, q in enumerate(about.controls) if q.name not in about.decisions}
    controls = short_list(columns)
    for name in list(controls)[:_MOST]:
        own = [columns[entry] for entry in controls[name]]
        said = policy(solution, own[0]) if len(own) == 1 else vector_policy(solution, name, own)
        size = f", with {len(own):,} entries," * (len(own) > 1)
        lines += ["", f"Control {name}{size or held(about.holds[own[0]])} is"]
        lines += [part for line in said for part in wrapped(line, "  ", "      ")]
    if rest := list(controls)[_MOST:]:
        lines += ["", *wrapped(f"Not shown: {listing(rest, 3)}. See solution.arcs(name).")]
    if certificate is not None and certificate.notes:
        lines += ["", *notes(certificate.notes)]
    return "\n".join(lines)


def facts(solution: Solution) -> list[tuple[str, str]]:
    """The main figures, each with its label."""
    about = solution.problem
    rows = [("Objective", _objective(solution)), ("Horizon", _horizon(solution))]
    if solution.duals is not None:
        rows.append(("Certificate", _verdict(solution)))
    if solved(solution):
        rows.append(("Optimality", optimality(solution)))
        if solution.rivals:
            rows.append(("Rival optima", rivals(solution)))
    if about.decisions:
        chosen = [q for q in about.controls if q.name in about.decisions]
        rows.append(("Decisions", _values(chosen, solution.decisions)))
    if prices := shown_prices(solution):
        priced = [f"{name}: {number(prices[name])}" for name in binding_first(prices)]
        rows.append(("Shadow prices", listing(priced, _MOST)))
    end = solution.at(solution.final_time)
    endless = "At rest" if solution.settled else "Last computed"
    return [*rows, (endless if about.longest == math.inf else "Final state", _values(about.states, end))]


def short_list(names: Iterable[str]) -> dict[str, list[str]]:
    """Each long vector with its entries, and every other name with itself."""
    found: dict[str, list[str]] = {}
    for name, members in grouped(names).items():
        found |= {name: members} if len(members) > _MOST else {entry: [entry] for entry in members}
    return found


def _values(quantities: Sequence[Quantity], values: Mapping[str, float]) -> str:
    units, parts = {q.name: q.unit for q in quantities}, []
    for name, members in short_list(units).items():
        own, unit = [values[entry] for entry in members], units[members[0]]
        extent = f"{number(min(own), 4)} to {amount(max(own), unit, 4)} ({len(own):,} entries)"
        parts.append(f"{name} = {extent if len(own) > 1 else amount(own[0], unit)}")
    return listing(parts, _MOST)


def optimality(solution: Solution) -> str:
    """How far the evidence goes, and why. To be shown only for a solution that is `solved`."""
    return f"{solution.optimality}: {solution.evidence}" if solution.evidence else solution.optimality


def rivals(solution: Solution) -> str:
    """The best few, with semicolons between them because the numbers hold commas."""
    shown, rest = solution.rivals[:MOST_RIVALS], len(solution.rivals) - MOST_RIVALS
    return "; ".join(number(value, 10) for value in shown) + (f" and {rest:,} more" if rest > 0 else "")


def held(hold: float) -> str:
    return f", constant over periods of {number(hold)}," if hold else ""


def headline(solution: Solution) -> str:
    name, method = solution.problem.name, method_name(solution)
    if simulated(solution):
        return f"{name}: a simulation, not optimised" + f" ({solution.evidence})" * bool(solution.evidence)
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
    if about.origin is not None:
        length += f" ({date(about, 0)} to {date(about, end)})"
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
