"""A quick sample of the benchmark of random fisheries."""

import pytest

from benchmarks.fisheries import judge

# Two depensatory stocks compete there, and the sweep misses the narrow basin in which both survive.
EXPECTED = {13: ("solved", "beaten")}
OTHER_KINDS = {
    "ages": 0,
    "patches": 1,
    "constraints": 2,
    "thresholds": 0,
    "stiff": 3,
    "returns": 0,
    "rivals": 0,
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(7), 13])
def test_both_methods_solve_it_and_agree_with_the_judge(seed):
    verdict = judge(seed, searches=False).verdicts
    assert (verdict["direct"], verdict["sweep"]) == EXPECTED.get(seed, ("solved", "solved"))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "seed"), [*OTHER_KINDS.items(), ("events", 3), ("constraints", 64)])
def test_both_methods_solve_one_of_each_kind(kind, seed):
    assert judge(seed, kind).verdicts == {"direct": "solved", "sweep": "solved"}
