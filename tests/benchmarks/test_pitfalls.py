"""The judges of the random pitfalls accept known optima, and catch planted faults."""

from dataclasses import replace

import numpy as np
import pytest

import ocfish as oc
from benchmarks.parts.pitfalls import summarise
from benchmarks.pitfalls import KINDS, Judgement, draw, judge
from benchmarks.pitfalls.conditions import maximum_residual
from benchmarks.pitfalls.fishery import Fishery, Plant
from benchmarks.pitfalls.grid import best_on_grid
from benchmarks.pitfalls.replay import Policy, replay
from benchmarks.pitfalls.verdicts import judge_answer, judge_refusal
from benchmarks.report import Options


def planting(ops, t, x, u):
    """The costate is 2 - t, and H is convex in u. So u falls from 1 to 0 at t = 1.5, and earns 0.1125."""
    return u / 10, x - (2 * u - u**2) / 20


PLANTING = Fishery("planting", planting, "continuous", horizon=2, discount=0, start=0.0, most=1, smooth=True)


def switch_at(time):
    return Policy.piecewise(np.array([0, time, 2]), np.array([1.0, 0.0]))


def truthfully(fishery, policy, optimality="local", attained=-np.inf):
    return judge_answer(fishery, policy, replay(fishery, policy).objective, optimality, attained)


def test_the_optimum_is_right_and_a_misreported_objective_is_wrong():
    attained = best_on_grid(PLANTING)
    assert attained == pytest.approx(0.1125, rel=1e-9)
    assert judge_answer(PLANTING, switch_at(1.5), 0.1125, "global", attained).verdict == "right"
    for claimed in (0.11251, np.nan):
        assert "misreports" in judge_answer(PLANTING, switch_at(1.5), claimed, "global", attained).reason


@pytest.mark.parametrize("shift", [-1e-3, 1e-3])
def test_a_misplaced_jump_is_wrong_although_it_costs_less_than_tol(shift):
    policy = switch_at(1.5 + shift)
    path = replay(PLANTING, policy)
    assert path.objective == pytest.approx(0.1125, rel=1e-6)
    # H loses shift / 10 beside the jump. The largest |L| + |costate * f| has the integral 0.325.
    assert maximum_residual(PLANTING, policy, path) == pytest.approx(1e-4 / (0.325 / 2), rel=0.02)
    assert truthfully(PLANTING, policy).verdict == "wrong"


def test_a_lesser_optimum_is_local_or_falsely_global_as_it_is_labelled():
    def equations(ops, t, x, u):
        return x + 0 * u, u - u**2 - ops.where(u > 0, 0.3, 0)

    fishery = Fishery("fee", equations, "discrete", horizon=2, discount=0, start=0.5, most=1)
    attained, years = best_on_grid(fishery), np.arange(3.0)
    assert attained == 0
    fishing = Policy.piecewise(years, np.array([0.5, 0.5]))
    assert truthfully(fishery, fishing, "local", attained).verdict == "local"
    assert truthfully(fishery, fishing, "global", attained).verdict == "falsely global"
    assert "small change" in truthfully(fishery, Policy.piecewise(years, np.array([0.5, 0.4]))).reason
    assert "bounds" in truthfully(fishery, Policy.piecewise(years, np.array([0.5, -0.1]))).reason


@pytest.mark.parametrize(("date", "verdict"), [(0.7, "wrong"), (1.0, "right"), (1.3, "wrong")])
def test_a_date_must_be_stationary(date, verdict):
    def equations(ops, since, x, u):
        return 0.25 + 0 * x, ops.where(since >= 0, u * (x - 0.25), 0)

    fishery = Fishery(
        "opening", equations, "continuous", horizon=2, discount=0, start=0.0, most=1, dated=True
    )
    policy = Policy.piecewise(np.array([0, date, 2]), np.array([0.0, 1.0]), date)
    assert truthfully(fishery, policy).verdict == verdict


def test_calendars_agree_with_value_iteration_on_identical_stocks():
    plant = Plant(np.ones(4), crowding=3, amenity=0.01, fixed_cost=0.25, width=0.01, swing=0.3, period=4)

    def together(ops, t, x, h):
        following, profit = plant(ops, t, *(np.multiply.outer(each, np.ones(4)) for each in (x, h)))
        return following[..., 0], profit

    many = Fishery("many", plant, "discrete", horizon=6, discount=0.05, start=np.full(4, 0.6), most=0.25)
    one = replace(many, equations=together, start=0.6)
    assert best_on_grid(many) == pytest.approx(best_on_grid(one), rel=1e-5)


@pytest.mark.parametrize(
    ("error", "verdict"),
    [
        (oc.ModelError("The policy crosses a jump."), "jump"),
        (oc.NotConverged("The control chatters: it would jump ever faster."), "chatter"),
        (oc.NotConverged("Finer meshes do not help."), "stalled"),
        (oc.Infeasible("No policy."), "wrong"),
    ],
)
def test_a_refusal_is_sorted_by_its_cause(error, verdict):
    assert judge_refusal(PLANTING, error).verdict == verdict


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "seed"), [(kind, seed) for kind in KINDS for seed in range(len(KINDS[kind]))]
)
def test_a_draw_depends_on_its_seed_alone(kind, seed):
    seeds = (seed, seed, seed + len(KINDS[kind]))
    first, again, other = (draw(each, kind) for each in seeds)
    profits = [each.flows(1, each.start, 0.1 + 0 * each.start)[1] for each in (first, again, other)]
    assert profits[0] == profits[1] != profits[2]
    assert first.form == other.form


@pytest.mark.slow
def test_a_model_in_raw_units_earns_what_its_plain_statement_does():
    assert judge(0, "fixed", ["direct"])["direct"].verdict == "right"


def test_a_false_answer_fails_the_part_and_a_refusal_only_lowers_the_share():
    verdicts = ["right", "local", "jump", "falsely global"]
    judged = {
        (seed, "fixed"): {"direct": Judgement("fee", word, "why")} for seed, word in enumerate(verdicts)
    }
    report = summarise(judged, Options(seeds=range(4), methods=("direct",)))
    assert report.failures == ["direct is falsely global on fixed 3: why."]
    assert report.targets[0].value == 50 and not report.targets[0].met
