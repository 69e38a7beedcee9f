"""Integer controls and decisions, against enumeration that uses nothing of ocfish."""

import itertools
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import ocfish as oc
from ocfish.model import freeze
from ocfish.model.whole_numbers import Choices

ALL = np.array(list(itertools.product([0, 1], repeat=12)))


def allowed(calendar, min_up=None, max_switches=None):
    runs = [len(list(run)) for level, run in itertools.groupby(calendar) if level]
    switches = np.count_nonzero(np.diff(calendar, prepend=0))
    return min(runs, default=99) >= (min_up or 0) and switches <= (
        99 if max_switches is None else max_switches
    )


class Draw:
    """Logistic growth with a seasonal price. In continuous time each period has a closed form."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.r, self.q, self.cost, self.x0 = rng.uniform([0.3, 0.15, 0.01, 0.3], [0.9, 0.28, 0.08, 0.9])
        self.q += (seed % 3 == 0) * 0.7
        self.price, self.discrete = rng.uniform(0.6, 1.4, 12), seed % 2 == 1
        self.rules = [{}, {"min_up": 2}, {"max_switches": 3}, {"min_up": 3, "max_switches": 4}][seed // 2 % 4]
        self.floor, self.most_open = (0.25 if seed % 5 == 0 else 0), (5 if seed % 7 == 0 else 12)

    def problem(self):
        problem = oc.Problem("calendar", **{"steps" if self.discrete else "horizon": 12})
        x = problem.state("x", initial=1e6 * self.x0, lower=0)
        w = problem.control(
            "open", lower=0, upper=1, hold=None if self.discrete else 1, integer=True, **self.rules
        )
        price = problem.series("price", range(12), self.price, "step")
        problem.dynamics(x=self.discrete * x + self.r * x * (1 - x / 1e6) - self.q * w * x)
        problem.maximize(w * (price * self.q * x - 1e6 * self.cost), terminal=0.5 * x)
        problem.path("floor", x, lower=1e6 * self.floor)
        problem.integral("open periods", w, upper=self.most_open)
        return problem

    def values(self, calendars):
        x, total = np.full(len(calendars), self.x0), 0
        feasible = (calendars.sum(axis=1) <= self.most_open) & [
            allowed(each, **self.rules) for each in calendars
        ]
        for w, price in zip(calendars.T, self.price, strict=True):
            net = self.r - self.q * w
            spread = 1 + self.r * x * np.expm1(net) / net
            mean = x if self.discrete else np.log(spread) / self.r
            x = x * (1 + net - self.r * x) if self.discrete else x * np.exp(net) / spread
            total, feasible = total + w * (price * self.q * mean - self.cost), feasible & (x >= self.floor)
        return np.where(feasible, 1e6 * (total + 0.5 * x), -np.inf)


@pytest.mark.parametrize("seed", [0, 5, *(pytest.param(s, marks=pytest.mark.slow) for s in range(6, 34))])
def test_the_calendar_is_that_of_full_enumeration(seed):
    draw = Draw(seed)
    best, values = oc.solve(draw.problem(), "sweep" if seed % 8 == 6 else "direct"), draw.values(ALL)
    assert (
        best.at(np.arange(12) + 0.5 * (not draw.discrete))["open"].tolist() == ALL[values.argmax()].tolist()
    )
    assert best.objective == pytest.approx(values.max(), rel=1e-6)
    assert best.optimality == "global" and best.bound >= best.objective * (1 - 1e-6)


@pytest.mark.parametrize("seed", [2, 4, 6])
def test_the_rules_of_a_calendar(seed):
    draw = Draw(seed)
    found = Choices.of(freeze(draw.problem())).allowed(ALL)
    assert found.tolist() == [allowed(each, **draw.rules) for each in ALL]


@pytest.fixture(scope="module")
def seasons():
    problem = Draw(3).problem()
    return problem, oc.solve(problem)


def test_it_is_saved_verified_and_simulated(seasons, tmp_path):
    problem, best = seasons
    best.save(tmp_path / "best.json")
    loaded = oc.load(tmp_path / "best.json")
    assert loaded.bound == best.bound and loaded.problem == best.problem
    assert oc.verify(problem, loaded).passed
    run = oc.simulate(problem, loaded)
    assert run.objective == pytest.approx(best.objective) and run.certificate is None
    assert "min_up" in oc.simulate(problem, {"open": lambda t: t == 3}).certificate.notes[0]
    with pytest.raises(oc.ModelError, match="takes whole numbers, but is"):
        oc.simulate(problem, {"open": 0.5})


def test_a_fraction_or_a_broken_rule_fails_verify(seasons):
    problem, best = seasons
    values = best.curves.values.copy()
    values[:, :, 1] *= 0.9999
    assert not oc.verify(problem, replace(best, curves=replace(best.curves, values=values)))[
        "whole numbers"
    ].passed
    stricter = Draw(3)
    stricter.rules = {"max_switches": 0}
    assert not oc.verify(stricter.problem(), best)["whole numbers"].passed


def test_no_feasible_calendar_although_the_relaxation_has_one():
    problem = oc.Problem("odd", steps=6)
    x, w = problem.state("x", initial=0), problem.control("w", lower=0, upper=1, integer=True)
    problem.dynamics(x=x + w)
    problem.maximize(w)
    problem.terminal("end", x, equal=2.5)
    with pytest.raises(oc.Infeasible, match="None of the 64 allowed"):
        oc.solve(problem)


def fleet(boats=None):
    """A whole number of boats, which costs a share of the stock, and an effort for each."""
    problem = oc.Problem("fleet", horizon=8, discount=0.2)
    n = problem.decision("boats", lower=0.5, upper=6.5, integer=True) if boats is None else boats
    x, E = problem.state("x", initial=0.9 - 0.02 * n, lower=0), problem.control("E", lower=0, upper=0.15)
    problem.dynamics(x=x * (1 - x) - n * E * x)
    problem.maximize(n * (E * x - E**2 - 0.02))
    return problem


@pytest.mark.slow
def test_an_integer_decision_beside_a_control():
    values = [oc.solve(fleet(n)).objective for n in range(1, 7)]
    check = oc.crosscheck(fleet())
    assert check.passed and "relaxation" in [d.name for d in check.differences]
    assert check.direct.decisions["boats"] == 1 + np.argmax(values)
    assert check.direct.objective == pytest.approx(max(values), rel=2e-6)


@pytest.mark.slow
def test_a_fixed_cost_with_an_effort_and_a_lag():
    def build(calendar=None):
        problem = oc.Problem("fixed cost", steps=6, discount=0.05)
        x, F = problem.state("x", initial=0.6, lower=0), problem.control("F", lower=0, upper=0.9)
        if calendar is None:
            w = problem.control("open", lower=0, upper=1, integer=True, history=1)
            before = problem.delayed(w, 1)
        else:
            w = problem.series("open", range(6), calendar, "step")
            before = problem.series("before", range(6), [1, *calendar[:-1]], "step")
        problem.dynamics(x=0.6 * (1 - w * F) * x + 0.5 * ca.tanh(problem.delayed(x, 1)) * (1 - 0.1 * before))
        problem.maximize(w * (F * x - 0.06) - 0.2 * F**2, terminal=0.4 * x)
        return problem

    best = oc.solve(build())
    values = [oc.solve(build(each), search="local").objective for each in itertools.product([0, 1], repeat=6)]
    assert best.objective == pytest.approx(max(values), rel=2e-6)
    assert best.optimality == "local" and "relaxed the objective is better by" in best.evidence
    assert oc.verify(build(), best).passed


@pytest.mark.slow
def test_a_step_in_an_integer_control_is_no_jump():
    problem = oc.Problem("boats", steps=4)
    x, n = problem.state("x", initial=1), problem.control("n", lower=0, upper=3, integer=True)
    problem.dynamics(x=x + 0.2 - 0.15 * n * x)
    problem.maximize(0.15 * n * x - ca.if_else(n > 0, 0.2, 0), terminal=0.3 * x)

    def value(plan, x=1, total=0):
        for n in plan:
            x, total = x + 0.2 - 0.15 * n * x, total + 0.15 * n * x - 0.2 * (n > 0)
        return total + 0.3 * x

    best = oc.solve(problem)
    assert best.objective == pytest.approx(max(map(value, itertools.product(range(4), repeat=4))))
    assert best.optimality == "global"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"integer": True}, "needs hold="),
        ({"integer": 1, "hold": 1}, "True or False"),
        ({"hold": 1, "min_up": 2}, "needs integer=True"),
        ({"integer": True, "hold": 1, "max_switches": -1}, "must not be negative"),
        ({"integer": True, "hold": 1e-3}, "limit of 1,000"),
    ],
)
def test_bad_input(options, words):
    problem = oc.Problem("bad", horizon=5)
    with pytest.raises(oc.ModelError, match=words):
        x, w = problem.state("x", initial=1), problem.control("w", lower=0, upper=1, **options)
        problem.dynamics(x=-w * x)
        problem.maximize(w * x)
        oc.solve(problem)


@pytest.mark.parametrize("call", [oc.feedback, oc.turnpike, oc.turnpikes, oc.pontryagin])
def test_what_cannot_take_them_says_so(call):
    with pytest.raises(oc.ModelError, match="whole numbers"):
        call(fleet())


@pytest.mark.slow
def test_a_control_that_rests_on_a_kink_keeps_its_generalised_switching_function():
    problem = oc.Problem("tier", steps=3)
    x, F = problem.state("x", initial=1), problem.control("F", lower=0, upper=1)
    w = problem.control("open", lower=0, upper=1, integer=True)
    problem.dynamics(x=x + 0.2 - w * F * x)
    problem.maximize(w * (F * x - 0.01) - 0.9 * ca.fmax(F * x - 0.2, 0) - 0.5 * F**2)
    best = oc.solve(problem)
    assert best["F"] * best["x"] == pytest.approx(0.2, abs=1e-5)
    assert best.switching("F") == pytest.approx(0, abs=1e-4)
    assert oc.verify(problem, best).passed
