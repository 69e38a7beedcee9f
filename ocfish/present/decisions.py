"""Sensitivities and the comparison of policies over draws, as text."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ocfish.present.text import notes, number, table, wrapped

if TYPE_CHECKING:
    from ocfish.results.robustness import Robustness
    from ocfish.results.sensitivities import Sensitivities

_MOST_RISKS = 8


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
    rest = len(names) - _MOST_RISKS
    return "\n".join([*lines, *notes([f"{rest:,} more constraints are broken."] * (rest > 0))])


def _figure(value: float, digits: int = 6) -> str:
    return "none" if math.isnan(value) else number(value, digits)
