"""Optimal feedback against closed forms, the direct method, and value iteration by brute force."""

import math

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq

import ocfish as oc
from benchmarks import noisy


def escapement(recruits, payoff=lambda x, h: h, initial=0.5, steps=math.inf, sigma=0.2, beta=0.95):
    problem = oc.Problem("escapement", steps=steps, discount=-math.log(beta))
    x = problem.state("x", initial=initial, lower=0)
    h = problem.control("h", lower=0, upper=x)
    shock = ca.exp(sigma * problem.noise("e") - sigma**2 / 2) if sigma else 1
    problem.dynamics(x=shock * recruits(x - h))
    problem.maximize(payoff(x, h))
    return problem, x, h


def beverton_holt(s):
    return 2 * s / (1 + s)


def spread_over(policy, count=200):
    """States over the whole solved range, a row each."""
    shares = np.random.default_rng(0).random((count, len(policy.lower)))
    lower, upper = np.array(policy.lower), np.array(policy.upper)
    return lower * (upper / lower) ** shares if (lower > 0).all() else lower + (upper - lower) * shares


def error_of(policy, found, exact):
    return np.max(np.abs(found - exact) / np.maximum(np.abs(exact), abs(policy.objective)))


@pytest.mark.slow
@pytest.mark.parametrize("name", noisy.KNOWN)
def test_known_values_controls_and_thresholds(name):
    policy = oc.feedback(noisy.KNOWN[name].build())
    value, control = noisy.KNOWN[name].errors(policy)
    assert value <= policy.error_estimate <= 1e-6
    assert control <= 1e-4
    assert ("load jumps from 0.092 to 0.2" in str(policy)) == ("lake" in name)


def test_the_closed_forms_are_the_published_ones():
    assert noisy.brock_mirman().value(np.array([0.5])) == pytest.approx(-28.15398930496, rel=1e-11)
    assert noisy.LogLinear(noisy.THREE_SPECIES).value(np.full(3, 0.5)) == pytest.approx(
        -80.445640474, rel=1e-10
    )
    assert noisy.LinearQuadratic().value(np.array([0.5, -0.3])) == pytest.approx(0.882472801331, rel=1e-10)
    assert noisy.StochasticLogistic().value(0.5) == pytest.approx(-229.2182316804, rel=1e-11)


@pytest.mark.slow
def test_tonnes_and_kilotonnes_give_one_policy():
    small, large = oc.feedback(noisy.reed(unit=1e3)), oc.feedback(noisy.reed(unit=1e6))
    x = spread_over(small)[:, 0]
    assert large.thresholds == pytest.approx([1e3 * small.thresholds[0]], rel=1e-5)
    assert large.at(x=1e3 * x)["h"] == pytest.approx(1e3 * small.at(x=x)["h"], abs=10)
    assert large.value(x=1e3 * x) == pytest.approx(1e3 * small.value(x=x), rel=1e-6)


def manufactured(seed, count):
    """A payoff made to fit a chosen value and policy. Neither is a polynomial in any coordinate."""
    random = np.random.default_rng(seed)
    beta, sigma = random.uniform(0.8, 0.97), random.uniform(0.05, 0.4, count)
    power, waves = random.uniform(0.1, 0.8, count), random.uniform(0.5, 3 / count, count)
    powers = np.diag(random.uniform(0.3, 0.7, count)) + random.uniform(-0.1, 0.1, (count, count))
    unit = 10.0 ** random.uniform(-3, 6)

    def mean_value(y, spread, lib):
        """Of 3 + exp(power.y) + sin(waves.y), with y normal."""
        up, round_ = (sum(c[i] * y[i] for i in range(count)) for c in (power, waves))
        grown, damped = (np.sum((c * spread) ** 2) / 2 for c in (power, waves))
        return 3 + lib.exp(up + grown) + lib.sin(round_) * math.exp(-damped)

    problem = oc.Problem("manufactured", steps=math.inf, discount=-math.log(beta))
    x, u = problem.state("x", initial=[unit] * count, lower=0), problem.control("u", lower=0, upper=0.9)
    y = [ca.log(x[i] / unit) for i in range(count)]
    centre = [sum(row[j] * y[j] for j in range(count)) + ca.log(1.3 - u) for row in powers]
    e = problem.noise("e", size=count)
    problem.dynamics(x=[unit * ca.exp(centre[i] + sigma[i] * e[i]) for i in range(count)])
    loss = (u - 0.4 - 0.3 * ca.tanh(y[0])) ** 2
    problem.maximize(mean_value(y, 0, ca) - beta * mean_value(centre, sigma, ca) - loss)
    return problem, lambda x: mean_value(np.log(x / unit).T, 0, np), unit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "count", "tol"),
    [*((seed, 1, 10.0 ** -(2 + seed % 6)) for seed in range(12)), (0, 2, 1e-3), (1, 2, 1e-5)],
)
def test_the_estimate_bounds_the_error_of_random_models_over_the_whole_range(seed, count, tol):
    problem, exact, unit = manufactured(seed, count)
    policy = oc.feedback(problem, tol)
    x = spread_over(policy)
    assert error_of(policy, policy.value(x=x), exact(x)) <= 2 * policy.error_estimate <= 2 * tol
    assert policy.at(x=x)["u"] == pytest.approx(
        0.4 + 0.3 * np.tanh(np.log(x[:, 0] / unit)), abs=10 * tol**0.5
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_estimate_bounds_the_error_of_random_diffusions(seed):
    r, sigma, cost, discount = np.random.default_rng(seed).uniform([0.3, 0.05, 0, 0.03], [1, 0.3, 0.5, 0.2])
    model = noisy.StochasticLogistic(r, sigma, cost, discount)
    policy = oc.feedback(model.problem, 1e-4)
    x = spread_over(policy)[:, 0]
    assert error_of(policy, policy.value(x=x), model.value(x)) <= policy.error_estimate


@pytest.mark.slow
def test_a_stock_that_falls_for_ever_is_followed():
    problem, _, _ = escapement(lambda s: s, lambda x, h: ca.sqrt(h), sigma=0)
    policy, share = oc.feedback(problem), 1 - 0.95**2
    assert policy.range["x"][0] == 0
    assert policy.objective == pytest.approx(math.sqrt(0.5 / share), rel=1e-6)
    assert policy.at(x=0.01)["h"] == pytest.approx(0.01 * share, rel=1e-4)


def test_a_catastrophe_is_integrated_across_its_jump():
    problem = oc.Problem("die-off", steps=math.inf, discount=-math.log(0.9))
    x = problem.state("x", initial=0.5, lower=0)
    h = problem.control("h", lower=0, upper=x)
    problem.dynamics(x=ca.if_else(problem.noise("z", uniform=(0, 1)) < 0.013, 0.2, 1) * (x - h) ** 0.4)
    problem.maximize(ca.log(h))
    calm = noisy.LogLinear([[0.4]], beta=0.9, drift=0.013 * math.log(0.2))
    assert oc.feedback(problem).objective == pytest.approx(calm.value(np.array([0.5])), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("powers", [[[0.4]], noisy.TWO_SPECIES])
def test_each_step_of_a_finite_horizon(powers):
    model = noisy.LogLinear(powers, steps=3, shared=True)
    policy = oc.feedback(model.problem)
    x = spread_over(policy)
    for t in range(3):
        assert policy.value(t=t, x=x) == pytest.approx(model.value(x, t), abs=1e-7)
        assert policy.at(t=t, x=x)["h"] == pytest.approx(x / model.exact(t)[0], rel=1e-4)


@pytest.mark.slow
def test_a_finite_horizon_of_a_diffusion():
    problem = oc.Problem("regulator", horizon=1)
    x, u = problem.state("x", initial=1), problem.control("u")
    problem.dynamics(x=u)
    problem.diffusion(x=0.5)
    problem.minimize(x**2 + u**2)
    policy = oc.feedback(problem, 1e-3)
    for t, allowed in [(0, policy.error_estimate), (0.333, policy.errors["later"])]:
        exact = math.tanh(1 - t) * 1.5**2 + math.log(math.cosh(1 - t)) / 4
        assert policy.value(t=t, x=1.5) == pytest.approx(exact, rel=allowed)
        assert policy.at(t=t, x=1.5)["u"] == pytest.approx(-1.5 * math.tanh(1 - t), rel=1e-3)


def seasonal_price():
    problem = oc.Problem("prices", steps=6, discount=0.05)
    x, f = problem.state("x", initial=4e5, lower=0), problem.control("F", lower=0, upper=2)
    left, price = x * ca.exp(-f), problem.series("price", [0, 3, 5], [300, 500, 250])
    problem.dynamics(x=0.7 * left + 0.8 * left / (1 + left / 5e5))
    problem.path("quota", x - left, upper=2e5)
    problem.maximize(price * (x - left) - 4e7 * f**2, 100 * x)
    return problem


def two_fleets():
    problem = oc.Problem("fleets", steps=2, discount=0.05)
    x, h = problem.state("x", initial=0.9, lower=0), problem.control("h", lower=0, upper=0.5, size=2)
    problem.dynamics(x=x * ca.exp(0.5 * (1 - x) - h[0] - h[1]))
    problem.path("licences", h[0] + 2 * h[1], upper=0.4)
    problem.maximize(x * (h[0] + 1.5 * h[1]) - ca.sumsqr(h), 0.1 * x)
    return problem


def clark(quadratic=0.0, floor=0.0):
    problem = oc.Problem("clark", horizon=math.inf, discount=0.1)
    x, effort = problem.state("x", initial=0.8, lower=floor), problem.control("E", lower=0, upper=1.5)
    problem.dynamics(x=x * (1 - x) - effort * x)
    problem.maximize(effort * (x - 0.2) - quadratic * effort**2)
    return problem


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [seasonal_price, two_fleets, clark, lambda: clark(0.3), lambda: clark(0.1, 0.7)]
)
def test_without_noise_the_value_and_its_slope_are_the_direct_objective_and_costate(build):
    policy, best = oc.feedback(build(), 1e-5), oc.solve(build(), tol=1e-8)
    start = policy.initial[0]
    assert policy.objective == pytest.approx(best.objective, rel=1e-5)
    assert policy.slope(x=start)["x"] == pytest.approx(best.costate("x")[0], rel=1e-3)
    for name, value in policy.at(x=start).items():
        assert value == pytest.approx(best.at(0)[name], abs=1e-3)


@pytest.mark.slow
def test_the_threshold_of_a_linear_fishery_is_clarks_golden_rule():
    stock = brentq(lambda x: 1 - 2 * x + 0.2 * (1 - x) / (x - 0.2) - 0.1, 0.3, 1)
    policy = oc.feedback(clark(), 1e-5)
    assert policy.thresholds == pytest.approx([stock], abs=1e-3)
    assert "E = 0 below 0.568, then E = 1.5." in str(policy)


def test_a_floor_is_kept_at_the_floor_itself():
    at_floor, above = oc.feedback(clark(0, 0.7), 1e-4).at(x=[0.7, 0.71])["E"]
    assert at_floor <= 0.3 + 1e-6 < above
    problem, x, _ = escapement(beverton_holt, sigma=0, initial=0.7)
    problem.path("floor", x, lower=0.6)
    assert oc.feedback(problem).objective == pytest.approx(0.7 - 3 / 7 + 19 * (0.6 - 3 / 7), rel=1e-6)


@pytest.mark.slow
def test_depensation_has_the_global_optimum_of_brute_force():
    def recruits(s):
        return 2.5 * s**2 / (1 + s**2)

    policy = oc.feedback(escapement(recruits, initial=0.6, beta=0.9)[0], 1e-4)
    x, e = np.linspace(0, 8, 1601), np.linspace(-5, 5, 101)
    weights, value = np.exp(-(e**2) / 2) / np.exp(-(e**2) / 2).sum(), x
    for _ in range(130):
        kept = 0.9 * np.interp(np.outer(recruits(x), np.exp(0.2 * e - 0.02)), x, value) @ weights - x
        value = x + np.maximum.accumulate(kept)
    assert policy.value(x=x[10:400]) == pytest.approx(value[10:400], abs=3e-4)
    assert policy.thresholds == pytest.approx([x[np.argmax(kept > 0)], x[kept.argmax()]], abs=5e-3)
    assert "take all below 0.4" in str(policy)
    assert "then no catch up to" in str(policy)


@pytest.mark.slow
def test_states_from_which_a_constraint_cannot_be_met_are_not_covered():
    problem, x, h = escapement(beverton_holt, sigma=0, initial=0.7)
    problem.path("escapement", x - h, lower=0.5)
    policy = oc.feedback(problem)
    assert 0.5 <= policy.range["x"][0] <= 0.7
    assert policy.objective == pytest.approx(0.2 + 19 / 6, rel=1e-6)


def changed(change, **options):
    problem, x, h = escapement(beverton_holt, **options)
    change(problem, x, h)
    return problem


def delayed_clark():
    problem = oc.Problem("late", horizon=5)
    x, h = problem.state("x", initial=1), problem.control("h", lower=0, upper=1)
    problem.dynamics(x=problem.delayed(x, 1) - h)
    problem.maximize(h)
    return problem


def more_states(problem, count):
    problem.dynamics(y=problem.state("y", initial=[1] * count))
    return problem


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: more_states(noisy.reed(), 3), "at most 3 states in discrete time, but 'reed' has 4"),
        (lambda: more_states(clark(), 1), "at most 1 state in continuous time"),
        (lambda: noisy.reed(steps=2001), "at most 2,000 finite steps"),
        (lambda: clark().with_values(horizon=(1, 5)), "free final time"),
        (lambda: clark().with_values(discount=0), "positive discount rate"),
        (lambda: changed(lambda p, x, h: p.control("u", size=4)), "at most 4 controls"),
        (lambda: changed(lambda p, x, h: p.decision("mesh", 0, 1)), "decisions, such as 'mesh'"),
        (lambda: changed(lambda p, x, h: p.control("u", hold=2)), "held controls, such as 'u'"),
        (delayed_clark, "delays, such as 'x'"),
        (
            lambda: changed(lambda p, x, h: p.integral("quota", h, upper=1)),
            "integral constraints, such as 'quota'",
        ),
        (
            lambda: changed(lambda p, x, h: p.terminal("end", x, lower=1), steps=3),
            "terminal constraints, such as 'end'",
        ),
        (lambda: changed(lambda p, x, h: p.path("rise", h, upper=p.t)), "depends on time"),
        (lambda: changed(lambda p, x, h: p.path("floor", x, lower=0.3), steps=3), "limit on 'x' for certain"),
        (lambda: changed(lambda p, x, h: p.path("least", h, lower=0.6), steps=2), "no control meets"),
        (lambda: escapement(lambda s: ca.if_else(s > 0.2, 1, s))[0], r"the jump \(0.2<"),
        (lambda: escapement(beverton_holt, lambda x, h: ca.log(-x))[0], "not finite for any control"),
    ],
)
def test_what_it_cannot_take_is_named(build, message):
    with pytest.raises(oc.ModelError, match=message):
        oc.feedback(build())


def test_a_floor_under_diffusion_is_refused():
    problem = clark(floor=0.3)
    problem.diffusion(x=0.1)
    with pytest.raises(oc.ModelError, match="limit on 'x' for certain"):
        oc.feedback(problem)


@pytest.mark.slow
def test_no_answer_is_given_where_there_is_no_optimum():
    with pytest.raises(oc.NotConverged, match="value may be infinite"):
        oc.feedback(escapement(lambda s: 1.2 * s, sigma=0)[0], 1e-2)
    problem = oc.Problem("impulse", horizon=math.inf, discount=0.1)
    x, h = problem.state("x", initial=0.8, lower=0), problem.control("h", lower=0)
    problem.dynamics(x=x * (1 - x) - h)
    problem.maximize(h)
    with pytest.raises(oc.NotConverged, match="control 'h' gains without limit"):
        oc.feedback(problem)


def test_a_limit_of_time_ends_the_solve_with_its_trace():
    with pytest.raises(oc.NotConverged, match="time limit") as caught:
        oc.feedback(noisy.reed(), time_limit=1e-9)
    assert caught.value.trace[-1].outcome.startswith("stopped")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "tol must lie between"),
        ({"time_limit": -1}, "positive number of seconds"),
        ({"cover": (0, 1)}, "must be a dict"),
        ({"cover": {"y": (0, 1)}}, "Unknown state in cover"),
        ({"cover": {"x": (2, 1)}}, r"must be \(low, high\)"),
        ({"cover": {"x": (-1, 1)}}, "not defined for all of -1 to 1"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(oc.ModelError, match=message):
        oc.feedback(noisy.reed(), **options)


@pytest.mark.slow
def test_cover_takes_in_further_states():
    policy = oc.feedback(noisy.reed(), cover={"x": (1e-4, 500)})
    assert policy.value(x=500) == pytest.approx(500 + noisy.REED_LEVEL, rel=1e-6)
    assert policy.at(x=1e-4) == {"h": 0}


@pytest.mark.parametrize("sigma", [1e-7, 1e5])
def test_a_state_that_starts_at_zero_takes_its_size_from_the_noise(sigma):
    model = noisy.LinearQuadratic([[1.05]], [[0.5]], [sigma], [0])
    policy = oc.feedback(model.problem)
    assert policy.objective == pytest.approx(model.constant, rel=1e-6)
    assert policy.thresholds == ()


@pytest.mark.slow
def test_a_double_integrator_which_leaves_every_box():
    model = noisy.LinearQuadratic([[1, 1], [0, 1]], [[0], [1]], [0.1, 0.1], [1, 0])
    policy = oc.feedback(model.problem)
    x = spread_over(policy)
    assert policy.value(x=x) == pytest.approx(model.value(x), rel=1e-6)


@pytest.mark.slow
def test_a_payoff_that_is_infinite_only_where_an_empty_stock_forces_it():
    """With -1 / h the stock appears in no payoff, but at 0 its limit allows no catch."""
    problem = oc.Problem("no cost", horizon=math.inf, discount=0.05)
    x, h = problem.state("x", initial=0.5, lower=0), problem.control("h", lower=0)
    problem.dynamics(x=0.5 * x * (1 - x) - h)
    problem.diffusion(x=0.2 * x)
    problem.maximize(-1 / h)
    exact = noisy.StochasticLogistic(sigma=0.2, c=0).value(0.5)
    assert oc.feedback(problem, 1e-4).objective == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
def test_a_manager_who_overestimates_the_stock_can_empty_it():
    policy = oc.feedback(noisy.reed(), 1e-4)
    assert policy.at(x=[0, 1e-9, 1e-3])["h"] == pytest.approx(0, abs=1e-12)
    with pytest.raises(oc.ModelError, match="outside the range"):
        policy.value(x=1e-9)
    blurred = oc.evaluate(noisy.reed(steps=30), {"best": policy}, replicates=200, observation_error=0.5)
    assert blurred["best"].quantiles("x")[-1, 0] == 0
