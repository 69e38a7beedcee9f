"""The share of random fisheries that each method solves, and whether any answer is wrong."""

from __future__ import annotations

from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from benchmarks.fisheries import judge
from benchmarks.report import Options, Report, Target

_LEAST_SHARE = 98


def run(options: Options) -> Report:
    seeds = options.seeds
    with ProcessPoolExecutor() as pool:
        verdicts = dict(zip(seeds, pool.map(judge, seeds), strict=True))
    judges = ", ".join(f"{by} {n}" for by, n in Counter(v["judge"] for v in verdicts.values()).most_common())
    report = Report(notes=[f"Seeds {seeds[0]} to {seeds[-1]}. Judged by: {judges}."])
    feasible = [v for v in verdicts.values() if "infeasible" not in v.values()]
    for method in ("direct", "sweep"):
        kinds = ("solved", "infeasible", "failed", "local", "wrong")
        found = {kind: [seed for seed, v in verdicts.items() if v[method] == kind] for kind in kinds}
        report.rows.append({"Method": method} | {kind.title(): len(found[kind]) for kind in kinds})
        if found["failed"]:
            report.notes.append(f"{method} does not converge on seeds {found['failed']}.")
        if found["local"]:
            report.notes.append(f"{method} stops at a lesser local optimum on seeds {found['local']}.")
        if found["wrong"]:
            report.failures.append(f"{method} is wrong on seeds {found['wrong']}.")
        if feasible:
            share = 100 * sum(v[method] == "solved" for v in feasible) / len(feasible)
            report.targets.append(Target(f"{method}: % of feasible solved", share, _LEAST_SHARE, True))
            if share < _LEAST_SHARE:
                report.failures.append(f"{method} solves too few.")
    return report
