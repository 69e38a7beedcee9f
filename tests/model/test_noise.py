import math
import pickle

import casadi as ca
import pytest

import ocfish as oc


def reed():
    problem = oc.Problem("reed", steps=5, discount=0.05)
    low = problem.parameter("low", 0.5)
    x = problem.state("x", initial=1.0, lower=0)
    h = problem.control("h", lower=0, upper=x)
    e, z = problem.noise("e"), problem.noise("z", uniform=(low, 2.5))
    problem.dynamics(x=z * ca.exp(e) * (x - h))
    problem.maximize(z * h)
    return problem


def logistic():
    problem = oc.Problem("logistic", horizon=5)
    x, h = problem.state("x", initial=0.5), problem.control("h", lower=0, upper=1)
    problem.dynamics(x=x * (1 - x) - h * x)
    problem.diffusion(x=0.3 * x)
    problem.maximize(h * x)
    return problem


@pytest.mark.parametrize("build", [reed, logistic])
@pytest.mark.parametrize(
    "call",
    [
        oc.solve,
        oc.crosscheck,
        oc.multistart,
        oc.turnpike,
        lambda problem: oc.reference_points(problem, "h", "h"),
        lambda problem: oc.equilibria(problem, {"h": 0.1}),
        lambda problem: oc.scan(problem, {"discount": [0.1, 0.2]}),
        lambda problem: oc.robust(problem, [{}, {}]),
    ],
)
def test_nothing_drops_noise_silently(build, call):
    with pytest.raises(oc.ModelError, match=r"has noise.*ocfish\.feedback.*without_noise"):
        call(build())


def test_without_noise_puts_each_shock_at_its_mean_and_leaves_the_problem_alone():
    problem = pickle.loads(pickle.dumps(reed()))
    for low, mean in [(0.5, 1.5), (1.5, 2.0)]:
        calm = problem.without_noise().with_values(low=low)
        # The stock grows faster than it is discounted, so all is taken at the last step.
        assert oc.solve(calm).objective == pytest.approx(mean**5 * math.exp(-0.2), rel=1e-7)
    assert "standard normal" in str(problem)
    assert "uniform from 0.5 to 2.5" in str(problem)
    assert "Shocks" not in str(problem.without_noise())


def test_without_noise_drops_the_diffusion():
    assert "dW" in str(logistic())
    steady = oc.simulate(logistic().without_noise(), {"h": 0.5})
    assert steady.objective == pytest.approx(1.25)


@pytest.mark.parametrize(
    ("build", "declare", "message"),
    [
        (logistic, lambda p: p.noise("e"), "needs discrete time.*diffusion"),
        (reed, lambda p: p.diffusion(x=1), "needs continuous time.*noise"),
        (logistic, lambda p: p.diffusion(x=1), "diffusion of state 'x' is given twice"),
        (logistic, lambda p: p.diffusion(y=1), "Unknown state in the diffusion"),
        (reed, lambda p: p.noise("x"), "Duplicate name"),
        (reed, lambda p: p.noise("v", uniform=3), r"must be \(low, high\)"),
        (reed, lambda p: p.noise("v", uniform=(2, 1)), "crossed"),
        (reed, lambda p: p.noise("v", uniform=(0, math.inf)), "finite"),
        (reed, lambda p: p.noise("v", uniform=([0, 0], 1), size=3), "length 2"),
        (reed, lambda p: p.with_values(low=3), "crossed"),
        (reed, lambda p: p.terminal("end", p.noise("v"), lower=0), "cannot depend on the shock"),
        (reed, lambda p: p.delayed(p.output("o", 2 * p.noise("v")), 1), "holds the shock 'v'"),
    ],
)
def test_bad_noise_is_named(build, declare, message):
    with pytest.raises(oc.ModelError, match=message):
        declare(build())
