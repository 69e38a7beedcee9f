"""Random models with two peaks, fixed costs or branches: is any certified answer false?"""

from __future__ import annotations

from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.pitfalls import KINDS, VERDICTS, Judgement, judge
from benchmarks.pitfalls.verdicts import ANSWERED, FALSE
from benchmarks.report import Options, Report, Target

_LEAST_SHARE = 200 / 3
"""Per cent of the draws that a method should answer. Refusing them all would never be wrong."""


def run(options: Options) -> Report:
    draws = [(seed, kind) for kind in options.kinds or KINDS for seed in options.seeds]
    with ProcessPoolExecutor(options.jobs) as pool:
        judged = pool.map(partial(judge, methods=options.methods), *zip(*draws, strict=True))
        return summarise(dict(zip(draws, judged, strict=True)), options)


def summarise(judged: dict[tuple[int, str], dict[str, Judgement]], options: Options) -> Report:
    """`judged` has the judgement of each method, by seed and kind."""
    report = Report(notes=[f"Seeds {options.seeds[0]} to {options.seeds[-1]} of each kind."])
    for method in options.methods:
        counts: dict[tuple[str, str], Counter[str]] = {}
        for (seed, kind), judgements in judged.items():
            found = judgements[method]
            counts.setdefault((kind, found.form), Counter())[found.verdict] += 1
            about = {"Kind": kind, "Seed": seed, "Form": found.form, "Method": method}
            report.records.append(about | {"Verdict": found.verdict, "Reason": found.reason})
            if found.verdict in FALSE:
                report.failures.append(f"{method} is {found.verdict} on {kind} {seed}: {found.reason}.")
        for (kind, form), count in counts.items():
            about = {"Method": method, "Kind": kind, "Form": form}
            report.rows.append(about | {word.capitalize(): count[word] for word in VERDICTS})
        answered = sum(count[word] for count in counts.values() for word in ANSWERED)
        report.targets.append(
            Target(f"{method}: % answered", 100 * answered / len(judged), _LEAST_SHARE, True)
        )
    return report
