"""Read a `Policy` at the states of a model."""

from __future__ import annotations

import math

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.model import Model
from ocfish.results.policy import Policy


class Lookup:
    """All of a policy's controls. It keeps its last answer, since each control asks in turn."""

    def __init__(self, model: Model, policy: Policy) -> None:
        about, names = policy.problem, model.states.names
        if about.discrete != model.discrete:
            raise ModelError("A policy can be followed only in its own kind of time, continuous or discrete.")
        if about.longest < model.horizon * (1 - 1e-9):
            raise ModelError(
                f"The policy ends at {about.longest:g}, before the horizon of {model.horizon:g}. Solve it "
                "for this horizon, or for an infinite one."
            )
        if missing := [q.name for q in about.states if q.name not in names]:
            raise ModelError(f"The policy watches the state {missing[0]!r}, which this problem lacks.")
        self.policy, self._watched = policy, [names.index(q.name) for q in about.states]
        self._last = (math.nan, np.empty(0), np.empty(0))

    def column(self, name: str) -> int:
        if name not in (known := [q.name for q in self.policy.problem.controls]):
            raise unknown_name("control in the policy:", name, known)
        return known.index(name)

    def __call__(self, t: float, x: Array) -> Array:
        """For states of shape (points, states), the controls of shape (points, controls)."""
        watched = x[:, self._watched]
        if t != self._last[0] or not np.array_equal(watched, self._last[1]):
            self._last = (t, watched, self.policy._controls(min(t, self.policy.problem.longest), watched))
        return self._last[2]
