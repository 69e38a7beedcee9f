"""Every known answer by both methods, compared with the reference and with the stored baseline."""

from __future__ import annotations

from itertools import product
from operator import itemgetter
from statistics import median

from benchmarks import baseline
from benchmarks.isolated import solve_alone
from benchmarks.known import ENDLESS, KNOWN
from benchmarks.report import METHODS, Options, Report

TOL = 1e-8
PROBLEMS = KNOWN | ENDLESS
QUICK = ("tac", "clark", "food-chain", "bryson-denham", "delay", "brock-mirman")


def run(options: Options) -> Report:
    report = Report()
    for name, method in product(QUICK if options.quick else PROBLEMS, METHODS):
        known = PROBLEMS[name]
        found = solve_alone(known.build, method, min(options.repeats, 3), tol=TOL)
        error = abs(found.objective / known.objective - 1)
        row = {
            "Problem": name,
            "Method": method,
            "Error": error,
            "Estimate": found.estimate,
            "Certificate": "passed" if found.certified else "none",
            "Iterations": found.stats.iterations,
            "Nodes": found.stats.nodes,
            "Unknowns": found.stats.unknowns,
            "CPU s": found.seconds,
            "Peak MB": found.peak,
        }
        report.records.append(row)
        if not found.certified:
            report.failures.append(f"{baseline.key(row)} is not solved. {found.message}")
        elif not error <= TOL + known.digits:
            report.failures.append(f"{baseline.key(row)} is marked as solved, but is out by {error:.1e}.")
    for method in METHODS:
        rows = [row for row in report.records if row["Method"] == method]
        worst, slowest = (max(rows, key=itemgetter(column)) for column in ("Error", "CPU s"))
        report.rows.append(
            {
                "Method": method,
                "Certified": f"{sum(row['Certificate'] == 'passed' for row in rows)} of {len(rows)}",
                "Largest error": f"{worst['Error']:.1e} ({worst['Problem']})",
                "Median CPU s": median(row["CPU s"] for row in rows),
                "Most CPU s": f"{slowest['CPU s']:.2g} ({slowest['Problem']})",
            }
        )
    if not options.rewrite_baseline:
        report.failures += baseline.regressions(report.records, baseline.read(options.baseline), TOL)
    elif report.failures:
        report.failures.append("The baseline was left as it is.")
    else:
        baseline.write(options.baseline, report.records)
    return report
