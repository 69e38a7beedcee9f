"""The answer does not depend on how the problem is written, or on where the search starts."""

import pickle
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ocfish.problems import get

import ocfish as oc


def tac(tonne=1.0, trip=1.0, dollar=1.0, year=1.0, sense=1):
    """The sardinella problem, with each unit worth this many of the new ones."""
    problem = oc.Problem("tac", horizon=year, discount=0.15 / year)
    x = problem.state("x", initial=750_000 * tonne, lower=0) / tonne
    E = problem.control("E", lower=0, upper=800_000 * trip) / trip
    catch = 1.8e-6 * E * x
    problem.dynamics(x=(1.42 * x * (1 - x / 1e6) - catch) * tonne / year)
    profit = (600 * catch - 195 * E - 2.47e-4 / 2 * E**2) * dollar / year
    (problem.maximize if sense > 0 else problem.minimize)(sense * profit)
    problem.integral("quota", catch * tonne / year, equal=355_000 * tonne)
    return problem


@pytest.mark.slow
@pytest.mark.parametrize("method", ["direct", "sweep"])
@settings(max_examples=12, deadline=None, derandomize=True)
@given(powers=st.lists(st.integers(-8, 4), min_size=4, max_size=4), sense=st.sampled_from([1, -1]))
def test_units_and_sense_do_not_change_the_policy(method, powers, sense):
    tonne, trip, dollar, year = (10.0**power for power in powers)
    solution = oc.solve(tac(tonne, trip, dollar, year, sense), method)
    assert solution.objective == pytest.approx(sense * 139082443.905 * dollar, rel=1e-6, abs=0)
    assert solution.at([0, year])["E"] / trip == pytest.approx([310528.1, 305733.6], rel=2e-3)
    assert solution.costate("x")[0] * tonne / dollar == pytest.approx(sense * 70.9464, rel=1e-4)
    assert solution.shadow_price("quota") * tonne / dollar == pytest.approx(sense * 327.7940, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("tac", {"B": 5e5}),
        ("clark", {"x0": 9e5}),
        ("clark", {"c2": 2e-4}),
        ("clark", {"horizon": 4}),
        ("warming", {"p": 0.7}),
    ],
)
def test_a_warm_start_gives_the_cold_answer_even_when_the_shape_changes(name, values):
    problem = get(name)
    guess = pickle.loads(pickle.dumps(oc.solve(problem)))
    warm, cold = (oc.solve(problem.with_values(**values), guess=g) for g in (guess, None))
    assert warm.objective == pytest.approx(cold.objective, rel=1e-6)
    assert [[arc.kind for arc in arcs] for arcs in warm.structure] == [
        [a.kind for a in arcs] for arcs in cold.structure
    ]


def allee(x0):
    problem = oc.Problem("allee", horizon=40, discount=0.2)
    x, E = problem.state("x", initial=x0, lower=0), problem.control("E", lower=0, upper=1)
    problem.dynamics(x=2 * x * (x - 0.2) * (1 - x) - E * x)
    problem.maximize(E * x - 0.02 * E - 0.05 * E**2)
    return problem


@pytest.mark.slow
@pytest.mark.parametrize(("x0", "conserves"), [(0.2025, False), (0.23, True)])
def test_multistart_finds_the_mining_and_the_conserving_optimum(x0, conserves):
    found = oc.multistart(allee(x0), seed=1)
    assert {bool(s.at(30)["x"] > 0.4) for s in found} == {True, False}
    assert (found[0].at(30)["x"] > 0.4) == conserves
    assert all(oc.verify(allee(x0), s).passed for s in found)
    assert [s.objective for s in oc.multistart(allee(x0), seed=1)] == [s.objective for s in found]
    assert oc.solve(allee(x0)).objective == pytest.approx(found[0].objective, rel=1e-6)


@pytest.mark.slow
def test_the_crosscheck_reports_two_optima_and_shows_the_better(monkeypatch):
    module = sys.modules[oc.crosscheck.__module__]
    best, other = oc.multistart(allee(0.23), seed=1)[:2]
    monkeypatch.setattr(
        module, "solve", lambda problem, method, *a, **k: other if method == "direct" else best
    )
    check = oc.crosscheck(allee(0.23))
    assert not check.passed
    assert check.better is best
    assert "different local optima" in str(check)


def test_the_crosscheck_does_not_blame_local_optima_for_a_wrong_answer(monkeypatch):
    right = oc.solve(get("tac"))
    wrong = replace(right, method="sweep", objective=1.001 * right.objective)
    module = sys.modules[oc.crosscheck.__module__]
    monkeypatch.setattr(
        module, "solve", lambda problem, method, *a, **k: right if method == "direct" else wrong
    )
    check = oc.crosscheck(get("tac"))
    assert not check.passed
    assert "sweep answer is wrong" in " ".join(check.notes) and "local optima" not in str(check)


@pytest.mark.slow
def test_the_library_is_silent(capfd):
    oc.crosscheck(get("clark"))
    assert capfd.readouterr() == ("", "")


def test_the_sweep_calls_no_optimiser():
    """import-linter sees packages, not the names taken from them."""
    sources = list((Path(oc.__file__).parent / "sweep").rglob("*.py"))
    assert sources
    for path in sources:
        text = path.read_text(encoding="utf-8")
        assert not any(word in text for word in ("nlpsol", "qpsol", "Opti(", "scipy.optimize")), path
