"""Every kind of multiplier against a finite difference of two solves."""

import numpy as np
import pytest
from fishery import fishery, slope
from known import bryson_denham, clark_with_floor

import ocfish as oc


def limited(kind, side, level, of, **options):
    f = fishery(x0=9e5, **options)
    getattr(f.problem, kind)("limit", getattr(f, of), **{side: f.problem.parameter("level", level)})
    return f.problem


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"crowding": 2e-4}, {"steps": 12, "crowding": 2e-4}], ids=str)
@pytest.mark.parametrize(
    "limit",
    [
        ("integral", "upper", 3e6, "catch"),
        ("integral", "equal", 3e6, "catch"),
        ("terminal", "lower", 7e5, "x"),
        ("path", "lower", 6.5e5, "x"),
        ("path", "upper", 4.5e5, "catch"),
    ],
    ids=str,
)
def test_shadow_prices_and_the_first_costate(limit, options):
    problem = limited(*limit, **options)
    solution = oc.solve(problem, tol=1e-8)
    assert abs(solution.shadow_price("limit")) > 1
    assert solution.shadow_price("limit") == pytest.approx(slope(problem, "level", guess=solution), rel=1e-4)
    assert solution.costate("x")[0] == pytest.approx(slope(problem, "x0", guess=solution), rel=1e-4)


def test_a_slack_constraint_has_no_price():
    assert oc.solve(limited("integral", "upper", 1e8, "catch")).shadow_price("limit") == pytest.approx(
        0, abs=1e-6
    )


@pytest.mark.slow
def test_a_bound_on_a_state_is_priced_like_a_path_constraint():
    as_bound, as_path = (oc.solve(clark_with_floor(as_path=flag)) for flag in (False, True))
    assert as_bound.shadow_price("bounds on x") == pytest.approx(as_path.shadow_price("floor"), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0.05, 1 / 9, 0.15])
def test_bryson_denham_has_its_closed_form_price_and_costate_jumps(limit):
    solution = oc.solve(bryson_denham(limit))
    assert solution.objective == pytest.approx(4 / (9 * limit), rel=1e-6)
    assert solution.shadow_price("limit") == pytest.approx(-4 / (9 * limit**2), rel=1e-4)
    assert [arc.end for arc in solution.arcs("u")] == pytest.approx([3 * limit, 1 - 3 * limit, 1], abs=1e-3)
    costate = np.interp([limit, 0.5, 1 - limit], solution.t, solution.costate("x"))
    assert costate * 9 * limit**2 / 2 == pytest.approx([1, 0, -1], abs=1e-3)


@pytest.mark.slow
def test_a_later_costate_is_the_marginal_value_from_then_on_in_current_value():
    solution = oc.solve(fishery(crowding=2e-4).problem, tol=1e-8)
    rest = fishery(crowding=2e-4, x0=solution.at(4)["x"], horizon=6).problem
    current, present = (
        np.interp(4, solution.t, solution.costate("x", present=flag)) for flag in (False, True)
    )
    assert current == pytest.approx(slope(rest, "x0"), rel=1e-4)
    assert present == pytest.approx(current * np.exp(-0.4), rel=1e-5)
