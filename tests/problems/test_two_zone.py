"""The two-zone fishery: its fate under a constant control, its aggregation and its recovery."""

import numpy as np
import pytest
from ocfish.problems import get
from ocfish.problems.two_zone import aggregate

import ocfish as oc


def test_it_dies_out_uncontrolled_and_recovers_when_limited():
    problem = get("two-zone", horizon=100)
    lost, saved = (oc.simulate(problem, {"u": u}) for u in (1, 0.3))
    assert 0 < lost["n"][-1] < 1e-12
    assert [r.name for r in lost.certificate.failures] == ["recovery"]
    assert saved["n"][-1] == pytest.approx(31.633308, abs=5e-7)
    assert saved["price"][-1] == pytest.approx(9 / (0.5 * 31.633308 * (1 - 31.633308 / 40)))
    assert saved.certificate is None


def test_the_assumed_zones_aggregate_to_the_default_values():
    assert aggregate(get("two-zone-full")) == pytest.approx(get("two-zone").values)


@pytest.mark.slow
@pytest.mark.parametrize("zones", [{}, {"k": 1, "m": 5, "q1": 1.2, "k2": 50, "c2": 0.9, "n1_0": 9}])
def test_the_gap_to_the_aggregate_is_proportional_to_epsilon(zones):
    t, gaps = np.linspace(0.5, 40, 80), []
    for epsilon in (1e-3, 1e-4, 1e-5):
        full = get("two-zone-full", epsilon=epsilon, **zones)
        fine, coarse = (oc.simulate(p, {"u": 0.3}).at(t) for p in (full, get("two-zone", **aggregate(full))))
        pairs = [("n", "n"), ("E", "E"), ("p", "price")]
        gaps.append([np.abs(fine[a] - coarse[b]).max() / epsilon for a, b in pairs])
    assert gaps[0] == pytest.approx(gaps[1], rel=0.02)
    assert gaps[1] == pytest.approx(gaps[2], rel=0.02)


@pytest.mark.slow
def test_the_recovery_problem_passes_the_crosscheck():
    check = oc.crosscheck(get("two-zone"))
    assert check.passed
    assert [arc.kind for arc in check.direct.arcs("u")] == ["lower", "singular", "lower"]
    golden_rule = 40 / 2 * (1 - 0.05 / 0.5)
    assert check.direct.at([20, 40])["n"] == pytest.approx([golden_rule, 20], rel=1e-5)
