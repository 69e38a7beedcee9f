"""A quota for each period on an infinite horizon."""

import math

import pytest

import ocfish as oc


def fishery(length, discrete, per=2, upper=0.36):
    problem = oc.Problem("quota", discount=0.15, **{"steps" if discrete else "horizon": length})
    x, E = problem.state("x", initial=0.8, lower=0), problem.control("E", lower=0, upper=1)
    problem.dynamics(x=discrete * x + x * (1 - x) - E * x)
    problem.maximize(E * x - 0.3 * E**2)
    problem.integral("quota", E * x, upper=upper, per=per)
    return problem


@pytest.mark.slow
@pytest.mark.parametrize("method", ["direct", pytest.param("sweep", marks=pytest.mark.slow)])
@pytest.mark.parametrize("discrete", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_it_is_the_limit_of_a_long_horizon(discrete, method, tmp_path):
    problem = fishery(math.inf, discrete)
    best, long = oc.solve(problem, method), oc.solve(fishery(110, discrete))
    assert best.objective == pytest.approx(long.objective, rel=2e-6)
    assert best.shadow_price("quota")[:5] == pytest.approx(long.shadow_price("quota")[:5], rel=1e-3)
    assert best.final_time % 2 == pytest.approx(0) and not best.settled
    best.save(tmp_path / "best.json")
    assert oc.verify(problem, oc.load(tmp_path / "best.json")).passed
    assert not oc.verify(fishery(math.inf, discrete, upper=0.35), best)["integral constraints"].passed


def test_closed_form():
    """A quota of 2 on the gain 2 h - h^2 / 2 over two steps: h = 2 - price * exp(discount t)."""
    problem = oc.Problem("no stock", steps=math.inf, discount=0.1)
    x, h = problem.state("x", initial=1), problem.control("h")
    problem.dynamics(x=x / 2 + 1 / 2)
    problem.maximize(2 * h - h**2 / 2)
    problem.integral("quota", h, upper=2, per=2)
    beta = math.exp(-0.1)
    price = 2 / (1 + 1 / beta)
    period = (2 - price**2 / 2) + beta * (2 - (price / beta) ** 2 / 2)
    assert oc.solve(problem).objective == pytest.approx(period / (1 - beta**2), rel=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"per": None}, "Give it a period"), ({"upper": [0.3, 0.4]}, "one for all periods")],
)
def test_what_cannot_last_for_ever_is_refused(options, words):
    with pytest.raises(oc.ModelError, match=words):
        oc.solve(fishery(math.inf, True, **options))
