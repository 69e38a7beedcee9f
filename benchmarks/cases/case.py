"""A model with what is known of its optimum."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import ocfish as oc

CLOSED_FORM = "closed form"
NUMERICAL = "a separate transcription or value iteration"
NO_OPTIMUM = "there is no optimum"

_CONFIRMED = 2e-5
"""Some references take their last digits from ocfish, after a separate method agreed this closely."""
_PULSE_SPREAD = 0.02
"""How far apart the objectives of good pulse policies lie. A sweep may stop at any of them."""


def midpoint(digits: int) -> str:
    return f"implicit midpoint rule, extrapolated, {digits} digits"


@dataclass(frozen=True)
class Case:
    build: Callable[..., oc.Problem]
    """The reference holds for its default arguments."""
    reference: float | str
    """The best known objective or, where there is no optimum, a word that the error must contain."""
    basis: str = NUMERICAL
    """How the reference was found."""
    accuracy: float = _CONFIRMED
    """The relative distance from the reference within which an answer is right."""
    lower_bound: bool = False
    """Whether the reference is only the best of many local maxima, so that an answer may exceed it."""
    rivals: bool = False
    """Whether a lesser local optimum or a saddle point is known."""
    may_be_local: bool = False
    """Whether the reference is a lower bound, and a lesser answer is right unless it is called global."""
    may_refuse: str = ""
    """A word with which an error is right too, although there is an optimum."""
    open: bool = False
    """Whether no method is yet expected to solve it."""

    def error(self, objective: float) -> float:
        """The signed distance from the reference, relative to it. Infinite if there is no optimum."""
        if isinstance(self.reference, str):
            return float("inf")
        return (objective - self.reference) / abs(self.reference)

    def accepts(self, objective: float, method: str = "direct", optimality: str = "global") -> bool:
        error = self.error(objective)
        if self.may_be_local:
            return error >= (-self.accuracy if optimality == "global" else -math.inf)
        if self.lower_bound:
            return -(self.accuracy if method == "direct" else _PULSE_SPREAD) <= error <= _PULSE_SPREAD
        return abs(error) <= self.accuracy

    def expects(self, message: str) -> bool:
        """Whether an error with this message is the right answer."""
        if isinstance(self.reference, str):
            return self.reference in message
        return bool(self.may_refuse) and self.may_refuse in message
