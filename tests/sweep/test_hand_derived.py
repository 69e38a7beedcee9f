"""The textbook sweep with each paper's hand-derived adjoint and control law in place of the derived ones.

The automatic relaxation takes the control law as its switching function, the fixed one as H's maximiser.
"""

from functools import cache

import casadi as ca
import numpy as np
import pytest
from ocfish.problems import food_chain, get, tac, warming

import ocfish as oc
from ocfish.budget import Budget
from ocfish.model import freeze
from ocfish.sweep import solve_textbook
from ocfish.sweep.textbook.fixed import maximiser
from ocfish.sweep.textbook.grid import Grid, even_grid
from ocfish.sweep.textbook.passes import Equations, Passes, Sweep

NAMES = ["tac", "warming-free", "food-chain", "food-chain-profit"]


def by_hand(name, adjoint_sign=1, law_sign=1):
    """The model, with the paper's equations turned into present value. A sign of -1 plants an error."""
    problem = get(name)
    model = freeze(problem)
    graph, equations = model.graph, model.graph.cached(Equations)
    x, u = ca.vertsplit(graph.x), ca.vertsplit(graph.u)
    growth = ca.exp(model.discount * (graph.t + model.discrete))
    costates = ca.vertsplit(growth * equations.costate)
    # Each error is in the sign with which the costates enter, as a slip in a derivation would be.
    in_adjoint, in_law = ([sign * c for c in costates] for sign in (adjoint_sign, law_sign))
    if name == "tac":
        rent = growth * equations.price
        H_x = [model.discount * in_adjoint[0] - tac.adjoint(problem, *x, *u, *in_adjoint, rent)]
        H_u = [tac.switching(problem, *x, *u, *in_law, rent)]
    elif name == "warming-free":
        rates = warming.adjoint(problem, x, *u, in_adjoint)
        H_x = [model.discount * c - rate for c, rate in zip(in_adjoint, rates, strict=True)]
        H_u = [warming.switching(problem, x, in_law)]
    else:
        H_x, H_u = food_chain.adjoint(problem, x, u, in_adjoint), food_chain.switching(problem, x, u, in_law)
    equations.H_x, equations.H_u = (ca.exp(-model.discount * graph.t) * ca.vertcat(*a) for a in (H_x, H_u))
    return model


def control_law(name, sign=1):
    """The paper's maximiser of H, to stand for `maximiser`."""
    problem = get(name)

    def maximise(passes, sweep, sizes):
        x, growth = sweep.forward.states, np.exp(problem.discount * passes.grid.t)
        current = sign * sweep.backward.costates.T * growth
        if name == "tac":
            best = tac.control_law(problem, *x.T, *current, sweep.prices * growth)
        elif name == "warming-free":
            best = warming.control_law(problem, current)
        else:
            return np.concatenate(food_chain.control_law(problem, x[:-1].T, current[:, 1:]))
        return best.repeat(2)[1:-1]  # at both ends of each step

    return maximise


def automatic(model):
    return solve_textbook(model, 1e-4, None, Budget(), "auto")


def fixed(model):
    return solve_textbook(model, 1e-4, None, Budget(), grid=30)


@cache
def derived(method, name):
    return method(freeze(get(name)))


def same(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def one_sweep(model):
    count = 30 if model.discrete else 300
    passes = Passes(model, Grid(np.linspace(0, model.horizon, count + 1), np.ones(count, int)))
    values = (
        np.random.default_rng(0).uniform(0.2, 0.6, len(passes.owner)) * model.controls.upper[passes.owner]
    )
    return passes.backward(passes.forward(values), np.full(len(model.integrals), 300.0))


@pytest.mark.parametrize("name", NAMES)
def test_the_passes_are_the_same(name):
    found, expected = one_sweep(by_hand(name)), one_sweep(freeze(get(name)))
    same(found.costates, expected.costates, 1e-11)
    same(found.H_u, expected.H_u, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_automatic_relaxation_reaches_the_same_answer(name):
    found, expected = automatic(by_hand(name)), derived(automatic, name)
    assert found.objective == pytest.approx(expected.objective, rel=1e-4 if name == "warming-free" else 1e-9)
    same(
        found.duals.curves(expected.t),
        expected.duals.curves(expected.t),
        1e-2 if name == "warming-free" else 1e-6,
    )


@pytest.mark.parametrize("name", ["tac", "food-chain", "food-chain-profit"])
def test_the_fixed_relaxation_reaches_the_same_answer(name, monkeypatch):
    expected = derived(fixed, name)
    monkeypatch.setattr("ocfish.sweep.textbook.fixed.maximiser", control_law(name))
    found = fixed(by_hand(name))
    same(found.curves.values, expected.curves.values, 1e-9)
    same(found.duals.curves.values, expected.duals.curves.values, 1e-9)


@np.errstate(divide="ignore", invalid="ignore")
def test_the_bang_bang_law_of_warming_gives_the_same_update():
    model, no_prices = freeze(get("warming-free")), np.zeros(0)
    passes, values = Passes(model, even_grid(model, 1000, 1), staircase=False), np.full(2000, 3.5)
    forward = passes.forward(values)
    inputs = passes, Sweep(values, forward, passes.backward(forward, no_prices), no_prices), np.ones(1)
    best = maximiser(*inputs)
    assert set(best) == {1, 5}
    np.testing.assert_array_equal(control_law("warming-free")(*inputs), best)
    assert (control_law("warming-free", -1)(*inputs) != best).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_sign_error_in_the_adjoint_is_caught(name):
    with pytest.raises(oc.NotConverged) as caught:
        automatic(by_hand(name, adjoint_sign=-1))
    assert not caught.value.solution.certificate["adjoint equation"].passed


@pytest.mark.slow
@pytest.mark.parametrize("name", ["warming-free", "food-chain"])
def test_a_sign_error_in_the_switching_function_is_caught(name):
    with pytest.raises(oc.NotConverged) as caught:
        automatic(by_hand(name, law_sign=-1))
    assert caught.value.solution.certificate["maximum condition"].value > 1e-4


@pytest.mark.parametrize("name", ["tac", "food-chain"])
def test_a_sign_error_in_the_maximiser_is_caught(name, monkeypatch):
    monkeypatch.setattr("ocfish.sweep.textbook.fixed.maximiser", control_law(name, -1))
    with pytest.raises(oc.NotConverged, match="maximum condition"):
        fixed(by_hand(name))
