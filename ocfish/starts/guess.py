"""Where a method starts, when the user gives a guess."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.model import Model
from ocfish.model.expressions import real
from ocfish.model.symbols import spread
from ocfish.results.curves import Curves
from ocfish.results.solution import Solution

Guess = Solution | Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Start:
    """A checked guess: an earlier solution, rules for some of the controls, or a table of them all."""

    model: Model
    solution: Solution | None
    rules: Mapping[str, Any]
    table: Curves | None = None
    """The controls. Its last edge is also where a free final time starts."""

    @classmethod
    def of_steps(cls, model: Model, edges: Array, controls: Array) -> Start:
        """Controls of shape (intervals, controls), constant between the edges."""
        return cls(model, None, {}, Curves(edges.copy(), controls[:, None].copy()))

    @property
    def final_time(self) -> float | None:
        """Where a free final time starts, if the guess says."""
        if self.solution is None and self.table is None:
            return None
        end = self.solution.final_time if self.solution else self.table.edges[-1]  # type: ignore[union-attr]
        return float(np.clip(end, self.model.shortest, self.model.horizon))

    @classmethod
    def of(cls, model: Model, guess: Guess) -> Start:
        if isinstance(guess, Solution):
            about = guess.problem
            names = tuple(q.name for q in (*about.states, *about.controls))
            if names != model.states.names + model.controls.names or about.discrete != model.discrete:
                raise ModelError(
                    f"The guess solves {about.name!r}, with the states and controls {', '.join(names)}. "
                    "It needs the same ones as this problem, in the same order and kind of time."
                )
            return cls(model, guess, {})
        if not isinstance(guess, Mapping):
            raise ModelError(f"guess takes a Solution or a dict of controls, not {type(guess).__name__}.")
        guess = spread(guess, model.controls.names, "The guess for")
        for name in guess:
            if name not in model.controls.names:
                raise unknown_name("control in the guess:", name, model.controls.names)
        return cls(model, None, guess)

    def controls(self, t: Array) -> Array:
        """Shape (times, controls), within the bounds. NaN marks a control that the guess leaves open."""
        bounds = self.model.controls
        u = np.full((len(t), len(bounds)), np.nan)
        if self.solution is not None:
            nx = len(self.model.states)
            u = self.solution.curves(np.minimum(t, self.solution.final_time))[:, nx : nx + len(bounds)]
        if self.table is not None:
            u = self.table(t)
        for name, rule in self.rules.items():
            given = [rule(s) for s in t.tolist()] if callable(rule) else [rule]
            u[:, bounds.names.index(name)] = [real(v, f"The guess for {name!r}") for v in given]
        return np.clip(u, bounds.lower, bounds.upper)
