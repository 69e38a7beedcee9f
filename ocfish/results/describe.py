"""Turn a model into the plain description that travels with its results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ocfish.model import Graph, Model
from ocfish.model.expressions import formula
from ocfish.model.frozen import Bounds
from ocfish.model.spec import Declared
from ocfish.results.records import Description, Quantity, Whole


def describe(model: Model) -> Description:
    spec, text = model.graph.spec, model.graph.cached(_formulas)
    decisions = tuple(c.name for c in spec.controls if c.decision)
    return Description(
        name=model.name,
        discrete=model.discrete,
        sense=model.sense,
        discount=model.discount,
        shortest=model.shortest,
        longest=model.horizon,
        parameters=tuple(item for item in model.values.items() if item[0] not in decisions),
        states=_variables(model, model.states, spec.states, text["dynamics"]),
        controls=_variables(model, model.controls, spec.controls, [""] * len(spec.controls)),
        outputs=tuple(
            Quantity(o.name, o.unit, formula=f) for o, f in zip(spec.outputs, text["outputs"], strict=True)
        ),
        integrals=_constraints(model, "integral", model.integrals),
        terminals=_constraints(model, "terminal", model.terminals),
        paths=_constraints(model, "path", model.paths),
        holds=tuple(model.holds.tolist()),
        running=text["objective"][0],
        terminal=text["objective"][1],
        decisions=decisions,
        origin=spec.origin,
        shocks=tuple(Quantity(shock.name, "", *shock.ends(model.values)) for shock in spec.shocks),
        diffusion=tuple((name, formula(expr)) for name, expr in spec.diffusion.items()),
    )


def whole(variable: Declared, values: Mapping[str, float]) -> Whole | None:
    rules = {"min_up": variable.min_up, "max_switches": variable.max_switches}
    given = {name: rule.at(values) for name, rule in rules.items() if rule is not None}
    return Whole(**given) if variable.integer else None


def _variables(
    model: Model, bounds: Bounds, declared: Sequence[Declared], formulas: Sequence[str]
) -> tuple[Quantity, ...]:
    rows = zip(declared, bounds.lower.tolist(), bounds.upper.tolist(), formulas, strict=True)
    return tuple(
        Quantity(v.name, v.unit, lower, upper, text, v.role, v.owner, whole=whole(v, model.values))
        for v, lower, upper, text in rows
    )


def _constraints(model: Model, kind: str, bounds: Bounds) -> tuple[Quantity, ...]:
    """One for each row of the model. A constraint with periods has several."""
    written = list(zip(model.graph.spec.constraints(kind), model.graph.cached(_formulas)[kind], strict=True))
    if kind == "integral":
        written = [
            each for each, edges in zip(written, model.integrals.edges, strict=True) for _ in edges[1:]
        ]
    rows = zip(bounds.names, bounds.lower.tolist(), bounds.upper.tolist(), written, strict=True)
    return tuple(
        Quantity(
            name, "", lower, upper, text, r.role, r.owner, r.window.at(model.values) if r.window else None
        )
        for name, lower, upper, (r, text) in rows
    )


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
