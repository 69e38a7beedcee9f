"""Every known answer by both methods, compared with the reference and with the stored baseline."""

from __future__ import annotations

from itertools import product

from benchmarks import baseline
from benchmarks.isolated import solve_alone
from benchmarks.known import ENDLESS, KNOWN
from benchmarks.report import Options, Report

TOL = 1e-8
PROBLEMS = KNOWN | ENDLESS
QUICK = ("tac", "clark", "food-chain", "bryson-denham", "delay", "brock-mirman")


def run(options: Options) -> Report:
    report = Report()
    for name, method in product(QUICK if options.quick else PROBLEMS, ("direct", "sweep")):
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
        report.rows.append(row)
        if not found.certified:
            report.failures.append(f"{baseline.key(row)} is not solved. {found.message}")
        elif not error <= TOL + known.digits:
            report.failures.append(f"{baseline.key(row)} is marked as solved, but is out by {error:.1e}.")
    if not options.rewrite_baseline:
        report.failures += baseline.regressions(report.rows, baseline.read(options.baseline), TOL)
    elif report.failures:
        report.failures.append("The baseline was left as it is.")
    else:
        baseline.write(options.baseline, report.rows)
    return report
