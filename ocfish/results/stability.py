"""Equilibria, optimal steady states, bifurcations and reference points, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field

from ocfish.arrays import Array


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state at which nothing changes."""

    state: dict[str, float]
    eigenvalues: Array
    """Complex, the least stable first. Infinite or NaN where the dynamics have no derivative."""
    stable: bool
    """Whether every eigenvalue is stable beyond rounding error. A marginal one is not."""
    isolated: bool
    """False if this point stands for a whole curve or surface of equilibria."""
    outputs: dict[str, float]

    def __str__(self) -> str:
        from ocfish.present.stability import equilibrium_text

        return equilibrium_text(self)


@dataclass(frozen=True)
class Turnpike:
    """A steady state that meets Pontryagin's conditions. Costates are in current value."""

    state: dict[str, float]
    control: dict[str, float]
    costate: dict[str, float]
    reached: bool | None
    """Whether the optimal path from the initial state comes to rest there. None if no such path was found."""
    undetermined: tuple[str, ...] = ()
    """The states and controls that change along a continuum of such steady states, for which this one
    stands."""

    @property
    def isolated(self) -> bool:
        return not self.undetermined

    def __str__(self) -> str:
        from ocfish.present.stability import turnpike_text

        return turnpike_text(self)


@dataclass(frozen=True, kw_only=True)
class ClassifiedTurnpike(Turnpike):
    """With what the canonical system does near it. If that is not defined, `note` says why."""

    eigenvalues: Array | None = field(compare=False)
    """The finite ones: complex, the least stable first."""
    saddle: bool | None
    """Whether paths that meet the conditions, and are locally optimal, lead here from the states nearby."""
    note: str = ""


@dataclass(frozen=True)
class Bifurcation:
    """The `value` of the parameter or control `name` at which a root of an equilibrium is marginal."""

    kind: str
    """One of "hopf", "fold", "transcritical", "flip" and "neimark-sacker"."""
    name: str
    value: float
    state: dict[str, float]
    frequency: float
    """In radians per unit of time or per step: 0 at a fold or a transcritical point, and pi at a flip."""
    direction: int
    """+1 if the root turns unstable as the value rises, -1 if it turns stable, and 0 at a fold."""

    def __str__(self) -> str:
        from ocfish.present.stability import bifurcation_text

        return bifurcation_text(self)


@dataclass(frozen=True)
class ReferencePoint:
    """An equilibrium of the stocks under a constant effort."""

    effort: float
    catch: float
    profit: float | None
    """None if the problem has no running payoff, or one that depends on time."""
    state: dict[str, float]
    stable: bool
    """Whether the stocks return to it while the effort is held."""


@dataclass(frozen=True)
class ReferencePoints:
    """Each is None if it does not exist within the bounds. `name` is that of the effort."""

    name: str
    msy: ReferencePoint | None
    mey: ReferencePoint | None
    open_access: ReferencePoint | None

    def __str__(self) -> str:
        from ocfish.present.stability import reference_text

        return reference_text(self)
