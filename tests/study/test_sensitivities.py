"""Sensitivities against central differences of whole solves, wherever a parameter can appear."""

import math
import pickle

import casadi as ca
import matplotlib
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ocfish as oc

matplotlib.use("Agg")


def stock(crowding=0.3, hold=None, sense=1, end=0.0, price=lambda p: 1, **span):
    p = oc.Problem("stock", **(span or {"horizon": 4}))
    r, x0, most, delta = p.parameters(r=0.9, x0=0.8, most=0.55, delta=0.2)
    p.discount = delta / 2 + delta**2
    x = p.state("x", initial=x0, lower=0)
    E = p.control("E", lower=0, upper=most, hold=hold(p) if callable(hold) else hold)
    p.dynamics(x=r * x * (1 - x) - E * x + (x if "steps" in span else 0))
    final = sense * p.parameter("scrap", end) * x if end else 0
    (p.maximize if sense > 0 else p.minimize)(sense * (price(p) * E * x - 0.1 * E - crowding * E**2), final)
    return p, x, E


def quotas(**options):
    p, x, E = stock(**options)
    quota, share, legacy, power = p.parameters(quota=0.24, share=1.0, legacy=0.55, power=1.1)
    p.integral("quota", share * E * x, upper=[quota, 2 * quota, 0.8 * quota, 1], per=1)
    p.terminal("legacy", x**power, lower=legacy)
    return p


def floored(**options):
    p, x, _ = stock(**options)
    floor, scale = p.parameters(floor=0.62, scale=1.0)
    p.path("floor", scale * x, lower=floor, upper=2 * floor)
    return p


def capped():
    p, x, E = stock(sense=-1, end=0.2)
    p.path("cap", E * x ** p.parameter("power", 1.2), upper=p.parameter("cap", 0.26))
    return p


def bounded():
    p = oc.Problem("bounded", horizon=3, discount=0.1)
    least, low, power = p.parameters(least=0.15, low=0.45, power=2.5)
    x, E = p.state("x", initial=0.3 + low / 2, lower=low), p.control("E", lower=least, upper=2)
    idle = p.control("idle", lower=0, upper=1)
    p.dynamics(x=x * (1 - x) - E * x)
    p.maximize(E * x * p.t - 0.2 * E**power - idle - idle**power)
    return p


def season(start=1.3, **options):
    return stock(price=lambda p: ca.if_else(p.t < 2 * p.parameter("when", start), 0.6, 1.2), **options)[0]


def rising_floor():
    p, x, _ = stock()
    when, level = p.parameters(when=2.3, level=0.6)
    p.path("floor", x - ca.if_else(p.t < when, 0.1, level - 0.02 * p.t**2 + 0.13), lower=0)
    return p


def free_time():
    p = oc.Problem("free", horizon=(0.2, 8), discount=0.1)
    rent, left, delta = p.parameters(rent=0.4, left=0.2, delta=0.1)
    p.discount = delta
    x, u = p.state("x", initial=1), p.control("u", lower=0)
    p.dynamics(x=-u)
    p.minimize(rent + u**2, terminal=rent * p.t**2 / 10)
    p.terminal("left", x, equal=left)
    return p


def delayed(control=False, hold=None, **span):
    p = oc.Problem("delayed", discount=0.2, **(span or {"horizon": 3}))
    past, most = p.parameters(past=0.4, most=0.6)
    lag = 2 if "steps" in span else p.parameter("lag", 0.7)
    x = p.state("x", initial=0.8, lower=0, history=past + 0.1 * p.t)
    E = p.control("E", lower=0, upper=most, history=past / 2, hold=hold)
    crowd, taken = (x, p.delayed(E, lag)) if control else (p.delayed(x, lag), E)
    p.dynamics(x=0.6 * x * (1 - crowd) - 0.5 * taken * x + (x if "steps" in span else 0))
    p.maximize(E * x - 0.7 * E**2, 0 if math.inf in span.values() else 0.5 * x)
    return p


CASES = {
    "quotas": quotas,
    "quotas, held": lambda: quotas(hold=0.5),
    "quotas, discrete": lambda: quotas(steps=4, end=0.1),
    "singular": lambda: stock(crowding=0, horizon=8, end=0.2)[0].with_values(most=0.9),
    "floor": floored,
    "floor, held": lambda: floored(hold=1),
    "floor, discrete": lambda: floored(steps=6),
    "floor, endless": lambda: floored(horizon=math.inf),
    "endless, discrete": lambda: stock(steps=math.inf)[0].with_values(most=0.3),
    "mixed limit, minimum": capped,
    "bounds": bounded,
    "jump": season,
    "jump, held": lambda: season(hold=1),
    "rising floor": rising_floor,
    "free time": free_time,
    "delayed state": delayed,
    "delayed control": lambda: delayed(control=True),
    "delayed control, held": lambda: delayed(control=True, hold=1),
    "delayed, discrete": lambda: delayed(steps=6),
}


def differences(problem, step=2e-4):
    start = oc.solve(problem, tol=1e-9)

    def best(name, value):
        return oc.solve(problem.with_values(**{name: value}), tol=1e-9, guess=start).objective

    return {
        name: (best(name, value * (1 + step)) - best(name, value * (1 - step))) / (2 * step * value)
        for name, value in problem.values.items()
    }


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_both_methods_match_central_differences(case):
    problem = CASES[case]()
    expected = differences(problem)
    for method in ("direct", "sweep"):
        found = oc.sensitivities(problem, oc.solve(problem, method, tol=1e-8))
        assert found == pytest.approx(expected, rel=1e-4, abs=1e-7), method


@pytest.mark.slow
def test_in_real_units_at_the_default_tolerance_from_a_file(tmp_path):
    problem = oc.schaefer(1.42, 1e6, 1.8e-6, 600, 195, horizon=3, initial=4e5, max_effort=4e5, quota=3.3e5)
    oc.solve(problem).save(tmp_path / "best.json")
    found = oc.sensitivities(problem, oc.load(tmp_path / "best.json"))
    assert found == pytest.approx(differences(problem), rel=1e-4)


@pytest.mark.slow
@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(st.floats(0.3, 2), st.floats(0.3, 1), st.floats(0.05, 0.25), st.sampled_from([oc.schaefer, oc.fox]))
def test_elasticities_obey_the_changes_of_unit(r, share, cost, build):
    problem = build(r, 1e3, 1e-2, 5, 50 * cost, horizon=5, initial=1e3 * share, quadratic_cost=0.1)
    e = oc.sensitivities(problem, oc.solve(problem)).elasticities
    assert e["price"] + e["cost"] + e["quadratic_cost"] == pytest.approx(1, abs=1e-4)
    assert e["K"] + e["initial"] == pytest.approx(e["price"], rel=1e-4)
    assert e["q"] + e["cost"] + 2 * e["quadratic_cost"] == pytest.approx(e["max_effort"], abs=1e-4)


def whole_lag():
    p, x, _ = stock(steps=5)
    p.integral("old", p.delayed(x, p.parameter("odd", 1)), lower=0.1)
    return p


def threshold():
    p, x, E = stock()
    p.integral("low", ca.if_else(x < p.parameter("odd", 0.01), E, 0) + E, upper=9)
    return p


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "names", "reason"),
    [
        (lambda: stock(hold=lambda p: p.parameter("odd", 1))[0], {"odd"}, "period"),
        (whole_lag, {"odd"}, "whole number"),
        (threshold, {"odd"}, "condition on a state"),
        (lambda: stock(price=lambda p: ca.fmin(p.parameter("odd", 1), 1))[0], {"odd"}, "kink"),
        (lambda: season(1, steps=4), {"when"}, "jumps"),
        (lambda: season(1, hold=1), {"when"}, "coincides"),
        (lambda: season(2), {"when"}, "end of the horizon"),
        (lambda: floored().with_values(x0=0.62), {"x0", "floor", "scale"}, "starts on the limit 'floor'"),
    ],
)
def test_a_missing_derivative_is_nan_with_a_reason(build, names, reason):
    problem = build()
    found = oc.sensitivities(problem, oc.solve(problem))
    assert {name for name, slope in found.items() if math.isnan(slope)} == set(found.missing) == names
    assert all(reason in text for text in found.missing.values())
    assert f"No derivative in {min(names)}" in str(found)


@pytest.mark.slow
def test_other_solutions_are_refused():
    problem = stock()[0]
    best = oc.solve(problem)
    for other, solution, words in [
        (problem.with_values(r=1), best, "r = 0.9, not 1"),
        (problem.with_values(horizon=5), best, "horizon"),
        (stock(crowding=0.31)[0], best, "another problem"),
        (problem, oc.simulate(problem, best), "simulation"),
        (problem, {}, "Expected an ocfish.Solution"),
    ]:
        with pytest.raises(oc.ModelError, match=words):
            oc.sensitivities(other, solution)
    one, two = (stock(price=lambda p, v=v: p.series("price", [0, 4], [1, v]))[0] for v in (1, 2))
    with pytest.raises(oc.ModelError, match="no optimum"):
        oc.sensitivities(one, oc.solve(two))


def test_the_result_is_frozen_ranked_and_keeps_names_as_text():
    problem = stock(price=lambda p: p.parameter("$\\bad$", 1))[0]
    found = pickle.loads(pickle.dumps(oc.sensitivities(problem, oc.solve(problem))))
    sizes = [abs(e) for e in found.elasticities.values()]
    assert sizes == sorted(sizes, reverse=True)
    with pytest.raises(TypeError):
        found["r"] = 0
    with pytest.raises(KeyError, match="Did you mean 'most'"):
        found["mots"]
    figure = found.plot(3, pyplot=False)
    figure.draw_without_rendering()
    assert [bar.get_width() for bar in figure.axes[0].patches] == list(found.elasticities.values())[:3]
    assert figure.axes[0].get_yticklabels()[0].get_text() == "\\$\\bad\\$"
