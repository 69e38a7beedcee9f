"""Studies as text: a scan, sensitivities, and the comparison of policies over draws."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ocfish.present.text import counted, listing, notes, number, table, wrapped
from ocfish.results.csv_text import one_line
from ocfish.results.robustness import Robustness
from ocfish.results.scan import Columns, Record
from ocfish.results.sensitivities import Sensitivities

_ROWS = 20
_REASONS = 5
_INPUTS = 6
"""So many rows, reasons and columns of inputs fill a screen. The CSV table has them all."""
_RIVALS = 2
"""More would not fit on the line of a case."""
_MOST_RISKS = 8


@dataclass
class Digest:
    """The counts, the first rows and the first failures of a scan of any length."""

    name: str
    columns: Columns
    counts: Counter[str] = field(default_factory=Counter)
    first: list[Record] = field(default_factory=list)
    failures: list[Record] = field(default_factory=list)

    @property
    def failed(self) -> int:
        return self.counts.total() - self.counts["solved"]

    def add(self, record: Record) -> None:
        self.counts[record["status"]] += 1
        if len(self.first) < _ROWS:
            self.first.append(record)
        if record["error"] and len(self.failures) < _REASONS:
            self.failures.append(record)

    def __str__(self) -> str:
        total, columns = self.counts.total(), self.columns
        tally = "".join(f", {count:,} {status}" for status, count in self.counts.most_common())
        shown = ["case", *["label"] * columns.labelled, *columns.inputs[:_INPUTS], "objective", "status"]
        optimality, _, rivals = columns.claims
        contested = any(record[rivals] for record in self.first)
        shown += [optimality, *[rivals] * contested]
        rows = [shown, *([_cell(record[name]) for name in shown] for record in self.first)]
        lines = [f"Scan of {self.name}: {counted(total, 'case')}{tally}.", ""]
        words = ("label", "status", optimality, rivals)
        lines += table(rows, "".join("<" if name in words else ">" for name in shown))
        if total > _ROWS:
            lines.append(f"and {total - _ROWS:,} more")
        lines += self._evidence()
        if self.failures:
            lines.append("")
        for record in self.failures:
            lines += wrapped(f"Case {_cell(record['case'])}: {one_line(record['error'])}", "", "  ")
        if self.failed > _REASONS:
            lines.append(f"{self.failed - _REASONS:,} more failed.")
        return "\n".join(lines)

    def _evidence(self) -> list[str]:
        """The sentences behind the optimality of the rows that are shown, each with its cases."""
        optimality, evidence, _ = self.columns.claims
        cases: dict[str, list[str]] = {}
        for record in self.first:
            if record[evidence]:
                sentence = f"{record[optimality]}: {one_line(record[evidence])}"
                cases.setdefault(sentence, []).append(_cell(record["case"]))
        lines = [""] if cases else []
        for sentence, numbers in list(cases.items())[:_REASONS]:
            lines += wrapped(
                f"Case{'s' * (len(numbers) > 1)} {listing(numbers, _REASONS)}, {sentence}.", "", "  "
            )
        return lines


def _cell(value: object) -> str:
    if isinstance(value, list):
        return "; ".join(map(_cell, value[:_RIVALS])) + ("; ..." if len(value) > _RIVALS else "")
    return "" if value is None else number(value, 7) if isinstance(value, float) else one_line(value)[:40]


def sensitivities_text(found: Sensitivities, values: Mapping[str, float], objective: float) -> str:
    if not found:
        return "The problem has no parameters. Declare them with problem.parameters()."
    rows = [["parameter", "value", "derivative", "elasticity"]]
    rows += [[n, number(values[n]), _figure(found[n]), _figure(e, 4)] for n, e in found.elasticities.items()]
    reasons = notes(f"No derivative in {name}: {reason}." for name, reason in found.missing.items())
    return "\n".join([f"Sensitivities of the objective {number(objective)}", *table(rows, "<>>>"), *reasons])


def robustness_text(found: Robustness) -> str:
    trials, nominal = (found.nominal, found.robust), found.nominal
    count, sense = len(nominal.broken), nominal.solution.problem.sense
    names = list(nominal.risks | found.robust.risks)
    rows = [
        ["", "policy for the mean", "robust policy"],
        ["objective under the mean parameters", *(_figure(t.at_mean) for t in trials)],
        ["mean over the draws", *(_figure(float(np.mean(t.objectives))) for t in trials)],
        ["worst draw", *(_figure(sense * np.min(sense * np.array(t.objectives))) for t in trials)],
        ["draws that break a constraint", *(f"{round(t.risk * count)} of {count}" for t in trials)],
    ]
    for name in names[:_MOST_RISKS]:
        rows.append([f"  {name}", *(f"{round(t.risks.get(name, 0) * count)} of {count}" for t in trials)])
    share = f" ({found.cost / abs(nominal.at_mean):.1%})" if nominal.at_mean and found.cost > 0 else ""
    lines = [f"{nominal.solution.problem.name}: {count:,} draws, aim {found.aim!r}", *table(rows, "<>>")]
    lines += wrapped(f"Under the mean parameters, robustness costs {_figure(found.cost)}{share}.")
    if len(names) > _MOST_RISKS:
        lines += notes([f"{len(names) - _MOST_RISKS:,} more constraints are broken."])
    return "\n".join(lines)


def _figure(value: float, digits: int = 6) -> str:
    return "none" if math.isnan(value) else number(value, digits)
