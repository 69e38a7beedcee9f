"""Why a constraint, a state or a control is in a model. Code asks this, and never reads it from a name."""

from __future__ import annotations

from enum import StrEnum


class Role(StrEnum):
    """All but the first serve an *owner*, which is a state, control or constraint of the user's."""

    DECLARED = "declared"
    """The user declared it."""
    BOUNDS = "bounds"
    """The path constraint that holds the constant bounds of a state."""
    LOWER = "lower bound"
    UPPER = "upper bound"
    """The path constraint for a bound that moves, such as `upper=x`. It limits the owner less the bound."""
    KINK = "kink"
    """A control that stands for fmin, fmax or fabs, or one of the two limits on that control."""
    CARRIED = "carried"
    """A state that carries a decision to the end."""
    LAST_STEP = "last step"
    """The copy of a path constraint at the last step."""
    LAGGED = "lagged"
    """A state that remembers an earlier step's value."""

    @property
    def is_bound(self) -> bool:
        return self in (Role.BOUNDS, Role.LOWER, Role.UPPER)
