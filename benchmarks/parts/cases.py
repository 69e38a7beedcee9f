"""Models from elsewhere, by both methods: is each answer right, and does it come promptly?"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass

from benchmarks.cases import CASES, Case
from benchmarks.isolated import CRASHED, Run, solve_alone
from benchmarks.report import Options, Report, Row

VERDICTS = ("right", "wrong", "refused", "late")
SAMPLE = (
    "nea_tac15",  # ages, with state and mixed constraints
    "deriso",  # lags in discrete time
    "salmon_escapement",  # an infinite horizon
    "choke",  # held controls and yearly quotas
    "epidemic",  # a smooth control of four states
    "timber",  # bang-bang
    "chain",  # integral and terminal equations
    "bolza",  # an unknown constant
)
"""What the sweep solves in a quick run. The direct method is quick enough to solve every case."""
_LIMIT = 30
"""Seconds on the clock after which a solve is late: three times what a small model should ever take."""
_SLOWEST = 3
"""How many times the table names for each method."""


@dataclass(frozen=True)
class Outcome:
    name: str
    method: str
    verdict: str
    error: float
    seconds: float
    raised: str

    def row(self) -> Row:
        name = f"{self.name} (open)" if CASES[self.name].open else self.name
        about = {"Case": name, "Method": self.method, "Verdict": self.verdict}
        return about | {"Error": self.error, "CPU s": self.seconds, "Raises": self.raised}


def verdict(case: Case, method: str, found: Run) -> str:
    if not found.raised:
        return "right" if case.accepts(found.objective, method, found.optimality) else "wrong"
    if found.late:
        return "late"
    return "right" if found.raised != CRASHED and case.expects(found.message) else "refused"


def attempt(name: str, method: str, limit: float = _LIMIT) -> Outcome:
    case = CASES[name]
    found = solve_alone(case.build, method, limit=limit)
    error = math.nan if found.raised else case.error(found.objective)
    return Outcome(name, method, verdict(case, method, found), error, found.seconds, found.raised)


def run(options: Options) -> Report:
    report = Report()
    for method in options.methods:
        required = CASES if method == "direct" else SAMPLE
        outcomes = [attempt(name, method) for name in options.cases or (required if options.quick else CASES)]
        counts = Counter(outcome.verdict for outcome in outcomes)
        timed = sorted(
            (o for o in outcomes if o.verdict != "late" and o.seconds > 0), key=lambda o: -o.seconds
        )
        slowest = ", ".join(f"{o.name} {o.seconds:.1f}" for o in timed[:_SLOWEST])
        report.rows.append(
            {"Method": method}
            | {word.title(): counts[word] for word in VERDICTS}
            | {"Slowest, CPU s": slowest}
        )
        report.records += [outcome.row() for outcome in outcomes]
        report.details += [
            outcome.row() for outcome in outcomes if options.cases or outcome.verdict != "right"
        ]
        if wrong := [outcome.name for outcome in outcomes if outcome.verdict == "wrong"]:
            report.failures.append(f"{method} is wrong on {', '.join(wrong)}.")
        # A refusal is a regression where the case is known to be solved. Lateness may be load.
        if lost := [o.name for o in outcomes if o.verdict == "refused" and o.name in required]:
            report.failures.append(f"{method} no longer solves {', '.join(lost)}.")
    return report
