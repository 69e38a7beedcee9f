"""The registry of cases, and the verdicts on them."""

import pickle
from dataclasses import replace

import pytest

from benchmarks.cases import CASES
from benchmarks.isolated import CRASHED, Run
from benchmarks.parts import cases
from benchmarks.report import Options
from ocfish.model.problem import freeze


def test_all_are_complete_models_that_can_be_sent_to_a_process():
    models = [freeze(pickle.loads(pickle.dumps(case.build))()) for case in CASES.values()]
    assert len(models) == 58
    assert all(len(model.controls) for model in models)
    assert set(cases.SAMPLE) <= set(CASES)


@pytest.mark.parametrize(
    ("name", "method", "found", "expected"),
    [
        ("rival_gears", "direct", Run(objective=1.750157), "right"),
        ("rival_gears", "direct", Run(objective=1.62517), "wrong"),
        ("rival_gears", "direct", Run(objective=1.76), "wrong"),
        ("rival_gears", "direct", Run(), "wrong"),
        ("rival_gears", "direct", Run(raised="NotConverged"), "refused"),
        ("cod_linear", "direct", Run(objective=1.058e9), "wrong"),
        ("cod_linear", "sweep", Run(objective=1.058e9), "right"),
        ("cod_linear", "direct", Run(objective=1.07e9), "right"),
        ("last_haul", "sweep", Run(objective=2500.0), "wrong"),
        ("last_haul", "sweep", Run(raised="NotConverged", message="It needs an impulse."), "right"),
        ("last_haul", "sweep", Run(raised="NotConverged", message="Loosen tol."), "refused"),
        ("cubic_thrust", "direct", Run(raised="LimitReached", late=True), "late"),
        ("cubic_thrust", "direct", Run(raised=CRASHED), "refused"),
    ],
)
def test_verdicts(name, method, found, expected):
    assert cases.verdict(CASES[name], method, found) == expected


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        (Run(objective=1.6, optimality="local"), "right"),
        (Run(objective=1.6, optimality="global"), "wrong"),
        (Run(objective=1.8, optimality="global"), "right"),
        (Run(optimality="local"), "wrong"),
        (Run(raised="ModelError", message="It crosses a jump."), "right"),
        (Run(raised="NotConverged", message="Loosen tol."), "refused"),
    ],
)
def test_verdicts_where_a_modest_answer_or_a_refusal_is_allowed(found, expected):
    case = replace(CASES["rival_gears"], may_be_local=True, may_refuse="jump")
    assert cases.verdict(case, "direct", found) == expected


def test_a_quick_run_requires_every_case_of_the_direct_method(monkeypatch):
    def solve_alone(build, method, limit):
        reference = next(case.reference for case in CASES.values() if case.build is build)
        if build is CASES["three_modes"].build:
            return Run(0.1, raised="NotConverged")
        if isinstance(reference, str):
            return Run(0.1, raised="NotConverged", message=reference)
        return Run(0.1, objective=reference)

    monkeypatch.setattr(cases, "solve_alone", solve_alone)
    report = cases.run(Options(quick=True, methods=("direct",)))
    assert report.failures == ["direct no longer solves three_modes."]
    assert len(report.records) == len(CASES)


def test_a_wrong_answer_fails_the_part_and_is_the_only_case_listed(monkeypatch):
    answers = {case.build: case.reference for case in CASES.values()} | {CASES["timber"].build: 1.0}
    monkeypatch.setattr(cases, "solve_alone", lambda build, method, limit: Run(0.1, objective=answers[build]))
    report = cases.run(Options(quick=True, methods=("sweep",)))
    assert report.failures == ["sweep is wrong on timber."]
    assert [row["Case"] for row in report.details] == ["timber"]
    assert len(report.data()["records"]) == len(cases.SAMPLE)
