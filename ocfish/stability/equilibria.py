"""The equilibria of a model under constant controls, and their stability."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.model import Problem, freeze
from ocfish.results.stability import Equilibrium
from ocfish.stability.search import search
from ocfish.stability.spectrum import spectrum, surely_stable, whole_pairs
from ocfish.stability.steady import Controls, Steady

_STABLE_ROOTS = 6
"""A lag gives infinitely many roots. At least this number of the stable ones are reported."""


@np.errstate(all="ignore")
def equilibria(problem: Problem, controls: Controls = None) -> list[Equilibrium]:
    """The states within their bounds at which nothing changes, sorted by state.

    They solve f(x) = 0, or f(x) = x for a map, with each control at its value in `controls`. One is
    stable if every eigenvalue has a negative real part or, for a map, a modulus below 1. With lags, the
    eigenvalues are the rightmost characteristic roots.

    Parameters
    ----------
    problem
        A model whose dynamics do not depend on time.
    controls
        A constant value for each control, by name.
    """
    steady = Steady(freeze(problem), controls)
    return [_described(steady, point, alone) for point, alone in search(steady)]


def _described(steady: Steady, point: Array, alone: bool) -> Equilibrium:
    found, model = spectrum(steady, point), steady.model
    roots = found.roots
    if len(model.lags) and not model.discrete:
        roots = whole_pairs(roots, found.unstable + max(steady.n, _STABLE_ROOTS))
    roots.flags.writeable = False
    named = zip(
        model.graph.spec.outputs, steady.measures(point)[0].tolist(), steady.rest.timeless, strict=False
    )
    outputs = {output.name: value + 0.0 for output, value, timeless in named if timeless}
    return Equilibrium(steady.state(point), roots, alone and surely_stable(steady, point), alone, outputs)
