"""Turn a model into the plain description that travels with its results."""

from __future__ import annotations

from collections.abc import Sequence

from ocfish.model import Graph, Model
from ocfish.model.expressions import formula
from ocfish.model.frozen import Bounds
from ocfish.results.records import Description, Quantity


def describe(model: Model) -> Description:
    spec, text = model.graph.spec, model.graph.cached(_formulas)
    periods = [len(edges) - 1 for edges in model.integrals.edges]
    integrands = [f for f, count in zip(text["integral"], periods, strict=True) for _ in range(count)]
    decisions = tuple(c.name for c in spec.controls if c.decision)
    return Description(
        name=model.name,
        discrete=model.discrete,
        sense=model.sense,
        discount=model.discount,
        shortest=model.shortest,
        longest=model.horizon,
        parameters=tuple(item for item in model.values.items() if item[0] not in decisions),
        states=_quantities(model.states, text["dynamics"], [s.unit for s in spec.states]),
        controls=_quantities(model.controls, (), [c.unit for c in spec.controls]),
        outputs=tuple(
            Quantity(o.name, o.unit, formula=f) for o, f in zip(spec.outputs, text["outputs"], strict=True)
        ),
        integrals=_quantities(model.integrals, integrands),
        terminals=_quantities(model.terminals, text["terminal"]),
        paths=_quantities(model.paths, text["path"]),
        holds=tuple(model.holds.tolist()),
        running=text["objective"][0],
        terminal=text["objective"][1],
        decisions=decisions,
        origin=spec.origin,
        shocks=_quantities(model.shocks, ()) if spec.shocks else (),
        diffusion=tuple((name, formula(expr)) for name, expr in spec.diffusion.items()),
    )


def _quantities(bounds: Bounds, formulas: Sequence[str], units: Sequence[str] = ()) -> tuple[Quantity, ...]:
    blank = [""] * len(bounds)
    columns = (bounds.names, units or blank, bounds.lower.tolist(), bounds.upper.tolist(), formulas or blank)
    return tuple(Quantity(*row) for row in zip(*columns, strict=True))


def _formulas(graph: Graph) -> dict[str, list[str]]:
    spec, goal = graph.spec, graph.spec.objective
    return {
        "dynamics": [formula(spec.dynamics[s.name]) for s in spec.states],
        "outputs": [formula(o.expr) for o in spec.outputs],
        "objective": [formula(goal.running), formula(goal.terminal)] if goal else ["0", "0"],
        **{
            kind: [formula(r.expr) for r in spec.constraints(kind)]
            for kind in ("integral", "terminal", "path")
        },
    }
