"""Short events in time are found, and no method, certificate or simulation steps over them."""

import math
from dataclasses import replace
from itertools import pairwise

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ocfish as oc
from benchmarks.cases import CASES
from ocfish.model import freeze
from ocfish.model.breaks import Timed

DAY = 1 / 365
BOTH = pytest.mark.parametrize("method", ["direct", "sweep"])


def bump(t, when, width=DAY):
    return ca.exp(-(((t - when) / width) ** 2))


def season(t):
    return ca.sin(2 * math.pi * t)


def fishery(deaths, horizon=100):
    """`deaths` is a function of time, the stock and the problem."""
    problem = oc.Problem("events", horizon=horizon, discount=0.02)
    x, effort = problem.state("x", initial=0.6, lower=0), problem.control("E", lower=0, upper=2)
    problem.dynamics(x=problem.parameter("r", 1) * x * (1 - x) - effort * x - deaths(problem.t, x, problem))
    problem.maximize(effort * x - 0.5 * effort**2)
    return problem


def events(rate, horizon=100):
    return freeze(fishery(lambda t, x, _: rate(t) * x, horizon)).events


def die_off(horizon=100, when=37.3):
    return fishery(lambda t, x, p: p.parameter("m", 150) * bump(t, p.parameter("when", when)) * x, horizon)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 7.3, 100, 500])
@pytest.mark.parametrize(
    "rate",
    [
        lambda t: 0.1,
        lambda t: 0.1 * t,
        season,
        lambda t: ca.exp(season(t)) + 0.3 * season(2 * t),
        lambda t: ca.exp(-0.05 * t),
        lambda t: ca.fmax(season(t), 0),
        lambda t: ca.if_else(ca.fmod(t, 1) < 0.01, 2 + season(t), 1),
        lambda t: ca.sin(t) ** 2 + ca.cos(t) ** 2,
        lambda t: ca.log(-1 - t),
    ],
)
def test_what_is_plain_or_nan_has_no_events(rate, horizon):
    assert events(rate, horizon).size == 0


@pytest.mark.parametrize("when", [0.02, 37.3, 50, 50 + 3 * DAY, 99.9])
@pytest.mark.parametrize(
    "deaths",
    [
        lambda t, x: bump(t, 0) * x,
        lambda t, x: ca.tanh(t / DAY) * x,
        lambda t, x: (season(t) + 0.1 * bump(t, 0)) * x,
        lambda t, x: x / (1 + ca.exp(-t / DAY)),
        lambda t, x: x / (1 + (t / DAY) ** 2),
    ],
)
def test_a_day_in_a_century_gets_a_few_points(deaths, when):
    found = freeze(fishery(lambda t, x, _: deaths(t - when, x))).events
    assert found.size <= 25
    assert 0 < when - found[found < when].max() < 5 * DAY
    assert 0 <= found[found >= when].min() - when < 5 * DAY


def test_a_pulse_each_year():
    found = events(lambda t: ca.exp(2000 * (ca.cos(2 * math.pi * (t - 0.4)) - 1)), 30)
    assert found.size <= 12 * 30
    assert np.abs(found - (np.arange(30) + 0.4)[:, None]).min(axis=1).max() < 3 * DAY


def test_an_event_that_a_series_sets_off():
    def deaths(t, x, problem):
        heat = problem.series("heat", [0, 50, 100], [10, 30, 30])
        return bump(heat, 20.4, 0.001) * x + (heat > 25) * x

    model = freeze(fishery(deaths))
    assert np.abs(model.events - 26).min() < 2 * DAY
    assert np.setdiff1d(model.breaks, model.events) == pytest.approx([37.5, 50])


def test_a_window_of_a_day_each_year_for_a_century():
    model = freeze(fishery(lambda t, x, _: (ca.fmod(t, 1) < DAY) * x))
    expected = np.sort(np.append(np.arange(1, 100), np.arange(100) + DAY))
    assert model.breaks == pytest.approx(expected, abs=1e-10)


def test_events_are_breaks_unless_the_final_time_is_free():
    fixed, free = freeze(die_off()), freeze(die_off((50, 100)))
    assert fixed.events.size and fixed.breaks.tolist() == fixed.events.tolist() == free.events.tolist()
    assert free.breaks.size == 0


def test_sampling_is_repeated_only_for_a_change_that_matters(monkeypatch):
    problem = fishery(lambda t, x, p: (bump(t, p.parameter("when", 3)) + (t > 5)) * x, 10)
    first, calls, evaluate = freeze(problem).breaks, [], Timed.__call__
    monkeypatch.setattr(Timed, "__call__", lambda *given: calls.append(1) or evaluate(*given))
    assert freeze(problem.with_values(r=2, discount=0.1)).breaks.tolist() == first.tolist()
    assert not calls
    assert np.abs(freeze(problem.with_values(when=7)).events - 7).min() < 2 * DAY
    assert freeze(problem.with_values(horizon=2)).breaks.size == 0


def integrated(effort, edges):
    """The objective of `die_off` by SciPy, with short steps through the event."""

    def rates(t, y):
        x, e = y[0], effort(t)
        deaths = 150 * math.exp(-(((t - 37.3) / DAY) ** 2))
        return [x * (1 - x) - (e + deaths) * x, math.exp(-0.02 * t) * (e * x - 0.5 * e**2)]

    y = [0.6, 0]
    for span in pairwise(np.union1d(edges, 37.3 + DAY * np.arange(-6, 7, 2))):
        y = solve_ivp(rates, span, y, "DOP853", rtol=1e-9, atol=1e-11).y[:, -1]
    return y[1]


@pytest.mark.slow
@BOTH
def test_a_day_in_a_century_agrees_with_scipy(method):
    best = oc.solve(die_off(), method)
    assert best.at(37.32)["x"] < 0.55 * best.at(37.28)["x"]
    assert best.objective == pytest.approx(integrated(lambda t: best.at(t)["E"], best.curves.edges), rel=1e-6)


def test_a_simulation_sees_it():
    run = oc.simulate(die_off(), {"E": 0.3})
    assert run.objective == pytest.approx(integrated(lambda t: 0.3, [0, 100]), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [100, (90, 100)])
def test_a_solution_that_stepped_over_it_fails(horizon):
    problem = die_off(horizon)
    blind = oc.solve(problem.with_values(when=-50))
    blind = replace(blind, problem=replace(blind.problem, parameters=tuple(problem.values.items())))
    assert not oc.verify(problem, blind)["dynamics"].passed


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("name", ["short_die_off", "spawning_floor"])
def test_known_answers(name, method):
    assert CASES[name].accepts(oc.solve(CASES[name].build(), method).objective)


@pytest.mark.slow
@BOTH
def test_an_infinite_horizon_sees_a_late_event(method):
    endless, long = (oc.solve(die_off(horizon, when=150.3), method) for horizon in (math.inf, 1000))
    assert endless.at(150.32)["x"] < 0.55 * endless.at(150.28)["x"]
    assert endless.objective == pytest.approx(long.objective, rel=2e-6)
