"""Series, held controls and quotas per period, by both methods."""

import casadi as ca
import numpy as np
import pytest
from fishery import fishery, slope
from scipy.optimize import minimize

import ocfish as oc


def passes(problem):
    check = oc.crosscheck(problem)
    assert check.passed, str(check)
    return check.direct


def stepped(problem):
    return problem.series("price", [0, 2.5, 4, 7.3, 10], [600, 400, 900, 500, 500], kind="step")


@pytest.mark.slow
@pytest.mark.parametrize("crowding", [0, 2e-4])
def test_the_mesh_breaks_where_a_series_jumps(crowding):
    solution = passes(fishery(price=stepped, crowding=crowding).problem)
    assert {2.5, 4, 7.3} <= set(solution.curves.edges)
    before, after = solution.at([4 - 1e-9, 4])["E"]
    assert (before, after) == pytest.approx((0, 8e5), abs=1)  # the fleet waits for the high price


@pytest.mark.slow
def test_a_series_equals_the_same_function_written_out():
    written = fishery(price=lambda p: 500 + 50 * ca.fmin(p.t, 4), crowding=2e-4).problem
    listed = fishery(price=lambda p: p.series("price", [0, 4, 10], [500, 700, 700]), crowding=2e-4).problem
    assert passes(listed).objective == pytest.approx(passes(written).objective, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("crowding", [0, 2e-4])
def test_a_held_control_never_beats_the_free_one_and_approaches_it(crowding):
    free = oc.solve(fishery(crowding=crowding, horizon=4).problem, tol=1e-8).objective
    held = [
        passes(fishery(crowding=crowding, horizon=4, effort={"hold": h}).problem) for h in (1, 0.25, 1 / 16)
    ]
    losses = np.array([1 - solution.objective / free for solution in held])
    assert (losses > 0).all()
    assert (losses[1:] < losses[:-1] / 5).all()
    assert np.ptp(held[0].at(np.linspace(1, 1.999, 20))["E"]) == 0


def test_yearly_effort_against_the_logistic_solution_in_closed_form():
    points, weights = np.polynomial.legendre.leggauss(20)

    def loss(shares):
        x, total = 4e5, 0.0
        for year, effort in enumerate(8e5 * shares):
            rate, t = 1.42 - 1.8e-6 * effort, np.append((points + 1) / 2, 1)
            path = x * np.exp(rate * t) / (1 + 1.42e-6 * x * np.expm1(rate * t) / rate)
            profit = (1.08e-3 * path - 195) * effort * np.exp(-0.1 * (year + t))
            x, total = path[-1], total + weights @ profit[:-1] / 2
        return -total / 1e8

    best = minimize(loss, np.full(4, 0.4), bounds=[(0, 1)] * 4, tol=1e-14)
    solution = oc.solve(fishery(horizon=4, effort={"hold": 1}).problem, tol=1e-8)
    assert solution.objective == pytest.approx(-1e8 * best.fun, rel=1e-8)
    assert solution.at(np.arange(4) + 0.5)["E"] == pytest.approx(8e5 * best.x, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"horizon": 3}, {"horizon": 3, "effort": {"hold": 0.25}}, {"steps": 3}], ids=str
)
def test_each_period_has_its_own_quota_and_price(options):
    f = fishery(crowding=2e-4, x0=7e5, **options)
    f.problem.integral("quota", f.catch, upper=[2e5, f.problem.parameter("second", 2.5e5), 5e6], per=1)
    prices = passes(f.problem).shadow_price("quota")
    assert prices[1] == pytest.approx(slope(f.problem, "second"), rel=1e-4)
    assert prices[0] > 0
    assert prices[2] == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"crowding": 2e-4}, {"effort": {"hold": 1}}], ids=str)
def test_a_floor_that_steps_up_holds_from_that_moment(options):
    f = fishery(x0=9e5, **options)
    floor = f.problem.series("least", [0, 4, 7, 10], [4e5, 7e5, 5e5, 5e5], kind="step")
    f.problem.path("floor", f.x - floor, lower=0)
    assert passes(f.problem).at(4)["x"] == pytest.approx(7e5, rel=1e-6)


@pytest.mark.slow
def test_each_opening_under_a_yearly_quota_is_a_clean_jump(tmp_path):
    (tmp_path / "price.csv").write_text(
        "year,price\n2025,1250.5\n2026,1310\n2027,1190.25\n2028,1400\n2029,1450.75\n"
    )
    problem = oc.Problem("hake", horizon=5, discount=0.05)
    price = problem.series("price", *oc.read_series(tmp_path / "price.csv", origin=2025, kind="step"))
    x, E = problem.state("x", initial=1.2e5, lower=0), problem.control("E", lower=0, upper=30_000)
    problem.dynamics(x=0.5 * x * (1 - x / 2e5) - 2e-5 * E * x)
    problem.maximize(problem.output("paid", price) * 2e-5 * E * x - 900 * E)
    problem.integral("quota", 2e-5 * E * x, upper=25_000, per=1)
    direct, sweep = (oc.solve(problem, method) for method in ("direct", "sweep"))
    assert direct.at(0.5)["paid"] == pytest.approx(1250.5)  # a step, as the file was read
    assert [arc.end for arc in direct.arcs("E")] == pytest.approx([a.end for a in sweep.arcs("E")], abs=1e-3)
