"""What is declared is what the frozen model evaluates, also after copying and pickling."""

import copy
import math
import pickle

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ocfish as oc
from ocfish.model import Batch, freeze

quick = settings(max_examples=30, derandomize=True, deadline=None, database=None)
positive = st.floats(0.01, 100)


def fishery():
    problem = oc.Problem("fishery", horizon=4)
    r, K, rate, lag = problem.parameters(r=2, K=10, rate=0.1, lag=0.5)
    problem.discount = 2 * rate
    x = problem.state("x", initial=K / 2, lower=0, upper=K, history=K + problem.t)
    u = problem.control("u", lower=1 / K, upper=r)
    price = problem.series("price", [0, 100], [1, 101])
    problem.dynamics(x=r * x * (1 - problem.delayed(x, lag) / K) - problem.output("catch", u * x))
    problem.maximize(price * u * x)
    problem.integral("quota", u * x, upper=r * K / 4)
    return problem, x


def evaluate(problem, t, x, u=(), late=()):
    model, times = freeze(problem), np.array([float(t)])
    columns = (np.array(v, dtype=float) for v in (x, u, late))
    found = model.graph.values(times[:, None], *columns, model.known(times), model.p)
    return {name: values[0].tolist() for name, values in found.items()}


def one_state(horizon=10):
    problem = oc.Problem("one", horizon=horizon)
    return problem, problem.state("x", initial=1)


@pytest.mark.slow
@quick
@given(r=positive, K=positive, rate=positive)
def test_with_values_reaches_every_number_made_of_parameters(r, K, rate):
    problem = fishery()[0].with_values(r=r + 1 / K, K=K, rate=rate)
    model, r = freeze(problem), r + 1 / K
    numbers = [model.x0[0], model.states.upper[0], model.controls.lower[0], model.integrals.upper[0]]
    assert numbers == pytest.approx([K / 2, K, 1 / K, r * K / 4])
    assert model.discount == 2 * rate
    assert model.history(np.array([-0.25]))[0] == pytest.approx([K - 0.25, 1 / K])
    found = evaluate(problem, t=3, x=[2], u=[0.5], late=[7])
    assert found["dynamics"] == pytest.approx([2 * r * (1 - 7 / K) - 1])
    assert found["running"] == pytest.approx([4])


def test_with_values_leaves_the_original_alone_and_shares_its_graph():
    problem, _ = fishery()
    other = problem.with_values(K=20, horizon=(1, 8), discount=0)
    first, second = freeze(problem), freeze(other)
    assert (first.x0[0], first.horizon, first.discount, first.free_time) == (5, 4, 0.2, False)
    assert (second.x0[0], second.horizon, second.discount, second.free_time) == (10, 8, 0, True)
    assert first.graph is second.graph


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"K": -1}, "state 'x' are crossed"),
        ({"r": 0.01}, "control 'u' are crossed"),
        ({"lag": -1}, "lag of 'x'.*negative"),
        ({"rate": -1}, "discount rate.*negative"),
        ({"horizon": 200}, "Series 'price' covers times 0 to 100"),
    ],
)
def test_new_values_are_checked(values, message):
    with pytest.raises(oc.ModelError, match=message):
        freeze(fishery()[0].with_values(**values))


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, oc.Problem.with_values])
def test_a_copy_can_be_extended_on_its_own(duplicate):
    problem, x = fishery()
    freeze(problem)
    other = duplicate(problem)
    other.terminal("end", x, lower=1)
    assert freeze(other).terminals.names == ("end",)
    assert freeze(problem).terminals.names == ()


def test_a_pickled_problem_evaluates_the_same_and_stays_usable():
    problem, _ = fishery()
    expected = evaluate(problem.with_values(K=30), t=3, x=[2], u=[0.5], late=[7])
    restored = pickle.loads(pickle.dumps(problem)).with_values(K=30)
    assert evaluate(restored, t=3, x=[2], u=[0.5], late=[7]) == expected
    assert (freeze(restored).x0[0], restored.discount) == (15, 0.2)
    restored.output("clock", 2 * restored.t)
    assert evaluate(restored, t=3, x=[2], u=[0.5], late=[7])["outputs"] == [1, 6]


def test_a_limit_for_each_period():
    problem, x = one_state(horizon=2.5)
    problem.dynamics(x=0)
    problem.integral("quota", x, lower=0, upper=[1, 2, problem.parameter("last", 3)], per=1)
    problem.integral("total", x, upper=5)
    rows = freeze(problem.with_values(last=4)).integrals
    assert rows.names == ("quota[0]", "quota[1]", "quota[2]", "total")
    assert rows.upper.tolist() == [1, 2, 4, 5]
    assert rows.rows(np.array([0, 0.99, 1, 2.5])).tolist() == [[0, 3], [0, 3], [1, 3], [2, 3]]


@quick
@given(st.lists(st.tuples(st.floats(0.1, 5), st.floats(-50, 50)), min_size=2, max_size=8), st.floats(0, 1))
def test_series_follow_their_points(points, share):
    gaps, values = np.array(points).T
    times = np.cumsum(gaps) - gaps[0]
    problem, _ = one_state(horizon=times[-1])
    problem.dynamics(x=problem.series("line", times, values))
    problem.maximize(problem.series("stair", times, values, kind="step"))
    t = share * times[-1]
    found = evaluate(problem, t, [1])
    assert found["dynamics"] == pytest.approx([np.interp(t, times, values)], abs=1e-9)
    assert found["running"] == [values[times <= t][-1]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [1]), "2 times and 1 values"),
        (([0, 2, 2], [1, 2, 3]), "must increase, but row 3"),
        (([0, 10], [1, math.nan]), "row 2"),
        (([0, 10], ["a", "b"]), "must be numbers"),
        (([[0, 10]], [[1, 2]]), "one list of numbers"),
        (([0, 10], [1, 2], "steps"), "Did you mean 'step'"),
        (([1, 10], [1, 2]), "covers times 1 to 10"),
        (([0, 4], [1, 2], "step"), "covers times 0 to 8"),
    ],
)
def test_bad_series(arguments, message):
    problem, _ = one_state()
    with pytest.raises(oc.ModelError, match=message):
        problem.dynamics(x=problem.series("s", *arguments))
        freeze(problem)


def test_breaks_gather_kinks_holds_and_periods():
    problem, x = one_state()
    problem.dynamics(x=problem.series("s", [0, 1, 3, 10], [0, 1, 3, 0]) + problem.control("u", hold=4))
    problem.integral("q", x, upper=1, per=5)
    assert freeze(problem).breaks.tolist() == [3, 4, 5, 8]


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (lambda t, x: ca.if_else(t < math.pi, x, 0), [math.pi]),
        (lambda t, x: (t >= 2) * (t <= 2.5), [2, 2.5]),
        (lambda t, x: ca.fmax(0, ca.sin(t)), [math.pi, 2 * math.pi, 3 * math.pi]),
        (lambda t, x: ca.fabs(t - 7), [7]),
        (lambda t, x: ca.floor(t / 3), [3, 6, 9]),
        (lambda t, x: ca.fmod(t, 4) < 1, [1, 4, 5, 8, 9]),
        (lambda t, x: ca.remainder(t, 8), [4]),
        (lambda t, x: ca.copysign(x, t - 6), [6]),
        (lambda t, x: ca.sin(t) + ca.fmin(x, t), []),
    ],
)
def test_breaks_written_into_an_expression(written, expected):
    problem, x = one_state()
    problem.dynamics(x=written(problem.t, x))
    assert freeze(problem).breaks.tolist() == pytest.approx(expected, abs=1e-11)


@pytest.mark.slow
def test_an_expression_too_deep_to_print_is_still_checked():
    problem, x = one_state()
    deep = ca.if_else(problem.t < 3, x, 0)
    for _ in range(20_000):
        deep = ca.sin(deep)
    with pytest.raises(oc.ModelError, match="NaN"):
        problem.dynamics(x=deep * math.exp(ca.log(x)))
    problem.dynamics(x=deep)
    assert freeze(problem).breaks == pytest.approx([3])


@pytest.mark.slow
@quick
@given(st.floats(0.01, 9.99))
def test_a_written_break_moves_with_its_parameter(opening):
    problem, x = one_state()
    problem.dynamics(x=ca.if_else(problem.t < problem.parameter("opening", 5), 0, -x))
    assert freeze(problem).breaks == pytest.approx([5])
    assert freeze(problem.with_values(opening=opening)).breaks == pytest.approx([opening], abs=1e-11)


@pytest.mark.parametrize("count", [0, 1, 3, 4096, 4097])
def test_a_batch_evaluates_any_number_of_points(count):
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    points = np.random.default_rng(0).normal(size=(count, 2))
    found = Batch([x, p], {"y": p * x[0] - x[1]})(points, np.array([3.0]))["y"]
    assert found.shape == (count, 1)
    np.testing.assert_allclose(found[:, 0], 3 * points[:, 0] - points[:, 1], atol=1e-14)
