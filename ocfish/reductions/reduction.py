"""What every reduction has: the simpler model, and the ways to it and back.

A simpler model keeps every name of the original and may add some, so a solution is carried between the two by
matching its columns by name.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.sample import Sample
from ocfish.model import Model
from ocfish.results.curves import Curves
from ocfish.results.describe import describe
from ocfish.results.records import Arc, Certificate, Description, Stats
from ocfish.results.solution import Duals, Solution


@dataclass(frozen=True, eq=False)
class Reduction:
    """`model` has the same optimum as `original`, and lacks one of its features."""

    original: Model
    model: Model

    def forward(self, solution: Solution) -> Solution:
        """A solution of the original as one of the simpler model, to start from or to verify.

        All that the user can read comes from the solution itself, and only what was added from its
        `auxiliary`. What that lacks too is 0.
        """
        kept = solution.auxiliary
        if kept is not None and kept.curves.values.shape[:2] != solution.curves.values.shape[:2]:
            kept = None
        found = _gathered([solution, kept] if kept else [solution], _described(self.model, solution))
        return replace(found, auxiliary=kept)

    def back(self, solution: Solution) -> Solution:
        """A solution of the simpler model, or a failed attempt at one, in the terms of the original."""
        return replace(restricted(solution, self.original), auxiliary=solution.auxiliary)

    def checked(self, certificate: Certificate, reduced: Solution, replay: Sample) -> Certificate:
        """With any check of its own. `reduced` solves the simplest model, and `replay` samples the user's."""
        return certificate


def restricted(solution: Solution, model: Model) -> Solution:
    """The solution without the unknowns and constraints that `model` lacks."""
    return _gathered([solution], _described(model, solution))


def keeping(found: Solution, reduced: Solution) -> Solution:
    """With the solution of the simplest model as its `auxiliary`, for `verify` to read the added unknowns."""
    return replace(found, auxiliary=reduced.auxiliary or replace(reduced, certificate=None, stats=Stats()))


def with_values(solution: Solution, columns: Sequence[int] | slice, values: Array) -> Solution:
    """With these values in some columns of its curves."""
    changed = solution.curves.values.copy()
    changed[:, :, columns] = values
    return replace(solution, curves=Curves(solution.curves.edges, changed))


def _described(model: Model, solution: Solution) -> Description:
    """With the solution's horizon, since a failed attempt at an infinite one has a finite one."""
    about = describe(model.until(solution.final_time))
    return replace(about, shortest=solution.problem.shortest, longest=solution.problem.longest)


def _gathered(sources: Sequence[Solution], about: Description) -> Solution:
    """The first source with the columns of `about`, each from the first source that has it, or else 0."""
    first, edges = sources[0], sources[0].curves.edges

    def columns(kinds: Sequence[str], arrays: Sequence[Array]) -> Array:
        def names(of: Description) -> list[tuple[str, str]]:
            return [(kind, q.name) for kind in kinds for q in getattr(of, kind)]

        wanted = {name: j for j, name in enumerate(names(about))}
        found = np.zeros((*arrays[0].shape[:-1], len(wanted)))
        for source, array in reversed(list(zip(sources, arrays, strict=False))):
            for i, name in enumerate(names(source.problem)):
                if name in wanted and array.shape[:-1] == found.shape[:-1]:
                    found[..., wanted[name]] = array[..., i]
        return found

    curves = Curves(edges, columns(("states", "controls", "outputs"), [s.curves.values for s in sources]))
    duals = None
    if first.duals is not None:
        given = [s.duals for s in sources if s.duals is not None]
        duals = Duals(
            Curves(edges, columns(("states", "controls", "paths"), [d.curves.values for d in given])),
            columns(("paths",), [d.jumps for d in given]),
            *(columns((k,), [getattr(d, k) for d in given]) for k in ("integrals", "terminals", "paths")),
        )
    arcs = {
        q.name: own for s in sources[::-1] for q, own in zip(s.problem.controls, s.structure, strict=False)
    }
    held = (Arc("boundary", 0.0, first.final_time),)
    structure = tuple(arcs.get(q.name, held) for q in about.controls) if first.structure else ()
    found = replace(first, problem=about, curves=curves, duals=duals, structure=structure)
    return replace(found, auxiliary=None, restart=None)
