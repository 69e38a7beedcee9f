"""The share of each kind of random fishery that each method solves, and whether any answer is wrong."""

from __future__ import annotations

from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.fisheries import KINDS, VERDICTS, Judgement, judge
from benchmarks.report import Options, Report, Target

_LEAST_SHARE = 98
"""Per cent of the feasible draws. A target over all kinds, and a requirement for the kind below."""
_REQUIRED = "surplus"
"""Its local optima lie far apart, so an inexact answer there is an error and not a close rival."""
_LISTED = 8
"""Seeds named in a note. The rest are in the JSON."""


def run(options: Options) -> Report:
    seeds, kinds = options.seeds, options.kinds or KINDS
    with ProcessPoolExecutor(options.jobs) as pool:
        pending = {
            kind: pool.map(partial(judge, kind=kind, methods=options.methods), seeds) for kind in kinds
        }
        judged = {kind: dict(zip(seeds, results, strict=True)) for kind, results in pending.items()}
    return summarise(judged, options)


def summarise(judged: dict[str, dict[int, Judgement]], options: Options) -> Report:
    draws = [judgement for by_seed in judged.values() for judgement in by_seed.values()]
    found = Counter(name for judgement in draws for name in judgement.attained if name not in options.methods)
    judges = ", ".join(f"{name} {count}" for name, count in found.most_common()) or "none"
    seeds = f"Seeds {options.seeds[0]} to {options.seeds[-1]} of each kind."
    report = Report(notes=[f"{seeds} Draws with a feasible policy from each judge: {judges}."])
    for kind, by_seed in judged.items():
        for method in options.methods:
            _tally(report, kind, method, by_seed)
    for method in options.methods:
        if (share := _share(draws, method)) is not None:
            report.targets.append(Target(f"{method}: % of feasible solved", share, _LEAST_SHARE, True))
    return report


def _tally(report: Report, kind: str, method: str, by_seed: dict[int, Judgement]) -> None:
    seeds = {word: [seed for seed, j in by_seed.items() if j.verdicts[method] == word] for word in VERDICTS}
    report.rows.append(
        {"Kind": kind, "Method": method} | {word.title(): len(seeds[word]) for word in VERDICTS}
    )
    report.records += [
        {"Kind": kind, "Seed": seed, "Method": method, "Verdict": j.verdicts[method], "Reason": reason}
        for seed, j in by_seed.items()
        if (reason := j.reasons.get(method))
    ]
    if seeds["failed"]:
        report.notes.append(f"{method} fails on {kind} {_listed(seeds['failed'])}.")
    for word in ("wrong", "inexact") if kind == _REQUIRED else ("wrong",):
        if seeds[word]:
            report.failures.append(f"{method} is {word} on {kind} {_listed(seeds[word])}.")
    share = _share(list(by_seed.values()), method)
    if kind == _REQUIRED and share is not None and share < _LEAST_SHARE:
        report.failures.append(f"{method} solves too few of the kind {kind}.")


def _share(draws: list[Judgement], method: str) -> float | None:
    """Per cent solved, of the draws that no method has soundly called infeasible."""
    feasible = [j.verdicts[method] for j in draws if "infeasible" not in j.verdicts.values()]
    return 100 * feasible.count("solved") / len(feasible) if feasible else None


def _listed(seeds: list[int]) -> str:
    more = f" and {len(seeds) - _LISTED} more" if len(seeds) > _LISTED else ""
    return ", ".join(map(str, seeds[:_LISTED])) + more
