"""Vectors, against NumPy and against the same model written entry by entry."""

import pickle

import casadi as ca
import numpy as np
import pytest

import ocfish as oc

pytestmark = pytest.mark.filterwarnings("error")
GROWTH, START, MIXING = np.array([0.4, 0.7, 1.0]), [0.3, 0.5, 0.9], 0.05 * (1 - 3 * np.eye(3))


def patches():
    problem = oc.Problem("patches", steps=8, discount=0.05)
    r, x = problem.parameter("r", GROWTH), problem.state("x", initial=START, lower=0)
    E = problem.control("E", lower=0, upper=[0.5, 0.6, 0.7])
    catch = problem.output("catch", E * x)
    problem.dynamics(x=x + r * x * (1 - x) + MIXING @ x - catch)
    problem.maximize(np.sum(catch - 0.2 * E**2))
    problem.terminal("left", x, lower=[0.3, 0.4, 0.5])
    return problem


def entry_by_entry():
    problem = oc.Problem("patches", steps=8, discount=0.05)
    x, payoff = [problem.state(n, initial=v, lower=0) for n, v in zip("abc", START, strict=True)], 0
    for i, name in enumerate("abc"):
        E = problem.control(f"E{name}", lower=0, upper=0.5 + 0.1 * i)
        moved = 0.05 * (sum(x) - 3 * x[i])
        problem.dynamics(**{name: x[i] + GROWTH[i] * x[i] * (1 - x[i]) + moved - E * x[i]})
        problem.terminal(name, x[i], lower=0.3 + 0.1 * i)
        payoff += E * x[i] - 0.2 * E**2
    problem.maximize(payoff)
    return problem


@pytest.fixture(scope="module")
def best():
    return oc.solve(patches(), search="local")


@pytest.mark.parametrize(
    "formula",
    [
        "a * x - x / (a + 1) + 2**x",
        "np.exp(-x) * np.sqrt(x) + np.log(x) + np.arctan(x)",
        "np.minimum(a, x) + np.maximum(x, 1) + abs(x - 1) + np.clip(x, 1, 2)",
        "a @ x + x @ a + np.dot(a, x) + x.sum() + sum(x) + np.sum(x) + np.mean(x) + len(x)",
        "m @ x + x @ m + x[::-1] + x[[0, 0, 2]] + x[-1] + a * x[0]",
        "np.concatenate([[1], x[:-1]]) + np.roll(x, 1) + np.cumsum(x) + np.append(x[1:], x[0])",
        "np.diff(x) + x[a > 0] + np.where(x > 1, x, a)[1:]",
    ],
)
def test_a_vector_computes_as_an_array_does(formula):
    names = {"np": np, "a": np.arange(3.0), "m": np.arange(9.0).reshape(3, 3)}
    x, values = oc.Problem("p", steps=1).state("x", initial=START), np.array([0.5, 1.5, 2.5])
    found = ca.Function("f", [x], [eval(formula, names | {"x": x})])(values).full().ravel()
    assert found == pytest.approx(eval(formula, names | {"x": values}))


def test_casadi_functions_take_vectors():
    x = oc.Problem("p", steps=1).state("x", initial=START)
    value = ca.sum1(GROWTH * ca.exp(x)) + ca.dot(x, x) + ca.vertcat(x, 1)[3] + ca.fmin(x, 1)[0]
    assert float(ca.Function("f", [x], [value])([0, 0, 0])) == pytest.approx(GROWTH.sum() + 1)


@pytest.mark.parametrize("method", ["direct", "sweep"])
def test_the_same_optimum_as_entry_by_entry(method):
    found, truth = (oc.solve(build(), method, search="local") for build in (patches, entry_by_entry))
    assert found.objective == pytest.approx(truth.objective, rel=1e-8)
    assert found["x"] == pytest.approx(np.column_stack([truth[n] for n in "abc"]), abs=1e-6)
    assert found.costate("x", True)[:, 1] == pytest.approx(truth.costate("b", True), abs=1e-5)
    assert found.switching("E")[:, 2] == pytest.approx(truth.switching("Ec"), abs=1e-5)
    assert found.shadow_price("left") == pytest.approx([truth.shadow_price(n) for n in "abc"], abs=1e-5)
    assert found.arcs("E")[0] == truth.arcs("Ea")
    assert found.at(2)["catch"] == pytest.approx(found["E"][2] * found["x"][2])


def test_simulation_and_guesses_take_a_vector(best):
    constant = oc.simulate(patches(), {"E": [0.1, 0.2, 0.3]})
    assert constant["x"][1] == pytest.approx(
        START * (1 + GROWTH * (1 - np.array(START)) - [0.1, 0.2, 0.3]) + MIXING @ START
    )
    ruled = oc.simulate(patches(), {"E": lambda t, state: state["x"] / 2})
    assert ruled["E"][:-1] == pytest.approx(ruled["x"][:-1] / 2)
    assert oc.solve(patches(), guess={"E": [0.1, 0.2, 0.3]}).objective == pytest.approx(best.objective)


def test_sensitivities_match_a_scan_over_the_vector(best, tmp_path):
    step = np.array([0, 1e-4, 0])
    problem = pickle.loads(pickle.dumps(patches()))
    rows = oc.scan(problem, {"r": [GROWTH - step, GROWTH + step]}, workers=1, search="local")
    slope = (rows[1].solution.objective - rows[0].solution.objective) / 2e-4
    best.save(tmp_path / "best.json")
    assert oc.sensitivities(patches(), oc.load(tmp_path / "best.json"))["r"][1] == pytest.approx(
        slope, rel=1e-4
    )
    assert "2 cases" in str(rows)


def test_each_draw_has_the_whole_vector():
    draws = [{"r": GROWTH}, {"r": 1.1 * GROWTH}]
    hedged = oc.solve(oc.robust(patches(), draws), search="local")
    replayed = oc.simulate(patches().with_values(**draws[1]), hedged)
    assert hedged["x[1]"] == pytest.approx(replayed["x"], abs=1e-6)
    assert hedged["x"].shape == (9, 2, 3) and hedged.shadow_price("left[0]").shape == (3,)


@pytest.mark.parametrize(
    "slip",
    [
        lambda p, x: x * np.ones(2),
        lambda p, x: np.ones(2) @ x,
        lambda p, x: p.dynamics(x=x[1:]),
        lambda p, x: p.control("E", size=3, upper=[1, 2]),
        lambda p, x: p.state("y", initial=START, lower=[0, 0]),
        lambda p, x: p.path("floor", x, lower=[0, 0]),
        lambda p, x: p.with_values(r=[1, 2]),
    ],
)
def test_a_wrong_length_names_both_and_declares_nothing(slip):
    problem = oc.Problem("p", steps=1)
    problem.parameter("r", GROWTH)
    x, before = problem.state("x", initial=START), str(problem)
    with pytest.raises(oc.ModelError, match=r"2\D+3|3\D+2"):
        slip(problem, x)
    assert str(problem) == before
