"""The features of a model that the textbook sweep lacks."""

from __future__ import annotations

from ocfish.errors import Unsupported
from ocfish.model import Model
from ocfish.results.solution import Solution


def refuse_features(model: Model, automatic: bool) -> None:
    """The fixed relaxation lacks more, because its grid has no edges where the model changes."""
    spec = model.graph.spec
    features = {
        "delays": len(model.lags),
        "held controls": not automatic and model.holds.any(),
        "a free final time": model.free_time,
        "path constraints": any(r.kind == "path" for r in spec.requirements),
        "integrals per period": not automatic and len(model.integrals) > len(model.integrals.edges),
        "inputs that jump or bend": not automatic and any(len(series.breaks) for _, series in spec.series),
    }
    if found := [name for name, present in features.items() if present]:
        raise lacking(" or ".join(found))


def refuse_binding_bounds(solution: Solution) -> None:
    """The passes ignore the bounds of the states, so a settled answer that breaks one shows that it binds."""
    assert solution.certificate is not None
    if "path constraints" in (r.name for r in solution.certificate.failures):
        raise lacking("a bound on a state that binds")


def lacking(feature: str) -> Unsupported:
    error = Unsupported(f"The textbook sweep cannot handle {feature}. Use method='sweep'.")
    error.feature = feature
    return error
