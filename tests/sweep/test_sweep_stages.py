"""The sweep's budget and trace, and the coarse solve that a search over starts calls."""

import casadi as ca
import numpy as np
import pytest
from ocfish.problems import get

import ocfish as oc
from ocfish.budget import Budget
from ocfish.errors import LimitReached
from ocfish.model import freeze
from ocfish.starts.guess import Start
from ocfish.sweep import coarse_solve, solve_sweep, solve_textbook


def test_the_trace_accounts_for_every_sweep_and_every_error():
    budget = Budget()
    solution = solve_sweep(freeze(get("clark")), 1e-6, None, budget)
    names = [stage.name for stage in budget.trace]
    assert names[:5] == ["first guess", "coarse sweep", "certificate", "refined sweep", "certificate"]
    assert sum(stage.iterations for stage in budget.trace) == solution.stats.iterations
    assert len(budget.errors) == solution.stats.grids
    assert budget.errors[0] > 1e-6 >= budget.errors[-1] == solution.error_estimate


@pytest.mark.parametrize("method", [solve_sweep, solve_textbook])
def test_the_work_limit_keeps_the_last_iterate(method):
    class TwoSweeps(Budget):
        def iterations_left(self, unknowns):
            return 2 - len(spent)

        def spend(self, unknowns, iterations=1):
            spent.append(unknowns)

    budget, spent = TwoSweeps(), []
    with pytest.raises(LimitReached, match="work limit") as caught:
        method(freeze(get("tac")), 1e-6, None, budget)
    assert caught.value.solution.stats.iterations == 2
    assert budget.trace[-1].outcome == "stopped: The work limit was reached."


def test_going_on_from_a_coarse_answer_repeats_no_sweep():
    model, budget = freeze(get("clark")), Budget()
    coarse = coarse_solve(model, 1e-6, None, budget)
    assert coarse.certificate is None and coarse.duals is not None
    resumed = solve_sweep(model, 1e-6, Start.of(model, coarse), budget)
    whole = solve_sweep(model, 1e-6, None, Budget())
    assert (resumed.objective, resumed.stats.iterations) == (whole.objective, whole.stats.iterations)
    assert sum(stage.iterations for stage in budget.trace) == whole.stats.iterations


def test_a_coarse_answer_to_another_problem_is_not_passed_off():
    coarse = coarse_solve(freeze(get("tac", x0=550_000)), 1e-6, None, Budget())
    model = freeze(get("tac"))
    solution = solve_sweep(model, 1e-6, Start.of(model, coarse), Budget())
    assert solution.objective == pytest.approx(139082443.905, rel=1e-6)


def culture():
    """Feeding a thin culture pays only if it goes on for long."""
    problem = oc.Problem("culture", horizon=8)
    x, feed = problem.state("x", initial=0.04, lower=0), problem.control("feed", lower=0, upper=1)
    problem.dynamics(x=(feed - x) * x)
    problem.maximize(2.1 * x - feed)
    return freeze(problem)


def test_a_start_keeps_its_basin():
    model = culture()
    idle, fed = (coarse_solve(model, 1e-6, Start.of(model, {"feed": u}), Budget()) for u in (0, 1))
    assert idle.objective == pytest.approx(2.1 * np.log(1.32), rel=1e-6)
    assert fed.objective > 2


@pytest.mark.parametrize("end", [1.5, 7.5])
def test_a_start_chooses_the_final_time(end):
    problem = oc.Problem("sale", horizon=(1, 10))
    x, u = problem.state("x", initial=0), problem.control("u")
    problem.dynamics(x=u)
    problem.maximize(-(u**2), terminal=x / 100 + ca.sin(problem.t))
    model = freeze(problem)
    start = Start.of_steps(model, np.array([0, end]), np.zeros((1, 1)))
    assert coarse_solve(model, 1e-6, start, Budget()).final_time == pytest.approx(end, abs=0.4)


def test_only_the_full_solve_replaces_a_start_that_fails():
    problem = oc.Problem("root", horizon=1)
    x, u = problem.state("x", initial=0), problem.control("u", lower=0, upper=4)
    problem.dynamics(x=u)
    problem.maximize(ca.sqrt(2 - u) + x)
    model = freeze(problem)
    start = Start.of(model, {"u": 3})
    with pytest.raises(oc.NotConverged, match="NaN"):
        coarse_solve(model, 1e-6, start, Budget())
    assert solve_sweep(model, 1e-6, start, Budget()).certificate.passed
