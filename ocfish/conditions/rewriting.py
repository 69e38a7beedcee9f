"""Carry a solution between the user's model and the rewritten one that the methods solve.

The rewritten model releases the decisions (`model.decisions`) and may relax kinks (`model.kinks`). It keeps
every name of the user's and adds some, so columns are matched by name.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.hamiltonian import Path
from ocfish.model import Batch, Graph, Model
from ocfish.model.decisions import pins, released, released_for_ever, with_pins
from ocfish.model.kinks import Kinks, kink_name
from ocfish.results.curves import Curves
from ocfish.results.describe import describe
from ocfish.results.records import Arc, Description
from ocfish.results.solution import Duals, Solution
from ocfish.roles import Role


def with_decisions_free(model: Model, solution: Solution | None = None) -> Model:
    """The model to optimise. With a solution's decisions as stand-ins, the states are the user's own."""
    if not any(c.decision for c in model.graph.spec.controls):
        return model
    graph = model.graph.cached(released if model.horizon < math.inf else released_for_ever)
    chosen = {name: solution.at(0.0)[name] for name in pins(model.graph.spec)} if solution else {}
    return model if graph is model.graph else with_pins(model, chosen, graph)


def with_kinks_relaxed(model: Model, chosen: tuple[int, ...]) -> Model:
    return with_pins(model, {}, model.graph.cached(Kinks).relaxed(chosen)) if chosen else model


def relaxed_in(model: Model, solution: Solution) -> tuple[int, ...]:
    """The kinks of the model that were relaxed to find this solution."""
    if solution.auxiliary is None:
        return ()
    count = len(model.graph.cached(Kinks).nodes)
    return tuple(i for i in range(count) if kink_name(i) in solution.auxiliary.names)


def rewritten(model: Model, solution: Solution) -> tuple[Model, Model, Solution]:
    """The model with its decisions free, that with its kinks relaxed too, and the solution for the last.

    All that the user can read is taken from `solution` itself, and only the added unknowns from `auxiliary`.
    """
    free = with_decisions_free(model, solution)
    smooth = with_kinks_relaxed(free, relaxed_in(free, solution))
    return free, smooth, solution if smooth is model else extended(solution, free, smooth)


def extended(solution: Solution, free: Model, smooth: Model) -> Solution:
    """The solution with the unknowns that `smooth` adds. Any that was not kept takes its defined value."""
    kept, curves = solution.auxiliary, solution.curves
    fits = kept is not None and kept.curves.values.shape[:2] == curves.values.shape[:2]
    sources = [solution, kept] if kept is not None and fits else [solution]
    found = _gathered(sources, describe(smooth))
    values = found.curves.values.copy()
    elapsed = curves.times > 0 if smooth.discrete else curves.times
    for i, state in enumerate(smooth.graph.spec.states):
        if state.role is Role.CARRIED:
            values[:, :, i] = solution.at(0.0)[state.owner] * elapsed
    found = replace(found, curves=Curves(curves.edges, values.copy()))
    if smooth is not free and not (fits and relaxed_in(free, solution)):
        columns, exact, _ = kink_values(free, found)
        values[:, :, columns] = exact
        found = replace(found, curves=Curves(curves.edges, values))
    if found.duals is None:
        return found
    paths = found.duals.paths - _last_step_prices(found, smooth.paths.names)
    return replace(found, duals=replace(found.duals, paths=paths))


def restricted(solution: Solution, model: Model) -> Solution:
    """The solution without the unknowns and constraints that `model` lacks."""
    return _gathered([solution], describe(model))


def lifted(model: Model, free: Model, solution: Solution) -> Solution:
    """A solution of `free`, or of its relaxation, as the user is to see it."""
    if free is model and solution.problem.controls[0].name == model.controls.names[0]:
        return solution
    chosen = with_pins(model, {name: solution.at(0.0)[name] for name in pins(model.graph.spec)})
    values = solution.curves.values.copy()
    values[:, :, : len(model.states)] += chosen.x0 - free.x0[: len(model.states)]
    solution = replace(solution, curves=Curves(solution.curves.edges, values))
    found = restricted(solution, chosen)
    found = replace(found, problem=replace(found.problem, longest=solution.problem.longest))
    if found.duals is not None:
        paths = found.duals.paths + _last_step_prices(solution, model.paths.names)
        found = replace(found, duals=replace(found.duals, paths=paths))
    return replace(found, auxiliary=replace(solution, certificate=None, stats=type(solution.stats)()))


def kink_values(free: Model, solution: Solution) -> tuple[list[int], Array, Array]:
    """The columns that stand for kinks, the kinks' true values at the stored points, and their sizes."""
    own, count = restricted(solution, free).curves, len(free.graph.cached(Kinks).nodes)
    chosen = [i for i in range(count) if kink_name(i) in solution.names]
    pieces, points, _ = own.values.shape
    blank = Curves(own.edges, np.zeros((pieces, points, len(free.states) + len(free.paths))))
    path = Path(free, own, blank, np.zeros(len(free.integrals)), solution.final_time)
    inputs = path.inputs(own.times.ravel(), np.repeat(np.arange(pieces), points))
    at = free.graph.cached(kink_batch)(*inputs.primal)
    sizes = np.nan_to_num(at["size"][:, chosen], posinf=0).max(axis=0)
    columns = [solution.names.index(kink_name(i)) for i in chosen]
    return columns, at["value"][:, chosen].reshape(pieces, points, -1), sizes


def kink_batch(graph: Graph) -> Batch:
    return graph.cached(Kinks).values()


def _last_step_prices(solution: Solution, paths: Sequence[str]) -> Array:
    """What the copy of each path constraint at the last step adds to its price."""
    assert solution.duals is not None
    rows = zip(solution.problem.terminals, solution.duals.terminals, strict=True)
    prices = {q.owner: price for q, price in rows if q.role is Role.LAST_STEP}
    return np.array([prices.get(name, 0.0) for name in paths])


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
