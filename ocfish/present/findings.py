"""What a solution or a cross-check found, as the tables of a notebook and of the report."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocfish.errors import NotConverged
from ocfish.present.checks import certificate_section, comparison, crosscheck_headline, remarks
from ocfish.present.dates import date
from ocfish.present.document import Document, Section
from ocfish.present.policy import policy
from ocfish.present.prices import constraints, shown_prices
from ocfish.present.statement import limits
from ocfish.present.summary import facts, headline, held, method_name, simulated, solved
from ocfish.present.text import number
from ocfish.results.crosscheck import Crosscheck
from ocfish.results.solution import Solution

_PRICES = (
    "A shadow price is the change in the objective, in present value, for each unit by which the limit is "
    "raised. It holds for small changes. A price too small for the tolerance to resolve is shown as 0."
)
_MOST_PERIODS = 100_000
_MOST_HELD = 8


def solution_findings(solution: Solution) -> Document:
    overview = Section("", [row for row in facts(solution) if row[0] != "Shadow prices"])
    said = solution.certificate.notes if solution.certificate else ()
    if simulated(solution):
        caution = "The controls were given, not chosen. Nothing here says that they are the best."
        faults = ["They break constraints."] * (solution.certificate is not None)
        faults += ["The path is less accurate than was asked."] * (
            not solution.error_estimate <= solution.tol
        )
        sections = [overview, Section("Broken constraints", notes=said), *_policy(solution, "Given policy")]
        return Document(
            headline(solution), "bad" if faults else "plain", sections, " ".join([caution, *faults])
        )
    overview = replace(overview, notes=said)
    if solved(solution):
        sections = [overview, *_policy(solution, "Policy"), _prices(solution, "Shadow prices")]
        return Document(headline(solution), "good", sections)
    sections = [
        overview,
        *_policy(solution, "Policy of this attempt (not verified)"),
        _prices(solution, "Multipliers of this attempt (not verified)"),
    ]
    caution = "This is not an answer. Use it to find what went wrong, and not as advice."
    return Document(headline(solution), "bad", sections, caution)


def crosscheck_findings(check: Crosscheck) -> Document:
    result, certificates, differences = comparison(check)
    sections = [replace(result, notes=remarks(check)), certificates, differences]
    caution = "" if check.passed else "The methods do not confirm each other. No result is cross-checked."
    return Document(crosscheck_headline(check), "good" if check.passed else "bad", sections, caution)


def crosscheck_policies(check: Crosscheck) -> list[Section]:
    """The agreed answer; without one, each method's policy, marked as what it is."""
    solutions = certified(check)
    try:
        if check.passed:
            return list(solution_findings(solutions[check.better is not check.direct]).sections)
    except NotConverged:
        pass
    sections = []
    for solution in solutions:
        standing = "not confirmed" if solved(solution) else "not verified"
        sections += _policy(solution, f"Policy of {method_name(solution)} ({standing})")
    return sections


def certified(check: Crosscheck) -> list[Solution]:
    """The solutions, each with the certificate by which the cross-check judged it."""
    pairs = check.witnesses.values()
    return [replace(solution, certificate=certificate) for solution, certificate in pairs]


def evidence(solution: Solution) -> list[Section]:
    """The certificate's table. Its notes are among the findings already."""
    if simulated(solution) or solution.certificate is None:
        return []
    return [replace(certificate_section(solution.certificate), title="Certificate", notes=())]


def _policy(solution: Solution, title: str) -> list[Section]:
    about = solution.problem
    rows = [
        [q.name, "\n".join([*filter(None, [held(about.holds[j]).lstrip(", ")]), *policy(solution, j)])]
        for j, q in enumerate(about.controls)
        if q.name not in about.decisions
    ]
    holds = dict.fromkeys(
        h for q, h in zip(about.controls, about.holds, strict=True) if h and q.name not in about.decisions
    )
    return [Section(title, rows), *(_schedule(solution, hold, f"{title}, by period") for hold in holds)]


def _schedule(solution: Solution, hold: float, title: str) -> Section:
    """The value in each period of the controls that are held for this long."""
    about, end = solution.problem, solution.final_time
    controls = [q for q, own in zip(about.controls, about.holds, strict=True) if own == hold]
    if not 0 < end / hold <= _MOST_PERIODS or len(controls) > _MOST_HELD:
        return Section(title)
    starts = hold * np.arange(np.ceil(end / hold - 1e-9))
    ends = np.minimum(starts + hold, end)
    values = solution.at(starts if about.discrete else (starts + ends) / 2)
    columns = [starts, ends, *(values[q.name] for q in controls)]
    for q, column in zip(controls, columns[2:], strict=True):
        column[np.abs(column) < 1e-6 * np.abs(solution[q.name]).max()] = 0
    header = ["From", "Until", *(f"{q.name} [{q.unit}]" if q.unit else q.name for q in controls)]
    rows = [[date(about, a), date(about, b), *map(number, row)] for a, b, *row in zip(*columns, strict=True)]
    return Section(title, rows, header, ">" * len(header))


def _prices(solution: Solution, title: str) -> Section:
    limited = constraints(solution)
    rows = [[name, limits(limited[name]), number(price)] for name, price in shown_prices(solution).items()]
    return Section(title, rows, ["Constraint", "Limit", "Price"], "<<>", [_PRICES] if rows else [])
