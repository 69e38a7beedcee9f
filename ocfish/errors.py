"""The errors that ocfish raises, and the wording they share."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from enum import Enum, auto
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from ocfish.results.records import Stage
    from ocfish.results.solution import Solution


class OcfishError(Exception):
    """Base of every error that ocfish raises on purpose."""

    trace: tuple[Stage, ...] = ()
    """The stages of the solve that ended in this error."""


class ModelError(OcfishError, ValueError):
    """The model, an argument or an input file is at fault."""


class UnknownName(ModelError, KeyError):
    """A look-up by name failed."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would wrap the sentence in quotes


class Unsupported(ModelError):
    """The model is sound, but has a feature that the chosen method lacks."""

    def __init__(self, message: str, feature: str = "") -> None:
        super().__init__(message)
        self.feature = feature
        """That feature, as part of a sentence."""


class Infeasible(OcfishError):
    """No policy meets the constraints."""


class NotConverged(OcfishError):
    """No verified optimum was found. `solution` is the best attempt, or None if there was none."""

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution

    def adding(self, *sentences: str) -> Self:
        """The same failure, with more to say."""
        longer = copy.copy(self)
        longer.args = (" ".join([str(self), *sentences]),)
        return longer


class Limit(Enum):
    TIME = auto()
    WORK = auto()
    SIZE = auto()


class LimitReached(NotConverged):
    """The search stopped at a cap on time, work or size, so another attempt would stop there too."""

    def __init__(self, message: str, solution: Solution | None = None, limit: Limit = Limit.SIZE) -> None:
        super().__init__(message, solution)
        self.limit = limit


def status_of(error: BaseException) -> str:
    """The word for a failure, in a command's JSON and in a row of a scan."""
    words = {ModelError: "bad input", Infeasible: "infeasible", NotConverged: "not converged"}
    return next((word for kind, word in words.items() if isinstance(error, kind)), "error")


def unknown_name(kind: str, name: object, known: Iterable[str]) -> UnknownName:
    """The error for a name that is not among `known`, with the nearest match if there is one."""
    from difflib import get_close_matches

    names = list(known)
    by_lower = {n.lower(): n for n in names}
    near = get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower[near[0]]!r}?" if near else ""
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    choices = f" Choose from: {listed}." if names else " There are none."
    return UnknownName(f"Unknown {kind} {name!r}.{hint}{choices}")
