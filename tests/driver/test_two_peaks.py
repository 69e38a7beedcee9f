"""A Hamiltonian with two peaks: the control leaps between them at the right time, or is said to chatter."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ocfish as oc
from benchmarks.cases.pitfalls import s_shaped_catch, start_up_cost

METHODS = ["direct", pytest.param("sweep", marks=pytest.mark.slow)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("build", "objective", "time", "level"),
    [(start_up_cost, 1.14106176, 0.80021, 0.238), (s_shaped_catch, 0.40589022, 2.86905, 0.310)],
)
def test_the_leap_is_solved_for(build, objective, time, level, method):
    best = oc.solve(build(), method)
    assert best.objective == pytest.approx(objective, rel=1e-6)
    assert best.at(time - 2e-3)["E"] == pytest.approx(0, abs=1e-3)
    assert best.at(time + 2e-3)["E"] == pytest.approx(level, abs=2e-3)


@pytest.mark.slow
def test_no_control_beats_the_answer_on_an_adjoint_integrated_by_scipy():
    best = oc.solve(start_up_cost())

    def backward(t, costate):
        at = best.at(t)
        return (0.1 - 1.37 * (1 - 2 * at["x"]) + at["E"]) * costate - at["E"]

    t = np.linspace(15, 0, 1501)
    costate = solve_ivp(backward, (15, 0), [0.0], t_eval=t, rtol=1e-9, atol=1e-11).y[0]
    at = best.at(t)

    def H(E):
        return (at["x"] * (1 - costate) - 0.11 - 0.3 * E) * E - 0.02 * E / (E + 0.02)

    assert (H(np.linspace(0, 0.9, 901)[:, None]) - H(at["E"])).max() < 1e-6


def heavy_overhead(hold=None):
    """The sustainable effort is less than the least that pays for its overhead."""
    problem = oc.Problem("overhead", horizon=15, discount=0.1)
    x, E = problem.state("x", initial=0.6, lower=0), problem.control("E", lower=0, upper=0.9, hold=hold)
    problem.dynamics(x=0.4 * x * (1 - x) - x * E)
    problem.maximize(x * E - 0.1 * E - 0.1 * E**2 - 0.04 * E / (0.02 + E))
    return problem


@pytest.mark.slow
@pytest.mark.parametrize("method", ["direct", "sweep"])
def test_a_policy_that_chatters_is_said_to_and_hold_cures_it(method):
    with pytest.raises(oc.NotConverged, match=r"chatters: 'E' .* hold=1"):
        oc.solve(heavy_overhead(), method)
    yearly = oc.solve(heavy_overhead(hold=1), method).at(np.arange(15) + 0.5)["E"]
    assert (yearly < 1e-4).any() and (yearly > 0.3).any()
