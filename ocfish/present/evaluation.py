"""An evaluation of harvest rules as tables."""

from __future__ import annotations

import math

from ocfish.names import stem
from ocfish.present.document import Document, Section
from ocfish.present.text import amount, counted, listing, number
from ocfish.results.evaluation import Evaluation, Performance, Risk

_MOST = 6
"""Quantities and constraints in a table. The result itself has them all."""
_RISKS = (
    "The probability of breaking a constraint: its mean over time, that it ever happens, and that of the "
    "worst time (ICES risks 1, 2 and 3)."
)
_BIAS = "The last is the largest of many estimates, so it is too high on average. More replicates lower it."
_VARIABILITY = "Variability is the sum of the absolute changes from one {} to the next, over the sum."


def evaluation_document(result: Evaluation) -> Document:
    runs = counted(result.replicates, "replicate")
    headline = f"{result.problem.name}: {counted(len(result), 'rule')} over {runs}"
    ruined = [
        f"The objective of {rule.name!r} is {rule.objective} in "
        f"{sum(map(math.isinf, rule.objectives)):,} of the replicates."
        for rule in result.values()
        if math.isinf(rule.objective)
    ]
    sections = [_objectives(result), _quantities(result), _risks(result), _setting(result)]
    return Document(headline, "plain", sections, " ".join(ruined))


def constraints(result: Evaluation) -> list[str]:
    """Most often broken first. A vector stands for its entries, and bounds that hold are left out."""
    known = result.best.risks
    worst = {name: max(rule.risk(name).mean for rule in result.values()) for name in known}
    bounds = {name for q in result.problem.paths if q.role.is_bound for name in (q.name, stem(q.name))}
    whole = [name for name in known if stem(name) == name or stem(name) not in known]
    return sorted((n for n in whole if worst[n] or n not in bounds), key=lambda n: -worst[n])


def has_objective(result: Evaluation) -> bool:
    return any(rule.objectives.any() for rule in result.values())


def percent(share: float) -> str:
    """A share that is not 0 never reads as 0."""
    if not math.isfinite(share):
        return str(share)
    return f"{100 * share:.1g}%" if 0 < share < 1e-3 else f"{share:.1%}" if share else "0"


def _objectives(result: Evaluation) -> Section:
    best = result.best

    def row(rule: Performance) -> list[str]:
        loss = ["", "", ""]
        if rule is not best and math.isfinite(best.objective):
            share = percent(rule.loss / abs(best.objective)) if best.objective else ""
            loss = [number(rule.loss, 4), _error(rule.loss_error), share]
        return [rule.name, number(rule.objective), _error(rule.standard_error), *loss]

    header = ["rule", "objective", "standard error", "loss", "its standard error", "relative loss"]
    return Section("", [row(rule) for rule in result.values() if has_objective(result)], header, "<>>>>>")


def _error(value: float) -> str:
    return number(float(f"{value:.2g}")) if 0 < value < math.inf else ""


def _quantities(result: Evaluation) -> Section:
    about = result.problem
    known = [q for q in (*about.outputs, *about.controls, *about.states) if q.name not in about.decisions]
    shown = sorted(known, key=lambda q: stem(q.name) != q.name)[:_MOST]
    rows = [
        [
            "" if i else q.name,
            rule.name,
            amount(rule.mean(q.name), q.unit, 4),
            percent(rule.variability(q.name)),
        ]
        for q in shown
        for i, rule in enumerate(result.values())
    ]
    notes = [_VARIABILITY.format("step" if about.discrete else f"period of {number(result.period)}")]
    if rest := [q.name for q in known if q not in shown]:
        notes.append(f"Not shown: {listing(rest, 3)}.")
    return Section("Over time", rows, ["", "rule", "mean", "variability"], "<<>>", notes)


def _risks(result: Evaluation) -> Section:
    names = constraints(result)
    rows = [
        ["" if i else name, rule.name, *(percent(share) for share in _three(rule.risk(name)))]
        for name in names[:_MOST]
        for i, rule in enumerate(result.values())
    ]
    notes = []
    if rows:
        notes.append(f"{_RISKS} {_BIAS}" if result.replicates > 1 else _RISKS)
    if names[_MOST:]:
        notes.append(f"Not shown: {listing(names[_MOST:], 3)}.")
    for rule in result.values():
        if cut := [f"{name} {percent(share)}" for name, share in rule.cut.items() if share]:
            notes.append(f"{rule.name!r} passed a bound and was cut to it: {listing(cut, 3)} of the time.")
    return Section("Risks", rows, ["", "rule", "mean", "ever", "worst"], "<<>>>", notes)


def _three(risk: Risk) -> tuple[float, float, float]:
    return risk.mean, risk.ever, risk.worst


def _setting(result: Evaluation) -> Section:
    about = result.problem
    unit = " steps" if about.discrete else ""
    end = f"{number(result.end)}{unit}"
    rows = [["Horizon", f"infinite, computed to {end}" if about.longest == math.inf else end]]
    if result.span < result.end:
        rows.append(["Span", f"means, variability and risks cover the first {number(result.span)}{unit}"])
    if about.shocks or about.diffusion or result.observation_error:
        rows.append(["Seed", str(result.seed)])
    if result.draws:
        rows.append(["Draws", f"{result.draws:,}"])
    if errors := [f"{name}: {number(error)}" for name, error in result.observation_error.items()]:
        rows.append(["Observation error", listing(errors, 3)])
    if not about.discrete:
        steps = [f"{r.name}: {number(r.step, 2)} ({_error(r.step_error) or 0})" for r in result.values()]
        rows.append(["Time step (its error)", "\n".join(steps)])
    return Section("Setting", rows)
