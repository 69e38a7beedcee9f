"""What both kinds of time hand back, and what they say when they fall short."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.policies.domain import Domain, spelled
from ocfish.bellman.policies.transition_model import TAIL, TransitionModel
from ocfish.errors import ModelError, NotConverged, OcfishError, Unsupported
from ocfish.results.policy import Snapshot

RARE, SELDOM = 1e-9, 1e-3
"""Probabilities: a policy covers all states but the rare ones, and is drawn over all but the seldom ones."""
SHARE = 0.1
"""Of the tolerance, that the range may take."""
UNDEFINED, INFEASIBLE, UNCERTAIN, UNBOUNDED = 1, 2, 3, 4
"""The faults that a state can have. A policy covers no state from which it is likely to meet one."""


@dataclass(frozen=True, eq=False)
class Answer:
    domain: Domain
    snapshots: list[Snapshot]
    errors: Mapping[str, float]
    """The parts of the value's error."""
    other_errors: Mapping[str, float]
    usual: list[tuple[float, float]]


def control_tolerance(tol: float, states: int) -> float:
    """The value is stationary in the controls, so their error need only be well below the root of its own."""
    return math.sqrt(tol) / (100 if states == 1 else 20)


def out_of_reach(errors: Mapping[str, float], tol: float) -> NotConverged:
    total, source = sum(errors.values()), max(errors, key=errors.__getitem__)
    if source == "range":
        cause = "The states leave every range tried, so the value may be infinite: check the discount rate."
    else:
        cause = f"The {source} cannot be made finer. {looser(total)}"
    return NotConverged(
        f"The estimated error of the value is {total:.2e}, above tol = {tol:g}. {cause}".strip()
    )


def looser(error: float) -> str:
    """The advice to ask for an accuracy that has been reached, if it is of any use."""
    enough = 10.0 ** math.ceil(math.log10(1.5 * error)) if 0 < error < math.inf else math.inf
    return f"Ask for tol={enough:g}." if enough <= 0.1 else ""


def nowhere_defined(process: TransitionModel, t: float) -> ModelError:
    return ModelError(
        "The payoff or the dynamics are not finite for any control that was tried, as at "
        f"{spelled(process, process.model.x0)}, t = {t:g}. Check logarithms, roots and quotients."
    )


def fault(process: TransitionModel, kind: int, t: float, x: Array, u: Array) -> OcfishError:
    """The error for a failing state that the policy is likely to meet."""
    model = process.model
    where = spelled(process, x) + (f", t = {t:g}" if model.horizon < math.inf else "")
    if kind == UNDEFINED:
        return ModelError(
            f"The states can reach {where}, where no control gives a finite payoff and dynamics."
        )
    if kind == UNBOUNDED:
        free = np.isinf(np.subtract(*process.bounds(t, x[None]))[0])
        name = model.controls.names[int(np.argmax(np.abs(u) * free))]
        return NotConverged(f"At {where}, control {name!r} gains without limit. Give it a bound.")
    gaps = process.gaps(t, x[None], u[None], 2 * TAIL)[0] if process.limits else np.zeros(1)
    name = process.limits[int(gaps.argmax())][0] if gaps.max() > 0 else "the bounds of the controls"
    if not model.discrete and x[0] in (process.lower[0], process.upper[0]):
        name = f"the limit on {model.states.names[0]!r}"
    if kind == UNCERTAIN:
        return Unsupported(
            f"No policy keeps {name} for certain, since normal noise can be of any size, and at {where} that "
            "matters. Leave the constraint out; ocfish.evaluate then gives the risk of breaking it."
        )
    return Unsupported(
        f"The best policy can lead to {where}, where no control meets {name}. Loosen that, or add a limit on "
        "the states that keeps them from there."
    )
