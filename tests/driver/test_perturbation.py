"""Arcs and verdicts do not hang on the last digits of a parameter, and so not on a processor's rounding."""

import numpy as np
import pytest
from known import KNOWN, bryson_denham, clark_with_floor

import ocfish as oc

BUILDS = {name: known.build for name, known in KNOWN.items() if known.build().values} | {
    "floor": clark_with_floor
}


def verdict(problem, method="direct"):
    solution = oc.solve(problem, method, search="local")
    return solution.optimality, [[arc.kind for arc in arcs] for arcs in solution.structure]


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILDS)
def test_the_known_problems(name):
    problem, rng = BUILDS[name](), np.random.default_rng(0)
    expected = verdict(problem)
    for size in (1e-13, 1e-13, 1e-10):
        values = {key: value * (1 + size * rng.normal()) for key, value in problem.values.items()}
        assert verdict(problem.with_values(**values)) == expected


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0.02, 0.04, 0.05, 0.07, 0.15])
def test_a_boundary_arc_without_a_density_stays_whole(limit):
    for shift in (0, 1e-13, -1e-13, 3e-13):
        assert verdict(bryson_denham(limit + shift))[1] == [["interior", "boundary", "interior"]]


@pytest.mark.slow
def test_a_touch_point_is_not_an_arc():
    for shift in (0, 1e-13, -1e-13):
        assert verdict(bryson_denham(0.2 + shift))[1] == [["interior"]]
