"""Each way of having no answer gets its own error."""

import signal
import subprocess
import sys

import casadi as ca
import pytest
from fishery import fishery
from ocfish.problems import get

import ocfish as oc
from benchmarks.cases import CASES
from ocfish.direct import runner, solve_direct
from ocfish.model import freeze

METHODS = ["direct", "sweep"]


def toy(rate, payoff, horizon=5, **bounds):
    problem = oc.Problem("toy", horizon=horizon)
    x, u = problem.state("x", initial=1), problem.control("u", **bounds)
    problem.dynamics(x=rate(x, u, problem.t))
    problem.maximize(payoff(x, u))
    return problem


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_an_unreachable_quota_says_how_much_can_be_caught(method):
    with pytest.raises(oc.Infeasible, match=r"'quota'.*710,000 t.*at most about 539,858 t"):
        oc.solve(get("tac", x0=500_000, B=710_000), method)


@pytest.mark.slow
def test_constraints_that_fail_only_together_are_named_together():
    f = fishery()
    f.problem.terminal("stock", f.x, lower=9e5)
    f.problem.integral("supply", f.catch, lower=3.4e6)
    with pytest.raises(oc.Infeasible, match="'stock' cannot be met together with 'supply'"):
        oc.solve(f.problem)


@pytest.mark.slow
def test_the_period_that_fails_is_named():
    f = fishery(horizon=3)
    f.problem.integral("supply", f.catch, lower=[1e5, 2e6, 1e5], per=1)
    with pytest.raises(oc.Infeasible, match=r"supply\[1\]"):
        oc.solve(f.problem)


@pytest.mark.parametrize(("x0", "words"), [(9e5, "comes closest"), (4e5, "at time 0")])
def test_a_floor_that_cannot_hold(x0, words):
    f = fishery(x0=x0, effort={"lower": 7e5})
    f.problem.path("floor", f.x, lower=6e5)
    with pytest.raises(oc.Infeasible, match=f"'floor'.*{words}"):
        oc.solve(f.problem)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_an_unbounded_problem_is_not_called_infeasible(method):
    with pytest.raises(oc.NotConverged, match=r"unbounded.*'u'"):
        oc.solve(toy(lambda x, u, t: u, lambda x, u: x, lower=0), method)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_an_impulse_is_not_passed_off_as_a_solution(method):
    with pytest.raises(oc.NotConverged, match=r"'E'.*impulse"):
        oc.solve(fishery(x0=9e5, effort={"upper": None}, horizon=3).problem, method)
    with pytest.raises(oc.NotConverged, match="impulse"):
        oc.solve(CASES["last_haul"].build(), method)


@pytest.mark.parametrize("method", METHODS)
def test_nan_in_a_terminal_payoff_is_named(method):
    with pytest.raises(oc.ModelError, match=r"terminal part of the objective.*NaN.*t = 10\b"):
        oc.solve(CASES["undefined_salvage"].build(), method)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["not_unbounded", "predator_prey"])
def test_a_failure_on_a_sound_problem_is_not_blamed_on_the_problem(name, monkeypatch):
    def give_up(model, *rest):
        if model.graph is freeze(problem).graph and model.controls.upper.max() == upper:
            raise oc.NotConverged("Gave up.")
        return solve_direct(model, *rest)

    problem = CASES[name].build()
    upper = freeze(problem).controls.upper.max()
    monkeypatch.setattr("ocfish.direct.solve_direct", give_up)
    with pytest.raises(oc.NotConverged, match=r"^Gave up\.$"):
        oc.solve(problem)


@pytest.mark.parametrize("method", METHODS)
def test_nan_names_the_equation_and_the_time(method):
    with pytest.raises(oc.ModelError, match=r"dynamics of 'x'.*NaN.*t = 3\b"):
        oc.solve(toy(lambda x, u, t: ca.log(3 - t) - u, lambda x, u: x - u**2, lower=0, upper=1), method)


@pytest.mark.parametrize("method", METHODS)
def test_the_time_limit_is_named(method):
    with pytest.raises(oc.NotConverged, match="time limit"):
        oc.solve(get("warming"), method, time_limit=1e-4)


def test_the_size_limit_is_named_and_the_best_attempt_kept(monkeypatch):
    monkeypatch.setattr(runner, "MAX_UNKNOWNS", 400)
    with pytest.raises(oc.NotConverged, match="size limit") as caught:
        oc.solve(get("warming"), tol=1e-9)
    assert caught.value.solution.error_estimate > 1e-9


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"method": "sweap"}, "Did you mean 'sweep'"),
        ({"tol": 0}, "tol must lie"),
        ({"time_limit": -1}, "time_limit"),
        ({"guess": {"effort": 1}}, "effort"),
        ({"guess": 3}, "guess takes"),
        ({"grid": 10}, "textbook"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(oc.ModelError, match=words):
        oc.solve(get("tac"), **arguments)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("method", METHODS)
def test_ctrl_c_reaches_the_caller(method):
    script = f"""
import signal, ocfish as oc
signal.signal(signal.SIGALRM, signal.default_int_handler)
problem = oc.problems.get("food-chain", steps=20_000)
signal.setitimer(signal.ITIMER_REAL, 0.7)
try:
    while True:
        oc.solve(problem, {method!r})
except KeyboardInterrupt:
    raise SystemExit({int(signal.SIGINT)})
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120).returncode == 2
