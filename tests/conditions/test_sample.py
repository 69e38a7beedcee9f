"""A sample is handed on only for the very answer that it was taken from."""

from dataclasses import replace

from known import KNOWN

import ocfish as oc
from ocfish.conditions.sample import Sample
from ocfish.model import freeze


def test_a_sample_is_shared_once_and_never_with_other_values():
    problem = KNOWN["tac"].build()
    model, best = freeze(problem), oc.solve(problem, search="local")
    relabelled = replace(best, structure=())
    first, second, third = (Sample.of(model, solution, best.duals) for solution in (best, relabelled, best))
    assert second.at is first.at and second.solution is relabelled and third.at is not first.at
    for other in (
        (freeze(problem.with_values(r=1.5)), best, best.duals),
        (model, replace(best, tol=1e-3), best.duals),
        (model, best, replace(best.duals, integrals=2 * best.duals.integrals)),
    ):
        Sample.of(*other)
        kept = Sample.of(model, best, best.duals)
        assert Sample.of(*other).at is not kept.at
