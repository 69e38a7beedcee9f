"""ocfish against other solvers at equal accuracy, judged by re-integrating each returned control."""

from __future__ import annotations

import math
from collections import defaultdict
from contextlib import ExitStack, closing
from functools import partial

from benchmarks.peers.cases import CASES, Setting
from benchmarks.peers.contestant import PEERS, Attempt, Contestant, interpreter
from benchmarks.peers.search import recorded
from benchmarks.report import Options, Report, Target
from benchmarks.timing import least

Entry = tuple[str, float]
"""A contestant and the accuracy that it is to reach."""


def run(options: Options) -> Report:
    report, present = Report(), {}
    with ExitStack() as stack:
        for name in ("ocfish", *PEERS):
            if (python := interpreter(name, options.pythons)) is None:
                report.notes.append(f"{name}: skipped, as it is not installed. Add `--install {name}`.")
                continue
            try:
                present[name] = stack.enter_context(closing(Contestant(name, python)))
                report.notes.append(f"{name} runs with {present[name].versions}.")
            except ChildProcessError as error:
                if name == "ocfish":
                    raise
                report.notes.append(f"{name}: skipped, as {error}.")
        for case in list(CASES)[: 1 if options.quick else None]:
            _race(case, present, options.repeats, report)
    return report


def _race(case: str, present: dict[str, Contestant], repeats: int, report: Report) -> None:
    settings: dict[Entry, Setting] = {
        (name, row["accuracy"]): row["setting"]
        for name, cases in recorded().items()
        if name in present
        for row in cases[case]
    }
    rivals = sorted(settings, key=lambda entry: (entry[1], PEERS.index(entry[0])))
    settings |= {("ocfish", accuracy): {"tol": accuracy} for _, accuracy in rivals}
    report.notes += [
        f"{case}: no grid that was tried brings {name} within 10%."
        for name, cases in recorded().items()
        if name in present and not cases[case]
    ]
    attempts: dict[Entry, list[Attempt]] = defaultdict(list)

    def trial(entry: Entry) -> float:
        # A solve that takes seconds is far from a close call, and one repeat of it is enough.
        done = attempts[entry]
        if len(done) < 2 or done[-1].seconds < 1:
            done.append(present[entry[0]].solve(case, settings[entry]))
        return done[-1].seconds

    seconds = dict(zip(settings, least([partial(trial, entry) for entry in settings], repeats), strict=True))
    if close := [entry for entry in rivals if entry[0] == "yapss"]:
        # Solves this short can all fall in a slow spell of the machine, so the closest race gets more rounds.
        close.append(("ocfish", close[0][1]))
        seconds |= dict(
            zip(close, least([partial(trial, entry) for entry in close], 8 * repeats), strict=True)
        )
    errors = {entry: attempts[entry][-1].error() for entry in settings}
    for entry, error in errors.items():
        if not error <= entry[1]:
            line = f"{case}: {entry[0]} misses {entry[1]:.0e}. {attempts[entry][-1].failure}".strip()
            (report.failures if entry[0] == "ocfish" else report.notes).append(line)
    for entry in rivals:
        name, accuracy = entry
        ours = ("ocfish", accuracy)
        fair = errors[entry] <= accuracy and errors[ours] <= accuracy
        ratio = seconds[entry] / seconds[ours] if fair else math.nan
        report.rows.append(
            {
                "Problem": case,
                "Accuracy": f"{accuracy:.0e}",
                "Peer": name,
                "Its error": errors[entry],
                "Its CPU s": seconds[entry],
                "ocfish error": errors[ours],
                "ocfish CPU s": seconds[ours],
                "Peer / ocfish": ratio,
                "Faster": "no contest" if not fair else "ocfish" if ratio > 1 else f"**{name}**",
            }
        )
        if name == "yapss":
            report.targets.append(Target(f"{case}: ocfish / YAPSS", 1 / ratio, 0.8))
            report.targets.append(Target(f"{case}: ocfish / YAPSS, the further aim", 1 / ratio, 0.5))
        if name == "opti" and accuracy == min(level for peer, level in rivals if peer == name):
            report.targets.append(
                Target(f"{case}: Opti / ocfish at {accuracy:.0e}", ratio, 10, at_least=True)
            )
