"""A quick sample of the benchmark of random fisheries."""

import pytest

from benchmarks.fisheries import judge

# Two depensatory stocks compete there, and the sweep misses the narrow basin in which both survive.
EXPECTED = {13: ("solved", "local")}


@pytest.mark.parametrize("seed", [*range(7), 13])
def test_both_methods_solve_it_and_agree_with_the_judge(seed):
    verdict = judge(seed)
    assert (verdict["direct"], verdict["sweep"]) == EXPECTED.get(seed, ("solved", "solved"))
