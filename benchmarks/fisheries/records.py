"""A random fishery, with what its judges are told and the solvers are not."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca

import ocfish as oc


@dataclass(frozen=True)
class Event:
    """A Gaussian bump in time, of height 1."""

    centre: float
    width: float

    def __call__(self, t: ca.SX) -> ca.SX:
        return ca.exp(-(((t - self.centre) / self.width) ** 2))


@dataclass(frozen=True)
class Draw:
    problem: oc.Problem
    """It maximises over a fixed, finite horizon. Its controls are bounded, and it has no lags or series."""
    money: float
    """The order of magnitude of a year's revenue."""
    rate: float = 0.0
    """The fastest rate of the dynamics in continuous time, which limits an explicit step."""
    events: tuple[Event, ...] = ()
    shares: tuple[int, ...] = ()
    """The controls that must add up to 1."""
    exact: float | None = None
    """The optimal objective, where a closed form gives it."""
