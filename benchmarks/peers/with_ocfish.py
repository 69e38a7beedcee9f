"""ocfish on the catalogue's problem, in its original units and with no hint."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

import ocfish as oc
from benchmarks.peers.cases import Answer, Case, Piece, Setting

PACKAGES = ("ocfish", "casadi")


def solve(case: Case, setting: Setting) -> Answer:
    best = oc.solve(oc.problems.get(case.name), tol=setting["tol"], search="local")

    def read() -> list[Piece]:
        name, nodes = best.problem.controls[0].name, (1 + np.polynomial.legendre.leggauss(10)[0]) / 2
        spans = [(a, b, a + (b - a) * nodes) for a, b in pairwise(best.curves.edges)]
        return [Piece(a, b, t, best.at(t)[name] / case.effort) for a, b, t in spans]

    return best.objective / case.money, read
