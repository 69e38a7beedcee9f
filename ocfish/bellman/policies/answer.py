"""What both kinds of time hand back, and what they say when they fall short."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.policies.domain import Domain
from ocfish.bellman.policies.maximise import Box, Maximum
from ocfish.bellman.policies.transition_model import TAIL, TransitionModel
from ocfish.errors import ModelError, NotConverged, OcfishError, Unsupported
from ocfish.results.policy import Snapshot

RARE = 1e-9
"""A policy covers all states but those that it reaches with this probability."""
SELDOM = 1e-3
"""It is drawn over all states but those that it reaches with this one."""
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


def filled(process: TransitionModel, t: float, values: Array, filler: float | None = None) -> Array:
    """With the least value, or `filler`, at the states that have none."""
    if not (defined := np.isfinite(values)).any():
        raise ModelError(
            "The payoff or the dynamics are not finite for any control that was tried, as at "
            f"{_spelled(process, process.model.x0)}, t = {t:g}. Check logarithms, roots and quotients."
        )
    return np.where(defined, values, values[defined].min() if filler is None else filler)


def faults_of(best: Maximum, box: Box, admitted: Array) -> Array:
    """For each state, whether no control is feasible or the best has no limit. It is 0 otherwise."""
    return np.where(box.runaway(best.u), UNBOUNDED, np.where(admitted & best.feasible, 0, INFEASIBLE))


def likeliest(faults: Iterable[Array], visits: Iterable[Array]) -> tuple[int, int]:
    """The index of the time and the node of the fault that the policy is most likely to meet."""
    risks = [np.where(own > 0, mass, -1) for own, mass in zip(faults, visits, strict=False)]
    k = int(np.argmax([risk.max() for risk in risks]))
    return k, int(risks[k].argmax())


def fault(process: TransitionModel, kind: int, t: float, x: Array, u: Array) -> OcfishError:
    """The error for a failing state that the policy is likely to meet."""
    model = process.model
    where = _spelled(process, x) + (f", t = {t:g}" if model.horizon < math.inf else "")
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


def _spelled(process: TransitionModel, x: Array) -> str:
    return ", ".join(
        f"{name} = {value:.6g}" for name, value in zip(process.model.states.names, x, strict=True)
    )
