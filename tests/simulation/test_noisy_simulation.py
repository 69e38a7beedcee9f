"""`simulate` under noise, and under a `Policy`."""

import math
import re

import casadi as ca
import numpy as np
import pytest
from noisy import LOGISTIC_RATE, logistic, reed, reed_policy, symbols, tabulated

import ocfish as oc


def test_a_seed_gives_the_path_of_the_first_replicate(tmp_path):
    run = oc.simulate(reed(30), reed_policy(), seed=5)
    assert run.objective == oc.evaluate(reed(30), {"best": reed_policy()}, 9, 5)["best"].objectives[0]
    assert run.objective == pytest.approx(run["h"][:-1] @ 0.95 ** np.arange(30))
    assert run.objective != oc.simulate(reed(30), reed_policy(), seed=6).objective
    run.save(tmp_path / "run.json")
    assert str(oc.load(tmp_path / "run.json")) == str(run)


def test_without_a_seed_each_path_is_new_and_can_be_had_again():
    first, second = (oc.simulate(reed(5), {"h": 0.01}) for _ in range(2))
    assert not np.array_equal(first["x"], second["x"])
    seed = int(re.search(r"seed (\d+)", str(first))[1])
    assert np.array_equal(oc.simulate(reed(5), {"h": 0.01}, seed=seed)["x"], first["x"])


def test_an_infinite_horizon_goes_on_from_the_same_shocks():
    endless, brief = (oc.simulate(reed(steps), reed_policy(), seed=1) for steps in (math.inf, 10))
    assert np.array_equal(endless["x"][:11], brief["x"])
    assert endless.error_estimate < 1e-6 and endless.problem.longest == math.inf


def test_a_cut_and_a_broken_constraint_are_noted():
    run = oc.simulate(reed(4), {"h": 0.6}, seed=0)
    assert run["x"].tolist() == [0.5, 0, 0, 0, 0]
    assert [residual.name for residual in run.certificate] == ["floor", "cuts of h"]


@pytest.mark.slow
def test_a_diffusion_keeps_its_path_as_the_step_is_halved(tmp_path):
    problem = logistic(4)
    rule = {"q": LOGISTIC_RATE * symbols(problem)["x"]}
    run = oc.simulate(problem, rule, seed=2)
    others = oc.evaluate(problem, {"rule": rule}, 20, 2)["rule"].objectives
    assert run.objective == pytest.approx(others[0], abs=0.02 * others.std())
    assert run["q"] == pytest.approx(LOGISTIC_RATE * run["x"])
    squares = np.diff(np.log(run.at(run.curves.edges)["x"])) ** 2
    assert squares.sum() == pytest.approx(0.3**2 * 4, rel=0.2)
    run.save(tmp_path / "run.json")
    assert oc.load(tmp_path / "run.json").at(1.5) == run.at(1.5)


@pytest.mark.slow
def test_a_diffusion_has_the_same_noise_wherever_it_is_cut_off():
    problem = logistic().with_values(discount=4)
    short, long = (oc.simulate(p, {"q": 0.01}, seed=0) for p in (problem, problem.with_values(horizon=3)))
    assert short.at([0.5, 1, 2])["x"] == pytest.approx(long.at([0.5, 1, 2])["x"], rel=1e-2)


def test_a_policy_is_put_back_on_its_bound():
    problem = oc.Problem("root", steps=3)
    x = problem.state("x", initial=1)
    h = problem.control("h", lower=0, upper=x)
    problem.dynamics(x=1 + ca.sqrt(x - h))
    problem.maximize(h)
    run = oc.simulate(problem, tabulated(problem, [0, 2], lambda x: 1.001 * x))
    assert (run.objective, run.certificate) == (3, None)


@pytest.mark.slow
def test_a_steep_ramp_holds_the_stock_at_its_threshold():
    problem = oc.Problem("bang-bang", horizon=10)
    x, h = problem.state("x", initial=0.25), problem.control("h", lower=0, upper=1)
    problem.dynamics(x=x * (1 - x) - h)
    problem.maximize(h)
    run = oc.simulate(problem, tabulated(problem, [0, 0.5, 0.5 + 1e-6, 2], lambda x: 1.0 * (x > 0.5)))
    assert run.objective == pytest.approx((10 - math.log(3)) / 4, rel=1e-6)
    assert run.at(7)["h"] == pytest.approx(0.25, rel=1e-3)


@pytest.mark.parametrize(
    ("problem", "controls", "seed", "message"),
    [
        (reed(3), {"h": 0.1}, 1.5, "seed must be"),
        (logistic(3), {"q": reed_policy()}, 0, "own kind of time"),
        (reed().with_values(discount=0), {"h": 0.1}, 0, "no end"),
    ],
)
def test_bad_input_is_named(problem, controls, seed, message):
    with pytest.raises(oc.ModelError, match=message):
        oc.simulate(problem, controls, seed=seed)
