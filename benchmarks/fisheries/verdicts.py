"""Solve a draw, and hold each answer against a replay, a closed form and every feasible policy known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import ocfish as oc
from benchmarks.fisheries.dynamic_programme import dynamic_programme
from benchmarks.fisheries.kinds import draw
from benchmarks.fisheries.shooting import random_starts
from benchmarks.fisheries.simulator import Policy, Simulator
from benchmarks.report import METHODS

VERDICTS = ("solved", "infeasible", "failed", "inexact", "beaten", "wrong")
TOL = 1e-6
_BEATEN = 1e-4
"""The relative margin beyond which a better policy cannot be put down to discretisation."""
_MISREPORTED = 10 * TOL
"""An open-loop replay amplifies the error of the controls, which `TOL` does not limit."""
_BREACH = 1e-4
"""The relative violation beyond which an answer is infeasible. Between its nodes a path may sag a little."""
_NEGLIGIBLE = 1e-4
"""The share of a year's revenue against which an objective is measured when it is smaller still."""

Answer = oc.Solution | oc.OcfishError


@dataclass
class Judgement:
    verdicts: dict[str, str] = field(default_factory=dict)
    """One of `VERDICTS` for each method."""
    reasons: dict[str, str] = field(default_factory=dict)
    """For each method whose verdict is not "solved"."""
    attained: dict[str, float] = field(default_factory=dict)
    """The objective of each feasible policy, by the judge or method that found it."""


def judge(
    seed: int,
    kind: str = "surplus",
    methods: Sequence[str] = METHODS,
    time_limit: float = 60,
    searches: bool = True,
) -> Judgement:
    """Solve one draw by each method, within `time_limit` seconds each, and judge the answers.

    Without `searches`, the value iteration and the random starts are left out, which is quicker.
    """
    simulator, answers = Simulator(draw(seed, kind)), dict[str, Answer]()
    for method in methods:
        try:
            answers[method] = oc.solve(simulator.draw.problem, method, TOL, time_limit=time_limit)
        except oc.OcfishError as error:
            answers[method] = error
    return compare(simulator, answers, outside(simulator, searches))


def outside(simulator: Simulator, searches: bool = True) -> dict[str, float]:
    """What the judges attain without ocfish."""
    found = {"closed form": simulator.draw.exact}
    if searches:
        found |= {"value iteration": dynamic_programme(simulator), "random starts": random_starts(simulator)}
    return {name: float(value) for name, value in found.items() if value is not None}


def compare(simulator: Simulator, answers: dict[str, Answer], attained: dict[str, float]) -> Judgement:
    judgement = Judgement(attained=dict(attained))
    faults = {
        m: _fault(simulator, answer) for m, answer in answers.items() if isinstance(answer, oc.Solution)
    }
    judgement.attained |= {method: answers[method].objective for method in faults if not faults[method]}
    for method, answer in answers.items():
        fault = faults.get(method)
        verdict, reason = ("wrong", fault) if fault else _rank(simulator, answer, judgement.attained)
        judgement.verdicts[method] = verdict
        if reason:
            judgement.reasons[method] = reason
    return judgement


def _gap(simulator: Simulator, truth: float, objective: float) -> float:
    return (truth - objective) / max(abs(truth), _NEGLIGIBLE * simulator.draw.money)


def _fault(simulator: Simulator, solution: oc.Solution) -> str:
    """Why the answer is wrong in itself, or nothing. Each test is written so that NaN fails it."""
    exact, replay = simulator.draw.exact, simulator.replay(Policy.of(solution))
    if exact is not None and not abs(gap := _gap(simulator, exact, solution.objective)) <= TOL:
        return f"differs from the closed form by {gap:.1e}"
    if not (breach := simulator.violation(replay)) <= _BREACH:
        return f"breaks a constraint by {breach:.1e}"
    if not abs(gap := _gap(simulator, replay.objective, solution.objective)) <= _MISREPORTED:
        return f"misreports its objective by {gap:.1e}"
    return ""


def _rank(simulator: Simulator, answer: Answer, attained: dict[str, float]) -> tuple[str, str]:
    """The verdict on an error, or on an answer that is sound in itself, and the reason."""
    best = max(attained, key=attained.__getitem__, default=None)
    if isinstance(answer, oc.Infeasible):
        return ("wrong", f"says infeasible, but {best} has a policy") if best else ("infeasible", str(answer))
    if isinstance(answer, oc.OcfishError):
        return "failed", str(answer)
    gap = _gap(simulator, attained[best], answer.objective)
    if gap > _BEATEN:
        optimality = answer.optimality
        return (
            "wrong" if optimality == "global" else "beaten",
            f"{optimality}, and {best} earns {gap:.1e} more",
        )
    return ("inexact", f"{best} earns {gap:.1e} more") if gap > 2 * TOL else ("solved", "")
