"""Every solve ends, leaves a trace, and gives only advice that would help."""

import logging
import math
import pickle
import re
import threading

import pytest
from ocfish.problems import get

import ocfish as oc
from benchmarks.cases import CASES
from benchmarks.models import coupled
from ocfish import budget
from ocfish.driver.watchdog import watched

METHODS = ["direct", "sweep"]


@pytest.fixture
def little_work(monkeypatch):
    monkeypatch.setattr(budget, "BASE_WORK", 1000)
    monkeypatch.setattr(budget, "FIRST_GRID_ITERATIONS", 3)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_work_limit_ends_a_solve_and_a_time_limit_replaces_it(little_work, method):
    with pytest.raises(oc.NotConverged, match=r"work limit.*Give a time_limit") as caught:
        oc.solve(get("warming"), method)
    assert caught.value.trace[0].iterations < 20
    assert pickle.loads(pickle.dumps(caught.value)).trace == caught.value.trace
    assert oc.solve(get("warming"), method, time_limit=math.inf, search="local").certificate.passed


def test_the_trace_names_each_stage_and_is_logged(caplog):
    with caplog.at_level(logging.INFO, logger="ocfish"):
        solution = oc.solve(get("clark"))
    trace = solution.stats.trace
    names = list(dict.fromkeys(stage.name for stage in trace))
    assert names[:5] == ["scaling", "coarse solve", "switching times", "certificate", "second order"]
    assert sum(stage.iterations for stage in trace if stage.name in names[1:3]) == solution.stats.iterations
    assert caplog.messages == [str(stage) for stage in trace]


def test_ipopts_own_output_goes_to_its_logger_and_not_to_the_terminal(caplog, capfd):
    with caplog.at_level(logging.DEBUG, logger="ocfish.ipopt"):
        oc.solve(get("tac"))
    assert "EXIT: Optimal Solution Found" in caplog.text
    assert capfd.readouterr() == ("", "")


def test_a_program_whose_iteration_cannot_fit_is_not_started(monkeypatch):
    monkeypatch.setattr(budget, "OPERATIONS_PER_SECOND", 1e3)
    with pytest.raises(oc.NotConverged, match="one iteration on the next grid") as caught:
        oc.solve(coupled(20), time_limit=100)
    assert "coarse solve" not in [stage.name for stage in caught.value.trace]


@pytest.mark.slow
def test_the_caller_does_not_wait_for_a_step_that_overruns():
    clock, release = budget.Budget(1e-3), threading.Event()
    with pytest.raises(oc.NotConverged, match="time limit"):
        watched(release.wait, clock)
    release.set()
    assert clock.cancelled


@pytest.mark.slow
def test_a_looser_tol_is_advised_only_if_it_works(monkeypatch):
    with pytest.raises(oc.NotConverged) as caught:
        oc.solve(CASES["cubic_thrust"].build())
    assert not re.search("Loosen|time_limit", str(caught.value))
    with pytest.raises(oc.NotConverged, match="passes at tol=") as caught:
        oc.solve(get("tac"), "textbook", tol=1e-9, grid=20)
    looser = float(re.search(r"passes at tol=(\S+)\.", str(caught.value))[1])
    assert oc.solve(get("tac"), "textbook", tol=looser, grid=20).certificate.passed
