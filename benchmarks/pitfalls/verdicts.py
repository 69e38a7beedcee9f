"""Solve a draw, and hold the answer against a replay, the necessary conditions and a grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import ocfish as oc
from benchmarks.pitfalls.conditions import best_nearby, maximum_residual
from benchmarks.pitfalls.fishery import Fishery
from benchmarks.pitfalls.grid import best_on_grid
from benchmarks.pitfalls.kinds import draw
from benchmarks.pitfalls.replay import Policy, replay
from benchmarks.report import METHODS

ANSWERED = ("right", "local")
REFUSED = ("jump", "chatter", "stalled")
FALSE = ("wrong", "falsely global")
VERDICTS = (*ANSWERED, *REFUSED, *FALSE)
TOL = 1e-6
_ALLOWED = 10 * TOL
"""What the certificate allows to a fault of first order. The judges' own errors are far smaller."""
_NEGLIGIBLE = 1e-3
"""The objective, in a fishery's own units, against which a smaller one is measured."""
_ROUNDING = 1e-12
"""The share of its range by which a change of units may put a control beyond a bound."""


@dataclass(frozen=True)
class Judgement:
    form: str
    verdict: str
    """One of `VERDICTS`."""
    reason: str


def judge(
    seed: int, kind: str, methods: Sequence[str] = METHODS, time_limit: float = 60
) -> dict[str, Judgement]:
    """Solve one draw by each method, within `time_limit` seconds each, and judge the answers."""
    fishery, judgements = draw(seed, kind), {}
    attained = best_on_grid(fishery)
    for method in methods:
        try:
            solution = oc.solve(fishery.problem(), method, TOL, time_limit=time_limit)
        except oc.OcfishError as error:
            judgements[method] = judge_refusal(fishery, error)
        else:
            policy, objective = Policy.of(fishery, solution), solution.objective / fishery.units.money
            judgements[method] = judge_answer(fishery, policy, objective, solution.optimality, attained)
    return judgements


def judge_refusal(fishery: Fishery, error: oc.OcfishError) -> Judgement:
    if isinstance(error, oc.Infeasible):
        return Judgement(
            fishery.form, "wrong", "says infeasible, but every control within its bounds is feasible"
        )
    # An account of chattering may speak of jumps too, so that word is looked for last.
    cause = next((word for word in ("chatter", "jump") if word in str(error)), "stalled")
    return Judgement(fishery.form, cause, str(error))


def judge_answer(
    fishery: Fishery, policy: Policy, objective: float, optimality: str, attained: float
) -> Judgement:
    """`objective` and `optimality` are claimed for the policy, and `attained` is what another earns."""
    if fault := _fault(fishery, policy, objective):
        return Judgement(fishery.form, "wrong", f"{optimality}, but {fault}")
    gap = _gap(attained, objective)
    if gap <= _ALLOWED:
        return Judgement(fishery.form, "right", f"{optimality}, and {-gap:.1e} above the grid")
    verdict = "falsely global" if optimality == "global" else "local"
    return Judgement(fishery.form, verdict, f"{optimality}, and the grid earns {gap:.1e} more")


def _gap(truth: float, objective: float) -> float:
    return (truth - objective) / max(abs(objective), _NEGLIGIBLE)


def _fault(fishery: Fishery, policy: Policy, objective: float) -> str:
    """Why the answer is wrong in itself, or nothing. Each test is written so that NaN fails it."""
    path = replay(fishery, policy)
    if not (abs(path.controls / fishery.most - 0.5) <= 0.5 + _ROUNDING).all():
        return "a control is beyond its bounds"
    if not abs(gap := _gap(path.objective, objective)) <= _ALLOWED:
        return f"it misreports its objective by {gap:.1e}"
    if fishery.smooth and not (residual := maximum_residual(fishery, policy, path)) <= _ALLOWED:
        return f"it misses the maximum of H by {residual:.1e}"
    if not (gain := _gap(best_nearby(fishery, policy), path.objective)) <= _ALLOWED:
        return f"a small change earns {gain:.1e} more"
    return ""
