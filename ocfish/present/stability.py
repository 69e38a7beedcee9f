"""Equilibria, optimal steady states, bifurcations and reference points as text."""

from __future__ import annotations

from collections.abc import Mapping

from ocfish.arrays import Array
from ocfish.present.text import listing, number, table
from ocfish.results.stability import (
    Bifurcation,
    ClassifiedTurnpike,
    Equilibrium,
    ReferencePoint,
    ReferencePoints,
    Turnpike,
)

_DIGITS = 7
_REACHED = {
    True: "reached from the initial state",
    False: "not reached from the initial state",
    None: "no long path from the initial state was found",
}


def equilibrium_text(found: Equilibrium) -> str:
    verdict = "stable" if found.stable else "not stable" if found.isolated else "one of a continuum"
    return f"{_state(found.state)}: {verdict}; eigenvalues {_roots(found.eigenvalues, 3)}"


def turnpike_text(found: Turnpike) -> str:
    parts = [_REACHED[found.reached]]
    if found.undetermined:
        parts.append(f"one of a continuum, which leaves {listing(found.undetermined, 6)} undetermined")
    if isinstance(found, ClassifiedTurnpike):
        if found.eigenvalues is None:
            parts.append(found.note)
        else:
            roots = _roots(found.eigenvalues, 5)
            parts.insert(0, "a saddle" if found.saddle else "not a saddle")
            parts.append(f"eigenvalues {roots}" if roots else "no finite eigenvalues")
    return f"{_state(found.state)}, {_state(found.control)}: {'; '.join(parts)}"


def _roots(eigenvalues: Array, most: int) -> str:
    roots = [
        number(root.real, 4) + (f" +/- {number(root.imag, 4)}i" if root.imag > 0 else "")
        for root in eigenvalues
        if not root.imag < 0
    ]
    return listing(roots, most)


def bifurcation_text(found: Bifurcation) -> str:
    parts = [f"{found.kind} at {found.name} = {number(found.value, _DIGITS)}: {_state(found.state)}"]
    if found.frequency:
        parts.append(f"frequency {number(found.frequency, _DIGITS)}")
    if found.direction:
        parts.append(f"{'destabilising' if found.direction > 0 else 'stabilising'} as {found.name} rises")
    return "; ".join(parts)


def labelled(points: ReferencePoints) -> dict[str, ReferencePoint | None]:
    return {"MSY": points.msy, "MEY": points.mey, "open access": points.open_access}


def reference_text(points: ReferencePoints) -> str:
    rows = [["", points.name, "catch", "profit", "stocks"]]
    for label, point in labelled(points).items():
        if point is None:
            rows.append([label, "none"])
            continue
        # At open access the profit is zero by definition, and what is left is rounding.
        profit = 0.0 if point is points.open_access else point.profit
        figures = ["" if v is None else number(v, _DIGITS) for v in (point.effort, point.catch, profit)]
        stocks = _state({name: value for name, value in point.state.items() if name != points.name})
        rows.append([label, *figures, stocks + ("" if point.stable else " (not stable)")])
    return "\n".join(table(rows, "<>>><"))


def _state(state: Mapping[str, float]) -> str:
    return listing([f"{name} = {number(value, _DIGITS)}" for name, value in state.items()], 6)
