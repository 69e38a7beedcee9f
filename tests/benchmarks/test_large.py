"""The peers for large models read the same models, and reach the same optimum."""

from functools import partial

import pytest

import ocfish as oc
from benchmarks.cases.age_structured import age_patches
from benchmarks.cases.biomass import neubert_reserve
from benchmarks.peers.large import by_opti, by_shooting


@pytest.mark.slow
def test_every_peer_reaches_the_optimum_of_a_discrete_model():
    build = partial(age_patches, 10)
    best = oc.solve(build(), search="local").objective
    found = [
        by_shooting(build, best, 0, 1e-15),
        by_opti(build, best, "ipopt"),
        by_opti(build, best, "fatrop"),
    ]
    assert found == pytest.approx([best] * 3, rel=1e-5)


@pytest.mark.slow
def test_held_controls_come_close_in_continuous_time():
    build = partial(neubert_reserve, 3)
    best = oc.solve(build(), search="local").objective
    assert 0.999 * best < by_shooting(build, best, 4, 1e-10) < best * (1 + 1e-5)
