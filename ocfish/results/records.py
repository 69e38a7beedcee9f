"""The small records that results are made of."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from ocfish.errors import unknown_name
from ocfish.roles import Role


class Arc(NamedTuple):
    """A stretch of time over which a control follows one rule.

    `kind` is "lower" or "upper" (on that bound), "interior" (at a strict optimum of the Hamiltonian),
    "singular" (the Hamiltonian is flat in it) or "boundary" (held by a state or path constraint).
    In discrete time it covers the steps from `start` up to but not including `end`.
    """

    kind: str
    start: float
    end: float


class Whole(NamedTuple):
    """What `min_up` and `max_switches` ask of a calendar."""

    min_up: float = 0.0
    max_switches: float = float("inf")


@dataclass(frozen=True)
class Quantity:
    """A state, control, output or constraint, with its limits (infinite where absent)."""

    name: str
    unit: str = ""
    lower: float = float("-inf")
    upper: float = float("inf")
    formula: str = ""
    """CasADi's text for a state's dynamics, an output or a constraint."""
    role: Role = Role.DECLARED
    owner: str = ""
    """The name of what it serves in that role."""
    window: tuple[float, float] | None = None
    """The first and last time at which a path constraint applies, unless it always does."""
    whole: Whole | None = None
    """For a control or a decision that takes whole numbers only."""


@dataclass(frozen=True)
class Description:
    """The problem that was solved, as plain data."""

    name: str
    discrete: bool
    sense: int
    """+1 for a maximum, -1 for a minimum."""
    discount: float
    shortest: float
    longest: float
    """The limits of the final time or step: equal unless it is free, and perhaps infinite."""
    parameters: tuple[tuple[str, float], ...]
    states: tuple[Quantity, ...]
    controls: tuple[Quantity, ...]
    outputs: tuple[Quantity, ...]
    integrals: tuple[Quantity, ...]
    terminals: tuple[Quantity, ...]
    paths: tuple[Quantity, ...]
    holds: tuple[float, ...]
    """The period over which each control is constant, or 0."""
    running: str
    terminal: str
    decisions: tuple[str, ...] = ()
    """The controls that are numbers chosen once."""
    origin: float | None = None
    """The date of time 0, if there is one."""
    shocks: tuple[Quantity, ...] = ()
    """Each is uniform between its limits, or standard normal if it has none."""
    diffusion: tuple[tuple[str, str], ...] = ()
    """Each state that diffuses, with CasADi's text for the coefficient of dW."""


class Condition(StrEnum):
    """The checks of a certificate, each of which equals the name of its residual."""

    INITIAL_STATE = "initial state"
    HORIZON = "horizon"
    DYNAMICS = "dynamics"
    CONTROL_BOUNDS = "control bounds"
    HELD_CONTROLS = "held controls"
    INTEGRAL_CONSTRAINTS = "integral constraints"
    TERMINAL_CONSTRAINTS = "terminal constraints"
    PATH_CONSTRAINTS = "path constraints"
    ADJOINT_EQUATION = "adjoint equation"
    TRANSVERSALITY = "transversality"
    FINAL_TIME = "final time"
    COMPLEMENTARY_SLACKNESS = "complementary slackness"
    MULTIPLIER_SIGNS = "multiplier signs"
    MAXIMUM_CONDITION = "maximum condition"
    CONTINUOUS_HAMILTONIAN = "continuous Hamiltonian"
    SWITCHING_SIGN = "switching sign"
    SINGULAR_SWITCHING = "singular switching"
    LEGENDRE_CLEBSCH = "Legendre-Clebsch"
    SECOND_VARIATION = "second variation"
    KINKS = "kinks"
    WHOLE_NUMBERS = "whole numbers"
    JUMPS = "jumps"
    REPORTED_SERIES = "reported series"
    OBJECTIVE = "objective"
    TRUNCATION = "truncation"


FEASIBILITY = frozenset(
    (
        Condition.DYNAMICS,
        Condition.INTEGRAL_CONSTRAINTS,
        Condition.TERMINAL_CONSTRAINTS,
        Condition.PATH_CONSTRAINTS,
    )
)
"""The checks that a policy keeps to the model, whatever its multipliers."""
PRIMAL = FEASIBILITY | {Condition.OBJECTIVE}
"""Those, and that it earns what it claims."""


@dataclass(frozen=True)
class Residual:
    """One measured error beside the largest that is accepted."""

    name: str
    value: float
    threshold: float

    @property
    def passed(self) -> bool:
        return bool(self.value <= self.threshold)  # NaN fails


@dataclass(frozen=True)
class Certificate:
    """How well a solution meets Pontryagin's conditions. `notes` name any that could not be checked."""

    residuals: tuple[Residual, ...]
    notes: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        return bool(self.residuals) and all(r.passed for r in self.residuals)

    @property
    def failures(self) -> tuple[Residual, ...]:
        return tuple(r for r in self.residuals if not r.passed)

    def __getitem__(self, name: str) -> Residual:
        """The residual of this name."""
        for residual in self.residuals:
            if residual.name == name:
                return residual
        raise unknown_name("residual", name, (r.name for r in self.residuals))

    def __contains__(self, name: object) -> bool:
        return any(r.name == name for r in self.residuals)

    def __iter__(self) -> Iterator[Residual]:
        return iter(self.residuals)

    def _repr_html_(self) -> str:
        from ocfish.present.checks import certificate_document
        from ocfish.present.document import fragment

        return fragment(certificate_document(self))

    def __str__(self) -> str:
        from ocfish.present.checks import certificate_text

        return certificate_text(self)


@dataclass(frozen=True)
class Stage:
    """One step of a solve, as the trace records it."""

    name: str
    size: int
    """The number of unknowns, or of starts."""
    iterations: int
    outcome: str
    time: float = field(compare=False)
    """In seconds."""

    def __str__(self) -> str:
        counts = f"size {self.size:<7,} {self.iterations:4} iterations {self.time:7.3f} s"
        return f"{self.name:<16} {counts}  {self.outcome}"


@dataclass(frozen=True)
class Stats:
    """Counted work, kept apart from the answer."""

    iterations: int = 0
    """IPOPT iterations or sweeps, over all grids."""
    grids: int = 0
    nodes: int = 0
    """Points of the last grid at which the model is evaluated."""
    unknowns: int = 0
    history: tuple[tuple[float, float], ...] = ()
    """The objective and the method's own residual after each sweep, or after each mesh."""
    trace: tuple[Stage, ...] = ()
    """Every stage of the solve, in order."""
