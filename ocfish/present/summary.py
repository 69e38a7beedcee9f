"""What a solution found: as the text of `print`, and as the tables of a notebook and of the report."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ocfish.names import grouped
from ocfish.present.arcs import policy, schedule, vector_policy
from ocfish.present.document import Document, Section
from ocfish.present.text import (
    amount,
    counted,
    date,
    discounting,
    limits,
    listing,
    notes,
    number,
    small,
    wrapped,
)
from ocfish.results.records import Quantity
from ocfish.results.solution import Solution
from ocfish.roles import Role

_MOST = 6
MOST_RIVALS = 3
"""Enough to show how close the contest is, on one line."""
_LABEL = 15
_METHODS = {"direct": "the direct method", "sweep": "the sweep", "textbook": "the textbook sweep"}
_PRICES = (
    "A shadow price is the change in the objective, in present value, for each unit by which the limit is "
    "raised. It holds for small changes. A price too small for the tolerance to resolve is shown as 0."
)
_NUMBER = re.compile(r"\d+\.?\d*(?:e[-+]\d+)?")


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
    lines = [_headline(solution), ""]
    for label, text in _facts(solution):
        lines += wrapped(text, label.ljust(_LABEL), " " * _LABEL)
    columns = {q.name: j for j, q in enumerate(about.controls) if q.name not in about.decisions}
    controls = _short_list(columns)
    for name in list(controls)[:_MOST]:
        own = [columns[entry] for entry in controls[name]]
        said = policy(solution, own[0]) if len(own) == 1 else vector_policy(solution, name, own)
        aside = _held(about.holds[own[0]]) if len(own) == 1 else f", with {len(own):,} entries,"
        lines += ["", f"Control {name}{aside} is"]
        lines += [part for line in said for part in wrapped(line, "  ", "      ")]
    if rest := list(controls)[_MOST:]:
        lines += ["", *wrapped(f"Not shown: {listing(rest, 3)}. See solution.arcs(name).")]
    if certificate is not None and certificate.notes:
        lines += ["", *notes(certificate.notes)]
    return "\n".join(lines)


def _facts(solution: Solution, prices: bool = True) -> list[tuple[str, str]]:
    """The main figures, each with its label."""
    about = solution.problem
    rows = [("Objective", _objective(solution)), ("Horizon", _horizon(solution))]
    if solution.duals is not None:
        rows.append(("Certificate", _verdict(solution)))
    if solved(solution):
        rows.append(("Optimality", optimality(solution)))
        if solution.rivals:
            rows.append(("Rival optima", _rivals(solution)))
        if solution.bound is not None:
            rows.append(
                ("Relaxed", f"{number(solution.bound, 10)}, with real numbers in place of whole ones")
            )
    if about.decisions:
        chosen = [q for q in about.controls if q.name in about.decisions]
        rows.append(("Decisions", _values(chosen, solution.decisions)))
    if prices and (shown := shown_prices(solution)):
        priced = [f"{name}: {number(shown[name])}" for name in binding_first(shown)]
        rows.append(("Shadow prices", listing(priced, _MOST)))
    end = solution.at(solution.final_time)
    endless = "At rest" if solution.settled else "Last computed"
    return [*rows, (endless if about.longest == math.inf else "Final state", _values(about.states, end))]


def _short_list(names: Iterable[str]) -> dict[str, list[str]]:
    """Each long vector with its entries, and every other name with itself."""
    found: dict[str, list[str]] = {}
    for name, members in grouped(names).items():
        found |= {name: members} if len(members) > _MOST else {entry: [entry] for entry in members}
    return found


def _values(quantities: Sequence[Quantity], values: Mapping[str, float]) -> str:
    units, parts = {q.name: q.unit for q in quantities}, []
    for name, members in _short_list(units).items():
        own, unit = [values[entry] for entry in members], units[members[0]]
        extent = f"{number(min(own), 4)} to {amount(max(own), unit, 4)} ({len(own):,} entries)"
        parts.append(f"{name} = {extent if len(own) > 1 else amount(own[0], unit)}")
    return listing(parts, _MOST)


def optimality(solution: Solution) -> str:
    """How far the evidence goes, and why. To be shown only for a solution that is `solved`."""
    return f"{solution.optimality}: {solution.evidence}" if solution.evidence else solution.optimality


def _rivals(solution: Solution) -> str:
    """The best few, with semicolons between them because the numbers hold commas."""
    shown, rest = solution.rivals[:MOST_RIVALS], len(solution.rivals) - MOST_RIVALS
    return "; ".join(number(value, 10) for value in shown) + (f" and {rest:,} more" if rest > 0 else "")


def _held(hold: float) -> str:
    return f", constant over periods of {number(hold)}," if hold else ""


def _headline(solution: Solution) -> str:
    name, method = solution.problem.name, method_name(solution)
    if simulated(solution):
        return f"{name}: a simulation, not optimised" + (
            f" ({solution.evidence})" if solution.evidence else ""
        )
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
    length = counted(end, "step") if about.discrete else number(end)
    if about.longest == math.inf:
        length = f"infinite, computed {'for' if about.discrete else 'to t ='} {length}"
    elif about.shortest < about.longest:
        length += f", chosen between {number(about.shortest)} and {number(about.longest)}"
    if about.origin is not None:
        length += f" ({date(about, 0)} to {date(about, end)})"
    tail = f"; {number(solution.tail)} of the objective comes later" if solution.tail else ""
    return f"{length}{tail}; {discounting(about)}"


def _verdict(solution: Solution) -> str:
    certificate = solution.certificate
    if certificate is None or not certificate.residuals:
        return "none; ocfish.verify(problem, solution) makes one"
    if certificate.passed:
        return f"passed all {len(certificate.residuals)} checks"
    failures = [f"{r.name} ({small(r.value)}, allowed {small(r.threshold)})" for r in certificate.failures]
    return f"FAILED: {listing(failures, _MOST)}"


def solution_findings(solution: Solution) -> Document:
    overview = Section("", _facts(solution, prices=False))  # the prices have a table of their own
    said = solution.certificate.notes if solution.certificate else ()
    if simulated(solution):
        caution = "The controls were given, not chosen. Nothing here says that they are the best."
        faults = [] if solution.certificate is None else ["They break constraints."]
        if not solution.error_estimate <= solution.tol:
            faults.append("The path is less accurate than was asked.")
        sections = [
            overview,
            Section("Broken constraints", notes=said),
            *policy_sections(solution, "Given policy"),
        ]
        return Document(
            _headline(solution), "bad" if faults else "plain", sections, " ".join([caution, *faults])
        )
    overview = replace(overview, notes=said)
    if solved(solution):
        sections = [overview, *policy_sections(solution, "Policy"), _prices(solution, "Shadow prices")]
        return Document(_headline(solution), "good", sections)
    sections = [
        overview,
        *policy_sections(solution, "Policy of this attempt (not verified)"),
        _prices(solution, "Multipliers of this attempt (not verified)"),
    ]
    caution = "This is not an answer. Use it to find what went wrong, and not as advice."
    return Document(_headline(solution), "bad", sections, caution)


def policy_sections(solution: Solution, title: str) -> list[Section]:
    about = solution.problem
    rows = [
        [q.name, "\n".join([*filter(None, [_held(about.holds[j]).lstrip(", ")]), *policy(solution, j)])]
        for j, q in enumerate(about.controls)
        if q.name not in about.decisions
    ]
    holds = dict.fromkeys(
        h for q, h in zip(about.controls, about.holds, strict=True) if h and q.name not in about.decisions
    )
    return [Section(title, rows), *(schedule(solution, hold, f"{title}, by period") for hold in holds)]


def _prices(solution: Solution, title: str) -> Section:
    limited = _constraints(solution)
    rows = [[name, limits(limited[name]), number(price)] for name, price in shown_prices(solution).items()]
    return Section(title, rows, ["Constraint", "Limit", "Price"], "<<>", [_PRICES] if rows else [])


def _constraints(solution: Solution) -> dict[str, Quantity]:
    about = solution.problem
    return {q.name: q for q in (*about.integrals, *about.terminals, *about.paths)}


def shadow_prices(solution: Solution) -> dict[str, float]:
    """By constraint. The bounds of a state are left out unless they bind."""
    duals = solution.duals
    if duals is None:
        return {}
    prices = np.concatenate([duals.integrals, duals.terminals, duals.paths]).tolist()
    found, sizes = dict(zip(_constraints(solution), prices, strict=True)), _sizes(solution)
    for q in solution.problem.paths:
        if q.role is Role.BOUNDS and _negligible(solution, found[q.name], sizes[q.owner]):
            del found[q.name]
    return found


def shown_prices(solution: Solution) -> dict[str, float]:
    """The same, with 0 for a price that the objective's tolerance cannot tell from 0.

    An interior-point method leaves such a price on every constraint that does not bind.
    """
    prices, limited = shadow_prices(solution), _constraints(solution)
    scales = _scales(solution, {limited[name].formula for name in prices})
    for name, price in prices.items():
        limit = _largest_limit(limited[name])
        # Against a limit of zero, the size of the expression is a guess, so leave a wide margin.
        if _negligible(solution, price, max(limit, scales[limited[name].formula]) * (1 if limit else 1e3)):
            prices[name] = 0.0
    return prices


def binding_first(prices: dict[str, float]) -> list[str]:
    """The names in the order for a short list, where a run of zeros must not hide the rest."""
    return sorted(prices, key=lambda name: prices[name] == 0)


def _scales(solution: Solution, formulas: set[str]) -> dict[str, float]:
    """The largest number in each formula. A tiny limit, such as a closure, can have a real price."""
    about, sizes = solution.problem, _sizes(solution)
    named = {q.name: max(sizes[q.name], _largest_limit(q)) for q in (*about.states, *about.controls)}
    named |= {name: abs(value) for name, value in about.parameters}
    return {
        text: max([1.0, *map(float, _NUMBER.findall(text)), *(v for n, v in named.items() if n in text)])
        for text in formulas
    }


def _largest_limit(q: Quantity) -> float:
    return max((abs(side) for side in (q.lower, q.upper) if math.isfinite(side)), default=0.0)


def _sizes(solution: Solution) -> dict[str, float]:
    return dict(zip(solution.names, np.abs(solution.curves.values).max(axis=(0, 1)).tolist(), strict=False))


def _negligible(solution: Solution, price: float, size: float) -> bool:
    """Moving the limit by `size` would change the objective by less than its tolerance."""
    return abs(price) * size <= solution.tol * abs(solution.objective)
