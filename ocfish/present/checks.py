"""Certificates and cross-checks as tables."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from itertools import zip_longest
from operator import or_

from ocfish.errors import NotConverged
from ocfish.present.document import Document, Section
from ocfish.present.summary import (
    MOST_RIVALS,
    binding_first,
    method_name,
    optimality,
    policy_sections,
    shown_prices,
    simulated,
    solution_findings,
    solved,
)
from ocfish.present.text import listing, notes, number, small, table, wrapped
from ocfish.results.crosscheck import Crosscheck
from ocfish.results.records import Certificate, Residual
from ocfish.results.solution import Solution

_MOST_PRICES = 6


def _certificate_section(certificate: Certificate) -> Section:
    rows = [_row(r) for r in certificate]
    return Section("", rows, ["Check", "error", "allowed", ""], "<>>!", certificate.notes)


def certificate_document(certificate: Certificate) -> Document:
    count, failures = len(certificate.residuals), len(certificate.failures)
    sections = [_certificate_section(certificate)]
    if certificate.passed:
        return Document(f"Certificate: passed all {count} checks", "good", sections)
    why = f"{failures} of {count} checks" if count else "(nothing was checked)"
    return Document(f"Certificate: FAILED {why}", "bad", sections)


def certificate_text(certificate: Certificate) -> str:
    document = certificate_document(certificate)
    lines, (section,) = [document.headline], document.sections
    if section.rows:
        lines += ["", *table([section.header, *section.rows], "<>><")]
    if section.notes:
        lines += ["", *notes(section.notes)]
    return "\n".join(lines)


def _comparison(check: Crosscheck) -> tuple[Section, Section, Section]:
    """The results, the certificates, and the differences."""
    solutions, certificates = [s for s, _ in check.witnesses.values()], _certificates(check)
    results = [
        ["objective", *(number(s.objective, 10) for s in solutions)],
        ["estimated relative error", *(small(s.error_estimate) for s in solutions)],
    ]
    verified = _verified(check)
    results.append(["optimality", *(s.optimality if s else "-" for s in verified)])
    rivals = [s.rivals[:MOST_RIVALS] if s else () for s in verified]
    for rank, pair in enumerate(zip_longest(*rivals), 1):
        results.append([f"rival optimum {rank}", *("-" if v is None else number(v, 10) for v in pair)])
    prices = [shown_prices(s) for s in solutions]
    for name in binding_first(reduce(or_, reversed(prices)))[:_MOST_PRICES]:
        cells = [
            number(own.get(name, 0)) if s.duals else "-" for s, own in zip(solutions, prices, strict=True)
        ]
        results.append([f"shadow price of {name}", *cells])
    results.append(["iterations", *(f"{s.stats.iterations:,}" for s in solutions)])

    checks = []
    for name in dict.fromkeys(r.name for c in certificates.values() for r in c):
        found = {method: c[name] for method, c in certificates.items() if name in c}
        cells = [small(found[method].value) if method in found else "-" for method in certificates]
        allowed = " / ".join(dict.fromkeys(small(r.threshold) for r in found.values()))
        failed = [method for method, r in found.items() if not r.passed]
        checks.append([name, *cells, allowed, f"{_mark(not failed)} {', '.join(failed)}".rstrip()])

    differences = [_row(d) for d in check.differences]
    title, columns = "Both methods" if check.textbook is None else "All three methods", ">" * len(solutions)
    return (
        Section(title, results, ["Result", *certificates], f"<{columns}"),
        Section("Certificates", checks, ["Certificate", *certificates, "allowed", ""], f"<{columns}>!"),
        Section("Agreement", differences, ["Difference between the methods", "found", "allowed", ""], "<>>!"),
    )


def _remarks(check: Crosscheck) -> list[str]:
    claims = [f"By {method_name(s)}, {optimality(s)}." for s in _verified(check) if s and s.evidence]
    unchecked = [note for certificate in _certificates(check).values() for note in certificate.notes]
    return list(dict.fromkeys([*check.notes, *claims, *unchecked]))


def _verified(check: Crosscheck) -> list[Solution | None]:
    """Each method's solution, or None if it is only an attempt and so has no claim to optimality."""
    pairs = check.witnesses.values()
    return [solution if solved(solution) and certificate.passed else None for solution, certificate in pairs]


def crosscheck_text(check: Crosscheck) -> str:
    rows: list[list[str]] = []
    sections = _comparison(check)
    for section in sections:
        # All that is allowed stands in one column.
        gap = [""] * (len(check.witnesses) - 1) if section is sections[-1] else []
        rows += [[], [section.header[0], *gap, *section.header[1:]]]
        rows += [[f"  {name}", *gap, *cells] for name, *cells in section.rows]
    lines = [*wrapped(_crosscheck_headline(check)), *table(rows, f"<{'>' * len(check.witnesses)}><")]
    said = _remarks(check)
    return "\n".join([*lines, "", *notes(said)] if said else lines)


def _crosscheck_headline(check: Crosscheck) -> str:
    name, certificates = check.direct.problem.name, _certificates(check)
    if check.passed:
        count = "Both" if check.textbook is None else "All three"
        return f"{name}: cross-check passed. {count} solutions are verified, and they agree."
    faults = [f"The {method} solution is not verified." for method, c in certificates.items() if not c.passed]
    if apart := [d.name for d in check.differences if not d.passed]:
        faults.append(f"The methods differ in: {listing(apart, 5)}.")
    if not check.differences:
        faults.append("Nothing was compared.")
    return f"{name}: cross-check FAILED. {' '.join(faults)}"


def _certificates(check: Crosscheck) -> dict[str, Certificate]:
    return {method: certificate for method, (_, certificate) in check.witnesses.items()}


def _row(found: Residual) -> list[str]:
    return [found.name, small(found.value), small(found.threshold), _mark(found.passed)]


def _mark(passed: bool) -> str:
    return "ok" if passed else "FAILED"


def crosscheck_findings(check: Crosscheck) -> Document:
    result, certificates, differences = _comparison(check)
    sections = [replace(result, notes=_remarks(check)), certificates, differences]
    caution = "" if check.passed else "The methods do not confirm each other. No result is cross-checked."
    return Document(_crosscheck_headline(check), "good" if check.passed else "bad", sections, caution)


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
        sections += policy_sections(solution, f"Policy of {method_name(solution)} ({standing})")
    return sections


def certified(check: Crosscheck) -> list[Solution]:
    """The solutions, each with the certificate by which the cross-check judged it."""
    pairs = check.witnesses.values()
    return [replace(solution, certificate=certificate) for solution, certificate in pairs]


def evidence(solution: Solution) -> list[Section]:
    """The certificate's table. Its notes are among the findings already."""
    if simulated(solution) or solution.certificate is None:
        return []
    return [replace(_certificate_section(solution.certificate), title="Certificate", notes=())]
