"""What dynamic programming on a grid cannot take, each refused by name before any work is done."""

from __future__ import annotations

import math

import casadi as ca

from ocfish.bellman.policies.maximise import MOST_CONTROLS
from ocfish.errors import ModelError, Unsupported
from ocfish.model import Model
from ocfish.model.expressions import NONSMOOTH, formula, nodes, operations, used
from ocfish.model.features import Feature, Scope
from ocfish.model.jumps import KINKS
from ocfish.roles import Role

MOST_STATES, MOST_SHOCKS = 3, 6
MOST_STEPS = 2_000
"""Of a finite horizon in discrete time, each of which has a grid of its own."""
_ACCEPTS = {Feature.PATHS, Feature.BROKEN_SERIES}
_ADVICE = {
    Feature.DECISIONS: "Make it a parameter, and compare values.",
    Feature.HELD_CONTROLS: "Write the model in discrete time, with one step for each period.",
    Feature.DELAYS: "Write the model in discrete time.",
    Feature.INTEGRALS: "Charge a price for it in the objective.",
    Feature.TERMINALS: "Reward the final state in the terminal payoff.",
    Feature.FREE_TIME: "Fix the horizon.",
}


def check_features(model: Model) -> None:
    spec, graph = model.graph.spec, model.graph
    otherwise = "Compare rules with ocfish.evaluate, or call ocfish.solve"
    otherwise += " without the noise." if spec.noisy else "."
    most, states = (
        (MOST_STATES, "states in discrete time") if model.discrete else (1, "state in continuous time")
    )
    lagged = sum(state.role is Role.LAGGED for state in spec.states)
    steps = model.horizon if model.discrete and model.horizon < math.inf else 0
    for count, limit, what, detail in [
        (len(model.states), most, states, f", of which {lagged} remember delayed values" if lagged else ""),
        (len(model.controls), MOST_CONTROLS, "controls", ""),
        (len(spec.shocks), MOST_SHOCKS, "shocks", ""),
        (steps, MOST_STEPS, "finite steps", ""),
    ]:
        if count > limit:
            raise Unsupported(
                f"feedback takes at most {limit:,} {what}, but {model.name!r} has {count:,.0f}{detail}. "
                + otherwise,
                f"more than {limit:,} {what}",
            )
    Scope("feedback", _ACCEPTS, otherwise, _ADVICE).check(model)
    if model.horizon == math.inf and not model.discount:
        raise ModelError("An infinite horizon needs a positive discount rate, for the value to be finite.")
    if model.horizon == math.inf and not graph.autonomous:
        raise Unsupported(
            "feedback cannot take a model that depends on time over an infinite horizon. Give a finite one."
        )
    _check_kinks(model)


def is_kinked(model: Model) -> bool:
    """Whether the objective of one step can have a kink in the controls that the model itself makes."""
    graph = model.graph
    return bool(operations(ca.vertcat(graph.instant, graph.terminal)) & NONSMOOTH)


def _check_kinks(model: Model) -> None:
    graph = model.graph
    everything = ca.vertcat(graph.instant, graph.terminal, graph.diffusion)
    states, controls, shocks = used(graph.x), used(graph.u), used(graph.w)
    for node in nodes(everything) if operations(everything) & NONSMOOTH else ():
        if node.op() not in NONSMOOTH or node.op() in (ca.OP_NOT, ca.OP_AND, ca.OP_OR, ca.OP_IF_ELSE_ZERO):
            continue
        inside = used(node)
        if node.op() not in KINKS and (inside & states or (inside & shocks and inside & controls)):
            raise Unsupported(
                f"feedback cannot take the jump {formula(node)[:160]}, since the value could jump with it. "
                "Write a kink with fmin or fmax, or round the jump off with tanh."
            )
        if node.op() not in KINKS and len(inside & shocks) > 1:
            raise Unsupported(
                f"feedback cannot take the jump {formula(node)[:160]} in several shocks at once."
            )
        if len(inside & controls) > 1:
            raise Unsupported(
                f"feedback cannot take the kink {formula(node)[:160]} in several controls at once. Write it "
                "as a path constraint, or round it off."
            )
