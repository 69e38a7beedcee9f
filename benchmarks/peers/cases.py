"""The four problems as a peer's user would pose them: scaled by hand, with a guess and the arcs.

They are written apart from the catalogue, in plain arithmetic that suits every library's symbols.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

Formula = Callable[[Any, Any], Any]
Setting = dict[str, Any]


class Piece(NamedTuple):
    """From `start` to `end` the control is the polynomial through `values` at `times`."""

    start: float
    end: float
    times: Sequence[float]
    values: Sequence[float]


Answer = tuple[float, Callable[[], list[Piece]]]
"""The objective that a solver reports, and a function that reads out its control once the clock is off."""


@dataclass(frozen=True)
class Case:
    """Maximise the discounted integral of `payoff`, with one bounded control and positive states."""

    name: str
    horizon: float
    discount: float
    start: tuple[float, ...]
    rates: Formula
    payoff: Formula
    lower: float
    upper: float
    optimum: float
    state_guess: tuple[float, ...]
    control_guess: float
    arcs: tuple[str, ...]
    switches: tuple[float, ...] = ()
    leeway: tuple[float, ...] = ()
    """Rough times, as read off a plot, and how far each may be out."""
    catch: Formula | None = None
    quota: float = 0.0
    money: float = 1.0
    effort: float = 1.0
    """These two convert the objective and the control to the catalogue's units and sense."""


def held(edges: Sequence[float], values: Sequence[float]) -> list[Piece]:
    """A control that is constant between edges."""
    return [Piece(a, b, [a], [u]) for a, b, u in zip(edges[:-1], edges[1:], values, strict=True)]


def _sardinella(x: Any, u: Any) -> list[Any]:
    return [1.42 * x[0] * (1 - x[0]) - 1.44 * u * x[0]]


_BETA = 1 - 0.3 * math.exp(-90 / 8.314 * (1 / 301.925 - 1 / 298.25))


def _profit(x: Any, u: Any) -> Any:
    return 2.5 * x[1] * (0.775 * u * x[0] / (x[0] + 0.3) - 1)


def _warming(x: Any, u: Any) -> list[Any]:
    return [(_BETA - x[0]) * x[0] - u * x[0] * x[1] / (x[0] + 0.3), 0.35 * _profit(x, u)]


_ALL = (
    Case(
        "tac",
        horizon=1,
        discount=0.15,
        start=(0.75,),
        rates=_sardinella,
        payoff=lambda x, u: 8.64 * u * x[0] - 1.56 * u - 0.7904 * u**2,
        lower=0,
        upper=1,
        optimum=1.39082443905,
        state_guess=(0.7,),
        control_guess=0.4,
        arcs=("interior",),
        catch=lambda x, u: 1.44 * u * x[0],
        quota=0.355,
        money=1e8,
        effort=8e5,
    ),
    Case(
        "clark",
        horizon=10,
        discount=0.15,
        start=(0.25,),
        rates=_sardinella,
        payoff=lambda x, u: 8.64 * u * x[0] - 1.56 * u,
        lower=0,
        upper=1,
        optimum=6.260421264835,
        state_guess=(0.55,),
        control_guess=0.45,
        arcs=("lower", "singular", "upper"),
        switches=(0.9, 9.2),
        leeway=(0.3, 0.3),
        money=1e8,
        effort=8e5,
    ),
    Case(
        "lotka-volterra",
        horizon=12,
        discount=0,
        start=(0.5, 0.7),
        rates=lambda x, u: [x[0] * (1 - x[1] - 0.4 * u), x[1] * (x[0] - 1 - 0.2 * u)],
        payoff=lambda x, u: -((x[0] - 1) ** 2) - (x[1] - 1) ** 2,
        lower=0,
        upper=1,
        optimum=-1.3440811981,
        state_guess=(1, 1),
        control_guess=0.1,
        arcs=("lower", "upper", "singular"),
        switches=(2.4, 3.9),
        leeway=(0.3, 0.3),
        money=-1,
    ),
    Case(
        "warming-free",
        horizon=150,
        discount=0.05,
        start=(0.63, 0.11),
        rates=_warming,
        payoff=lambda x, u: 100 * _profit(x, u),
        lower=1,
        upper=5,
        optimum=-1.245167258,
        state_guess=(0.32, 0.094),
        control_guess=2.5,
        arcs=("upper", "lower", "singular", "lower", "upper"),
        switches=(0.7, 0.9, 143, 147.3),
        leeway=(0.05, 0.05, 0.5, 0.5),
        money=0.01,
    ),
)
CASES = {case.name: case for case in _ALL}
