"""A bad model raises `ModelError`, and the message names the cause."""

import math

import casadi as ca
import numpy as np
import pytest

import ocfish as oc
from ocfish import limits
from ocfish.model import freeze


class Fishery:
    """A stock and an effort, with no dynamics or objective yet."""

    def __init__(self, **span):
        self.p = oc.Problem("fishery", **(span or {"horizon": 10}))
        self.growth = self.p.parameter("growth", 1.0)
        self.x = self.p.state("stock", initial=0.5, lower=0)
        self.u = self.p.control("effort", lower=0, upper=1)

    def frozen(self, *_):
        self.p.dynamics(stock=self.growth * self.x - self.u)
        return freeze(self.p)


BAD = {
    "missing dynamics": (lambda f: freeze(f.p), "Missing dynamics for state 'stock'"),
    "unknown dynamics": (lambda f: f.p.dynamics(stok=f.x), "'stok'.*Did you mean 'stock'"),
    "dynamics of a control": (lambda f: f.p.dynamics(effort=f.x), "Unknown state.*'effort'"),
    "dynamics twice": (lambda f: f.frozen(f.p.dynamics(stock=0)), "'stock' are given twice"),
    "no state": (lambda f: freeze(oc.Problem("empty", horizon=1)), "no state"),
    "duplicate state": (lambda f: f.p.state("stock", initial=1), "Duplicate name 'stock'"),
    "control named as a parameter": (lambda f: f.p.control("growth"), "Duplicate name 'growth'"),
    "output named as time": (lambda f: f.p.output("t", f.x), "Duplicate name 't'"),
    "duplicate constraint": (
        lambda f: (f.p.path("cap", f.x, upper=1), f.p.terminal("cap", f.x, upper=1)),
        "Duplicate name 'cap'",
    ),
    "constraint named as the bounds": (
        lambda f: f.frozen(f.p.path("bounds on stock", f.x, upper=1)),
        "Duplicate name 'bounds on stock'",
    ),
    "constraint named as a period": (
        lambda f: f.frozen(f.p.integral("q", f.u, upper=1, per=5), f.p.terminal("q[0]", f.x, upper=1)),
        r"Duplicate name 'q\[0\]'",
    ),
    "parameter named as a setting": (lambda f: f.p.parameter("horizon", 1), "'horizon' is a setting"),
    "foreign state": (lambda f: f.p.dynamics(stock=Fishery().x), "'stock' of another problem"),
    "foreign time": (lambda f: f.p.maximize(Fishery().p.t), "'t' of another problem"),
    "foreign bound": (lambda f: f.p.control("v", upper=Fishery().growth), "'growth' of another problem"),
    "crossed control": (lambda f: f.p.control("v", lower=2, upper=1), "control 'v' are crossed"),
    "crossed state": (lambda f: f.p.state("y", 1, lower=2, upper=f.growth), "state 'y' are crossed"),
    "crossed constraint": (lambda f: f.p.integral("q", f.u, lower=2, upper=1), "'q' are crossed"),
    "infinite equation": (lambda f: f.p.terminal("end", f.x, equal=math.inf), "'end' are crossed"),
    "initial out of bounds": (lambda f: f.p.state("y", initial=-1, lower=0), "-1 of state 'y' is outside"),
    "no initial": (lambda f: f.p.state("y"), "'y' needs an initial value"),
    "infinite initial": (lambda f: f.p.state("y", math.inf), "initial value of state 'y' must be a finite"),
    "initial from a state": (lambda f: f.p.state("y", initial=f.x), "cannot depend on the state 'stock'"),
    "NaN parameter": (lambda f: f.p.parameter("k", math.nan), "parameter 'k' contains NaN"),
    "NaN bound": (lambda f: f.p.control("v", upper=math.nan), "control 'v' contains NaN"),
    "math.exp alone": (lambda f: f.p.maximize(math.exp(f.x)), "casadi.exp for math.exp"),
    "math.exp of CasADi's": (
        lambda f: f.p.maximize(math.exp(ca.log(f.x))),
        "objective contains NaN.*casadi.exp",
    ),
    "math.exp inside": (lambda f: f.p.dynamics(stock=f.x * math.exp(ca.log(f.u))), "'stock' contains NaN"),
    "misspelt parameter": (lambda f: f.p.with_values(grwoth=2), "'grwoth'. Did you mean 'growth'"),
    "text as a value": (lambda f: f.p.with_values(growth="2"), "'growth' must be a number"),
    "huge integer": (lambda f: f.p.with_values(growth=10**400), "'growth' is too large"),
    "steps in continuous time": (lambda f: f.p.with_values(steps=3), "takes horizon=, not steps="),
    "vector expression": (lambda f: f.p.maximize(ca.vertcat(f.x, f.u)), "must be a scalar"),
    "function as expression": (lambda f: f.p.maximize(lambda x: x), "number or a CasADi SX"),
    "objective twice": (lambda f: (f.p.maximize(f.x), f.p.minimize(f.x)), "given twice"),
    "control in terminal payoff": (lambda f: f.p.maximize(terminal=f.u), "on the control 'effort'"),
    "control in terminal limit": (lambda f: f.p.terminal("end", f.u, equal=0), "on the control 'effort'"),
    "constraint with no limit": (lambda f: f.p.integral("q", f.u), "'q' needs either equal="),
    "equal and upper": (lambda f: f.p.integral("q", f.u, equal=1, upper=2), "'q' needs either equal="),
    "list without per": (lambda f: f.p.integral("q", f.u, upper=[1, 2]), "need per="),
    "list of the wrong length": (
        lambda f: f.frozen(f.p.integral("q", f.u, upper=[1, 2, 3], per=5)),
        "3 limits, but the horizon has 2 periods",
    ),
    "negative lag": (lambda f: f.p.delayed(f.x, -1), "lag of 'stock' must not be negative"),
    "delayed expression": (lambda f: f.p.delayed(2 * f.x, 1), "takes a state or control"),
    "zero hold": (lambda f: f.p.control("v", hold=0), "hold of control 'v' must be positive"),
    "history from a state": (lambda f: f.p.state("y", 1, history=f.x), "history of 'y' cannot depend"),
    "empty name": (lambda f: f.p.control(" "), "must be text that is not empty"),
    "not a problem": (lambda f: freeze("tac"), "Expected an ocfish.Problem, not str"),
}


@pytest.mark.parametrize("case", BAD)
def test_the_cause_is_named(case):
    mistake, message = BAD[case]
    with pytest.raises(oc.ModelError, match=message):
        mistake(Fishery())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "either horizon="),
        ({"horizon": 1, "steps": 1}, "either horizon="),
        ({"horizon": 0}, "must be positive"),
        ({"horizon": math.nan}, "NaN"),
        ({"horizon": (3, 2)}, "shortest <= longest"),
        ({"horizon": True}, "must be a number"),
        ({"steps": 2.5}, "whole number"),
        ({"steps": 10**9}, "exceed the limit"),
        ({"horizon": 1, "discount": -0.1}, "discount rate must not be negative"),
        ({"horizon": 1, "discount": math.inf}, "discount rate must be a finite"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(oc.ModelError, match=message):
        oc.Problem("bad", **settings)


def test_discrete_time_needs_whole_lags():
    f = Fishery(steps=5)
    with pytest.raises(oc.ModelError, match="whole number of steps"):
        f.p.delayed(f.x, 0.5)


def test_a_name_that_contains_nan_is_not_a_nan():
    f = Fishery()
    f.p.maximize(f.p.parameter("finance", 2) * f.u)
    assert f.frozen().values["finance"] == 2


def test_a_refused_declaration_leaves_its_name_free():
    f = Fishery()
    with pytest.raises(oc.ModelError):
        f.p.control("boats", lower=2, upper=1)
    f.p.control("boats", lower=1, upper=2)
    assert f.frozen().controls.names == ("effort", "boats")


@pytest.mark.slow
def test_too_many_states():
    problem = oc.Problem("large", horizon=1)
    for i in range(limits.MAX_STATES):
        problem.state(f"x{i}", initial=0)
    with pytest.raises(oc.ModelError, match="'extra' exceeds the limit of 2,000 states"):
        problem.state("extra", initial=0)


def test_too_many_controls():
    problem = oc.Problem("large", horizon=1)
    for i in range(limits.MAX_CONTROLS):
        problem.control(f"u{i}")
    with pytest.raises(oc.ModelError, match="'extra' exceeds the limit of 500 controls"):
        problem.control("extra")


def test_too_many_unknowns():
    f = Fishery(steps=limits.MAX_STEPS)
    with pytest.raises(oc.ModelError, match="limit of 2,000,000 unknowns"):
        f.frozen([f.p.control(f"u{i}") for i in range(9)])


@pytest.mark.parametrize(
    "declare",
    [
        lambda f: f.p.control("v", hold=1e-12),
        lambda f: f.p.integral("q", f.u, upper=1, per=1e-12),
        lambda f: f.p.series("s", range(10**12), np.zeros(2)),
    ],
    ids=["hold", "per", "series"],
)
def test_too_many_periods_are_refused_before_they_are_allocated(declare):
    f = Fishery()
    with pytest.raises(oc.ModelError, match="200,000"):
        f.frozen(declare(f))
