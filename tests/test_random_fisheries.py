"""A quick sample of the benchmark of random fisheries."""

import pytest

from benchmarks.fisheries import judge


@pytest.mark.parametrize("seed", range(14))
def test_both_methods_solve_it_and_agree_with_the_judge(seed):
    verdict = judge(seed)
    assert verdict["direct"] == verdict["sweep"]
    assert verdict["direct"] in ("solved", "infeasible")
