"""Certificates and cross-checks as tables."""

from __future__ import annotations

from ocfish.present.summary import shadow_prices
from ocfish.present.text import listing, notes, number, small, table, wrapped
from ocfish.results.crosscheck import Crosscheck
from ocfish.results.records import Certificate, Residual

_MOST_PRICES = 6


def certificate_text(certificate: Certificate) -> str:
    count, failures = len(certificate.residuals), len(certificate.failures)
    if certificate.passed:
        lines = [f"Certificate: passed all {count} checks"]
    else:
        why = f"{failures} of {count} checks" if count else "(nothing was checked)"
        lines = [f"Certificate: FAILED {why}"]
    if count:
        rows = [[r.name, small(r.value), small(r.threshold), _mark(r.passed)] for r in certificate]
        lines += ["", *table([["Check", "error", "allowed", ""], *rows], "<>><")]
    if certificate.notes:
        lines += ["", *notes(certificate.notes)]
    return "\n".join(lines)


def crosscheck_text(check: Crosscheck) -> str:
    both = (check.direct, check.sweep)
    certificates = {"direct": check.direct_certificate, "sweep": check.sweep_certificate}
    rows = [
        ["Result", "direct", "sweep"],
        ["  objective", *(number(s.objective, 10) for s in both)],
        ["  estimated relative error", *(small(s.error_estimate) for s in both)],
    ]
    prices = [shadow_prices(s) for s in both]
    for name in list(prices[0] | prices[1])[:_MOST_PRICES]:
        cells = [number(s.shadow_price(name)) if s.duals else "-" for s in both]
        rows.append([f"  shadow price of {name}", *cells])
    rows.append(["  iterations", *(f"{s.stats.iterations:,}" for s in both)])

    rows += [[], ["Certificate", "direct", "sweep", "allowed"]]
    for name in dict.fromkeys(r.name for c in certificates.values() for r in c):
        found = {method: c[name] for method, c in certificates.items() if name in c}
        cells = [small(found[method].value) if method in found else "-" for method in certificates]
        allowed = " / ".join(dict.fromkeys(small(r.threshold) for r in found.values()))
        failed = [method for method, r in found.items() if not r.passed]
        rows.append([f"  {name}", *cells, allowed, f"{_mark(not failed)} {', '.join(failed)}"])

    rows += [[], ["Difference between the methods", "", "found", "allowed"]]
    rows += [_difference(d) for d in check.differences]

    remarks = [*check.notes, *(n for c in certificates.values() for n in c.notes)]
    lines = [*wrapped(_headline(check, certificates)), "", *table(rows, "<>>><")]
    return "\n".join([*lines, "", *notes(dict.fromkeys(remarks))] if remarks else lines)


def _headline(check: Crosscheck, certificates: dict[str, Certificate]) -> str:
    name = check.direct.problem.name
    if check.passed:
        return f"{name}: cross-check passed. Both solutions are verified, and they agree."
    faults = [f"The {method} solution is not verified." for method, c in certificates.items() if not c.passed]
    if apart := [d.name for d in check.differences if not d.passed]:
        faults.append(f"The methods differ in: {listing(apart, 5)}.")
    if not check.differences:
        faults.append("Nothing was compared.")
    return f"{name}: cross-check FAILED. {' '.join(faults)}"


def _difference(found: Residual) -> list[str]:
    return [f"  {found.name}", "", small(found.value), small(found.threshold), _mark(found.passed)]


def _mark(passed: bool) -> str:
    return "ok" if passed else "FAILED"
