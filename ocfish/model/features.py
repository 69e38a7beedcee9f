"""The features of a model that a method may lack, and the refusal that names them.

A method lists what it accepts, so a new feature is refused by every method until that one learns it.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from ocfish.errors import Unsupported
from ocfish.model.frozen import Model


class Feature(StrEnum):
    """Each reads as part of a sentence."""

    WHOLE_NUMBERS = "whole numbers"
    DECISIONS = "decisions"
    HELD_CONTROLS = "held controls"
    DELAYS = "delays"
    PATHS = "path constraints"
    INTEGRALS = "integral constraints"
    PERIODS = "integrals per period"
    TERMINALS = "terminal constraints"
    BROKEN_SERIES = "inputs that jump or bend"
    FREE_TIME = "a free final time"
    FREE_TIME_AND_DELAYS = "a free final time together with delays"
    FREE_TIME_AND_BREAKS = "a free final time together with a held control, period or input that changes"
    FREE_TIME_AND_LATE_BREAKS = "a free final time together with a change after the shortest horizon"


def features(model: Model) -> dict[Feature, Sequence[str]]:
    """Those that the model has, each with the names of what makes it, if that has names."""
    spec = model.graph.spec
    held = [c for c, hold in zip(spec.controls, model.holds, strict=True) if hold > model.discrete]
    periodic = [r.name for r in spec.constraints("integral") if r.per is not None]
    named = {
        Feature.WHOLE_NUMBERS: [c.name for c in spec.controls if c.integer],
        Feature.DECISIONS: [c.name for c in spec.controls if c.decision],
        Feature.HELD_CONTROLS: [c.name for c in held if not c.decision],
        Feature.DELAYS: [d.source for d in spec.delays],
        Feature.PATHS: model.paths.names[: model.graph.own_paths],
        Feature.INTEGRALS: [r.name for r in spec.constraints("integral")],
        Feature.PERIODS: periodic if len(model.integrals) > len(model.integrals.edges) else [],
        Feature.TERMINALS: model.terminals.names,
        Feature.BROKEN_SERIES: [series.name for _, series in spec.series if len(series.breaks)],
    }
    found: dict[Feature, Sequence[str]] = {feature: names for feature, names in named.items() if names}
    if model.free_time:
        # The mesh then stretches with the horizon, so it cannot keep an edge at a fixed time.
        combined = {
            Feature.FREE_TIME: True,
            Feature.FREE_TIME_AND_DELAYS: bool(spec.delays),
            Feature.FREE_TIME_AND_BREAKS: bool(model.breaks.size),
            Feature.FREE_TIME_AND_LATE_BREAKS: bool((model.breaks >= model.shortest).any()),
        }
        found |= {feature: () for feature, present in combined.items() if present}
    return found


_FIX_THE_HORIZON = dict.fromkeys(
    (Feature.FREE_TIME_AND_DELAYS, Feature.FREE_TIME_AND_BREAKS, Feature.FREE_TIME_AND_LATE_BREAKS),
    "Fix the horizon, and compare several values of it.",
)


@dataclass(frozen=True)
class Scope:
    """What one method accepts."""

    method: str
    """As the subject of a sentence."""
    accepts: Collection[Feature]
    otherwise: str = ""
    """Advice for any refusal."""
    advice: Mapping[Feature, str] = field(default_factory=dict)
    """Advice for the refusal of a particular feature."""

    def check(self, model: Model) -> None:
        """Refuse the first feature of the model that is not accepted."""
        for feature, names in features(model).items():
            if feature not in self.accepts:
                advice = {**_FIX_THE_HORIZON, **self.advice}.get(feature, "")
                raise self.refusal(feature.value, f", such as {names[0]!r}" if names else "", advice)

    def refusal(self, feature: str, example: str = "", advice: str = "") -> Unsupported:
        """Also for what shows only during a solve."""
        sentences = [f"{self.method} cannot handle {feature}{example}.", advice, self.otherwise]
        return Unsupported(" ".join(filter(None, sentences)), feature)
