"""Branches that are kinks, the replay on the user's own model, and names that must change no number."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from unsound import logistic

import ocfish as oc
from ocfish.model import freeze
from ocfish.reductions import decisions
from ocfish.reductions.branches import BranchesAsKinks


@pytest.mark.slow
@pytest.mark.parametrize("method", ["direct", pytest.param("sweep", marks=pytest.mark.slow)])
def test_an_optimum_on_a_continuous_branch_is_that_of_the_kink(method):
    problem = logistic(lambda _, x, E: ca.if_else(E * x > 0.2, -0.5 * (E * x - 0.2), 0), discrete=True)
    best = oc.solve(problem, method)
    bent = oc.solve(logistic(lambda _, x, E: -0.5 * ca.fmax(E * x - 0.2, 0), discrete=True))
    assert np.isclose(best["E"] * best["x"], 0.2, atol=1e-5).sum() >= 3
    assert best.objective == pytest.approx(bent.objective, rel=2e-6)
    assert oc.verify(problem, best).passed


@pytest.mark.parametrize(
    ("term", "is_kink"),
    [
        (lambda x, E, a: ca.if_else(x < a, x / a, 1), True),
        (lambda x, E, a: ca.if_else(x * ca.exp(-E) >= a, a, x * ca.exp(-E)), True),
        (lambda x, E, a: ca.if_else(x < E, 0, ca.log(a) * (E - x)), True),
        (lambda x, E, a: ca.if_else(x < 0.5, x / a, 1), False),  # continuous for one value of a only
        (lambda x, E, a: ca.if_else(x < a, (x - a) * (E - 0.3), 0), False),
        (lambda x, E, a: ca.if_else(x < a, x - a + 1e-9 * x**2, 0), False),
        (lambda x, E, a: ca.if_else(x < a, x - a + ca.exp(-1e6 * (x - 0.2) ** 2), 0), False),
    ],
)
def test_only_a_branch_that_equals_a_kink_everywhere_is_rewritten(term, is_kink):
    model = freeze(logistic(lambda problem, x, E: term(x, E, problem.parameter("a", 0.5))))
    reduction = BranchesAsKinks.of(model)
    assert bool(reduction) is is_kink
    if is_kink:
        x, E = np.random.default_rng(0).random((2, 200, 1))
        inputs = (np.zeros(1), x, E, np.empty(0), np.empty(0), model.p)
        rewritten, written = (m.graph.values(*inputs)["running"] for m in (reduction.model, model))
        assert rewritten == pytest.approx(written)


def test_the_replay_catches_a_faulty_reduction(monkeypatch):
    release = decisions._release

    def faulty(spec, finite):
        return release(spec, finite).mapped(lambda expr: 1.001 * expr, lambda expr: expr)

    problem = oc.Problem("stocking", steps=5)
    stocked = problem.decision("stocked", lower=0, upper=1)
    x, E = problem.state("x", initial=0.2 + stocked), problem.control("E", lower=0, upper=1)
    problem.dynamics(x=x * (2 - x - E))
    problem.maximize(E * x - E**2 - 0.1 * stocked**2)
    monkeypatch.setattr(decisions, "_release", faulty)
    with pytest.raises(oc.NotConverged, match="as it was written, the answer fails on dynamics"):
        oc.solve(problem)


def numbers(names):
    """From solving, pricing, simulating and evaluating a model whose names are these."""
    x_, h_, start_, catch_, cap, floor, quota, legacy = names
    problem = oc.Problem("named", steps=5, discount=0.1)
    start = problem.decision(start_, lower=0.3, upper=1)
    x = problem.state(x_, initial=start, lower=0)
    h = problem.control(h_, lower=0, upper=1)
    catch = problem.output(catch_, h)
    luck = problem.noise("luck", uniform=(0.8, 1.2))
    problem.dynamics(**{x_: luck * 2 * (x - h) / (1 + x - h)})
    problem.maximize(catch - h**2 - 0.2 * ca.fabs(h - 0.15) - 0.05 * start**2)
    problem.path(cap, 3 * h - x, upper=0)
    problem.path(floor, x + 0.1 * start, lower=0.8, during=(3, 5))
    problem.integral(quota, catch, upper=0.9)
    problem.terminal(legacy, x, lower=0.7)
    best = oc.solve(problem.without_noise(), search="local")
    rule = oc.evaluate(problem, {"greedy": {h_: 0.3, start_: 0.8}}, replicates=20)["greedy"]
    constraints = (cap, floor, quota, legacy)
    found = [best.objective, *best[h_], *map(best.shadow_price, constraints), *rule.objectives]
    return found + [rule.risk(name).mean for name in constraints]


PLAIN = ("x", "h", "start", "catch", "cap", "floor", "quota", "legacy")
VARIABLES = ["x", "h", "dynamics", "bounds on", "kink", "upper bound", "x(t-1)", "(carried)"]
CONSTRAINTS = ["{} bound on {}".format(side, "{h}") for side in ("lower", "upper")] + [
    "upper bound on {x}",
    "bounds on {h}",
    "path constraints",
    "objective",
    "time limit",
    "(kink 7) 0",
    "cap (last step)",
]


@pytest.fixture(scope="module")
def plain():
    return numbers(PLAIN)


@pytest.mark.slow
@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.permutations(VARIABLES), st.permutations(CONSTRAINTS))
def test_no_name_changes_a_number(plain, variables, constraints):
    x, h = variables[:2]
    renamed = numbers((*variables[:4], *(name.format(x=x, h=h) for name in constraints[:4])))
    assert renamed == pytest.approx(plain, rel=1e-9, abs=1e-12)
