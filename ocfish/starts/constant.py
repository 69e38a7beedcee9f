"""Trajectories under constant controls of every useful size."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.model import Model
from ocfish.starts.guess import Start
from ocfish.starts.stepping import EULER_STEPS, evaluate, rollout

_LEVELS = np.array([0, 0.03, 0.1, 0.2, 0.35, 0.6, 1, 2, 5])
"""The constants that are tried, in units of the change of a control that matters."""
_DECADES = 10.0 ** np.arange(-14, 15)
"""Where that change is looked for, which covers any units in use."""
_MOST_EXPLICIT, _IMPLICIT = 2048, 256
"""Dynamics that need more explicit steps than the first count as stiff, and get the second number of
implicit ones, unless they depend on time."""
_FEWEST_STEPS = 16
"""Even slow dynamics get so many, which show the shape of a guess or of a season."""
_STEPS_PER_RATE = 2
"""Explicit steps in one time scale of the dynamics. That leaves a heavy control room to stay stable."""
_OFF_BOUND = 1e-20
"""Enough to make a logarithm finite at a bound of 0, and far below the least of `_DECADES`."""
_STATE_STEP = 1e-4
"""The relative step of the difference quotient in each state. Only a rough rate is needed."""
_PROBE_TIME = 0.37
"""The share of the horizon at which the model is probed. It is not round, to miss the zeros of a season."""
_MOST_TIME_SCALES = 1e12
"""The cap on the rate times the horizon, which keeps step counts finite where a slope is not."""
_SATURATION = 0.9
"""A control whose effect levels off has its reach where it comes to this share of the greatest."""
_ONE_DECADE = 0.1
"""Interpolation lowers the reach no further than to the previous entry of `_DECADES`."""
_LINEARITY_STEPS = np.array([0.2, 0.5, 0.8])
"""Three equally spaced shares of each control's reach, for the test of linearity."""
_OFF_ZERO = 0.1
"""In that test controls and states are moved this far off 0, where a product would hide a term."""
_LINEAR = 1e-3
"""A control is linear if its second difference is below this share of the first."""


class Levels(NamedTuple):
    levels: Array
    """Constant controls to try, in order of size."""
    reach: Array
    """For each control, the change that matters."""
    rate: float
    """How fast the dynamics act at the start."""
    linear: bool
    """Whether some control that changes freely enters the model linearly."""


@dataclass(frozen=True, eq=False)
class Trials:
    t: Array
    x: Array
    """Shape (trials, times, states). From the first unsound state on, they stand still."""
    u: Array
    good: Array
    """Whether a trial is still finite and in its domain at each time."""
    reach: Array
    linear: bool

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, model: Model, start: Start | None, rough: bool = False) -> Trials:
        """The user's guess replaces the constants for the controls that it names.

        If `rough`, a horizon that is short beside the dynamics gets only a few of Euler's steps.
        """
        end = (start and model.free_time and start.final_time) or model.horizon
        levels, reach, rate, linear = control_levels(model, end)
        steps = end if model.discrete else max(_STEPS_PER_RATE * rate * end, _FEWEST_STEPS)
        if start and start.table and not model.discrete:
            steps = max(steps, min(2 * len(start.table.values), _MOST_EXPLICIT))
        if stiff := not model.discrete and steps > _MOST_EXPLICIT:
            steps = _IMPLICIT if model.graph.autonomous else _MOST_EXPLICIT
        short = not model.discrete and not model.free_time and model.graph.autonomous and model.x0.all()
        if rough and short and start is None and rate * end <= EULER_STEPS / 2:
            steps = EULER_STEPS
        t = np.linspace(0, end, int(steps) + 1)
        u = np.repeat(levels[:, None], len(t) - 1, axis=1)
        if start is not None:
            given = start.controls(t[:-1] if model.discrete else (t[:-1] + t[1:]) / 2)
            u = np.where(np.isnan(given), u, given)[: None if np.isnan(given).any() else 1]
        x, good = rollout(model, t, u, stiff)
        if start is not None and start.solution is not None:
            x[0] = start.solution.curves(np.minimum(t, start.solution.final_time))[:, : len(model.states)]
            good[:] = True
        return cls(t, x, u, good, reach, linear)


@np.errstate(all="ignore")
def control_levels(model: Model, horizon: float) -> Levels:
    """Find the scale of each control by scanning the powers of ten at the initial state."""
    lower, upper, nx, nu = model.controls.lower, model.controls.upper, len(model.states), len(model.controls)
    base = np.clip(0, lower, upper)
    sign = np.where(upper - base >= base - lower, 1, -1)
    span, size = np.maximum(upper - base, base - lower), np.where(model.x0 != 0, np.abs(model.x0), np.inf)
    moves = np.minimum(_DECADES[:, None, None], span) * np.eye(nu)
    # A decision such as the size of a fleet shows its effect only while the other controls are at work.
    unsized = any(
        c.decision and np.isinf(own) for c, own in zip(model.graph.spec.controls, span, strict=True)
    )
    probe = base + sign * np.where(unsized & np.isfinite(span), span / 2, 0)
    u = np.vstack([np.tile(probe, (nx + 1, 1)), (probe + sign * moves).reshape(-1, nu)])
    u += sign * np.minimum(span, 1) * _OFF_BOUND  # off the bound, where a logarithm is infinite
    x = np.tile(model.x0, (len(u), 1))
    x[1 : nx + 1] *= 1 - _STATE_STEP * np.eye(nx)
    at = evaluate(model, np.full(len(u), 0.0 if model.discrete else _PROBE_TIME * horizon), x, u)
    change = np.abs(at["dynamics"] - at["dynamics"][0]) / size
    motion = np.abs(at["dynamics"][0]) / size
    rate = (
        1.0
        if model.discrete
        else float(np.nan_to_num(1 / _STATE_STEP * change[1 : nx + 1].sum(axis=0) + motion).max())
    )
    rate = min(rate, _MOST_TIME_SCALES / horizon)

    # The change of each control that moves a state by its own size in the time that the dynamics take.
    effect = change[nx + 1 :].max(axis=1).reshape(len(_DECADES), nu) / max(rate, 1 / horizon)
    effect = np.fmax.accumulate(np.nan_to_num(effect, nan=np.inf), axis=0)
    reach = np.where(np.isfinite(span), span, 1.0)
    payoff = np.nan_to_num(model.sense * at["running"][nx + 1 :].reshape(-1, nu), nan=-np.inf)
    for j in range(nu):
        goal = min(1.0, _SATURATION * effect[-1, j])
        if 0 < goal < np.inf:
            k = int(np.argmax(effect[:, j] >= goal))
            reach[j] = min(_DECADES[k], span[j]) * max(goal / effect[k, j], _ONE_DECADE)
        elif 0 < payoff[:, j].argmax() < len(_DECADES) - 1 and np.isinf(span[j]):
            reach[j] = _DECADES[payoff[:, j].argmax()]
    shares = _LEVELS
    if ((base > lower) & (base < upper)).any():
        shares = np.concatenate([-_LEVELS[:0:-2], _LEVELS[::2]])
    levels = np.clip(base + sign * shares[:, None] * reach, lower, upper)
    levels = levels[np.append(True, np.diff(levels, axis=0).any(axis=1))]

    # A control is linear if three equally spaced values give equally spaced results.
    steps = _LINEARITY_STEPS[:, None, None] * np.eye(nu) * sign * reach
    u = (base + _OFF_ZERO * sign * reach + steps).reshape(-1, nu)
    x = np.tile(np.where(model.x0 != 0, model.x0, _OFF_ZERO), (len(u), 1))
    at = evaluate(model, np.full(len(u), 0.0 if model.discrete else _PROBE_TIME * horizon), x, u)
    y = np.column_stack([at["dynamics"], at["running"], at["integrands"]]).reshape(3, nu, -1)
    linear = (np.abs(y[0] - 2 * y[1] + y[2]) <= _LINEAR * np.abs(y[2] - y[0])).all(axis=1)
    return Levels(levels, reach, rate, bool((linear & (model.holds == 0)).any()))
