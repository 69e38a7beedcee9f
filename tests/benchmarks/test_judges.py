"""The judges of the random fisheries, against closed forms and against answers that are known to be bad."""

import math
from dataclasses import replace

import numpy as np
import pytest

import ocfish as oc
from benchmarks.fisheries import KINDS, Draw, Judgement, draw
from benchmarks.fisheries.dynamic_programme import dynamic_programme
from benchmarks.fisheries.records import Event
from benchmarks.fisheries.shooting import random_starts
from benchmarks.fisheries.simulator import Simulator
from benchmarks.fisheries.verdicts import compare
from benchmarks.parts.fisheries import summarise
from benchmarks.report import Options


def logistic(floor=None, quota=None):
    problem = oc.Problem("logistic", horizon=5)
    x, effort = problem.state("x", initial=0.8, lower=0), problem.control("E", lower=0, upper=1)
    problem.dynamics(x=x * (1 - x - effort))
    problem.maximize(effort * x - 0.1 * effort**2)
    if floor:
        problem.path("floor", x, lower=floor)
    if quota:
        problem.integral("quota", effort * x, upper=quota)
    return Simulator(Draw(problem, money=1, rate=2))


@pytest.mark.slow
@pytest.mark.parametrize("judge", [dynamic_programme, random_starts])
@pytest.mark.parametrize("seed", [6, 0])  # without a floor, and with one
def test_a_judge_comes_close_to_the_closed_form_from_below(judge, seed):
    simulator = Simulator(draw(seed))
    assert 1 - 5e-3 < judge(simulator) / simulator.draw.exact < 1 + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("judge", [dynamic_programme, random_starts])
def test_a_judge_keeps_to_a_quota_and_has_no_value_without_a_feasible_policy(judge):
    quota = 0.5  # the payoff is less than the catch
    assert 0.8 * quota < judge(logistic(quota=quota)) < quota
    assert judge(logistic(floor=0.9)) is None


def test_a_replay_resolves_an_event_of_one_day():
    problem, event = oc.Problem("die-off", horizon=20), Event(7.77, 1 / 365)
    x, effort = problem.state("x", initial=1, lower=0), problem.control("E", lower=0, upper=0.2)
    problem.dynamics(x=-(effort + 200 * event(problem.t)) * x)
    problem.maximize(effort * x)
    replay = Simulator(Draw(problem, money=1, rate=1, events=(event,))).constant(0.5)
    assert replay.states[-1, 0] == pytest.approx(math.exp(-2 - 200 * event.width * math.sqrt(math.pi)), 1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_a_draw_depends_on_its_seed_alone(kind):
    first, again, other = (Simulator(draw(seed, kind)).constant(0.3).objective for seed in (1, 1, 2))
    assert np.isfinite(first)
    assert first == again != other


def test_verdicts_on_bad_answers():
    simulator = logistic()
    answer = oc.solve(simulator.draw.problem)
    claimed = replace(answer)
    object.__setattr__(claimed, "optimality", "global")
    object.__setattr__(answer, "optimality", "local")

    def verdict(answer, rival=None, simulator=simulator):
        return compare(simulator, {"direct": answer}, {"judge": rival} if rival else {}).verdicts["direct"]

    value = answer.objective
    assert verdict(answer, 0.99 * value) == "solved"
    assert verdict(answer, 1.00001 * value) == "inexact"
    assert verdict(answer, 1.001 * value) == "beaten"
    assert verdict(claimed, 1.001 * value) == "wrong"
    assert verdict(replace(answer, objective=1.001 * value)) == "wrong"
    assert verdict(answer, simulator=logistic(floor=0.6)) == "wrong"
    assert verdict(answer, simulator=Simulator(replace(simulator.draw, exact=1.00001 * value))) == "wrong"
    assert verdict(oc.Infeasible("No policy."), value) == "wrong"
    assert verdict(oc.Infeasible("No policy.")) == "infeasible"
    assert verdict(oc.NotConverged("Stalled."), value) == "failed"


def test_a_wrong_answer_fails_the_part_and_a_beaten_one_is_counted_apart():
    judged = {"rivals": {seed: Judgement({"sweep": word}) for seed, word in enumerate(("beaten", "wrong"))}}
    report = summarise(judged, Options(seeds=range(2), methods=("sweep",)))
    assert report.failures == ["sweep is wrong on rivals 1."]
    assert [(row["Kind"], row["Beaten"], row["Wrong"]) for row in report.rows] == [("rivals", 1, 1)]
