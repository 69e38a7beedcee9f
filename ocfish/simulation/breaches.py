"""The constraints that a simulated path breaks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ocfish.arrays import Array
from ocfish.model import Model
from ocfish.model.frozen import Bounds
from ocfish.numerics.polynomials import lagrange, lobatto
from ocfish.results.curves import Curves
from ocfish.results.records import Certificate, Residual
from ocfish.simulation.track import terminal_values

ALLOWED = 1e-5
"""The share of its own size by which a quantity may pass a limit, as for a solved problem."""
_PROBES = 25
_MOST_NOTES = 8


def breaches(
    model: Model, path: Curves, limited: Curves, terminals: Array, terms: Array
) -> Certificate | None:
    """A failed residual and a note for each broken constraint, or None if all hold.

    `path` has the states and running totals, and `limited` the expressions of the path constraints.
    `terms` holds the least size of each of those.
    """
    nx = len(model.states)
    totals = [np.diff(path(edges)[:, nx + 1 + j]) for j, edges in enumerate(model.integrals.edges)]
    gross = np.abs(path.values).max(axis=(0, 1))
    sizes = np.repeat(gross[nx + 1 :], [len(total) for total in totals])
    found = list(_broken(model.integrals, np.concatenate([np.empty(0), *totals])[None], sizes))
    found += _broken(model.terminals, terminals[None], _terminal_sizes(model, gross[:nx]))

    if model.discrete:
        times, values = limited.edges[:-1], limited.values[:, 0].copy()
        values[-1] = np.where(model.graph.mixed, values[-2], values[-1])  # no control acts at the end
    else:
        probes = np.linspace(0, 1, _PROBES)
        times = (limited.edges[:-1, None] + np.diff(limited.edges)[:, None] * probes).ravel()
        values = lagrange(lobatto(limited.values.shape[1]), probes) @ limited.values
        values = values.reshape(len(times), len(model.paths))
    found += _broken(model.paths, values, np.maximum(np.abs(np.nan_to_num(values)).max(axis=0), terms), times)
    if not found:
        return None
    residuals, notes = zip(*found, strict=True)
    rest = [f"{len(notes) - _MOST_NOTES:,} more constraints are broken."] * (len(notes) > _MOST_NOTES)
    return Certificate(residuals, (*notes[:_MOST_NOTES], *rest))


def _terminal_sizes(model: Model, states: Array) -> Array:
    """How far each terminal expression moves with the states, since its own value may be near zero."""
    base = terminal_values(model, states)["terminals"]
    moved = terminal_values(model, states * (1 + 1e-6 * np.eye(len(states))))["terminals"]
    return 1e6 * np.nan_to_num(np.abs(moved - base), posinf=0).sum(axis=0)


def _broken(
    bounds: Bounds, values: Array, sizes: Array, times: Array | None = None
) -> Iterator[tuple[Residual, str]]:
    for j, name in enumerate(bounds.names):
        lower, upper, column = bounds.lower[j], bounds.upper[j], values[:, j]
        excess = np.where(np.isnan(column), np.inf, np.maximum(lower - column, column - upper))
        worst = int(excess.argmax())
        if excess[worst] <= ALLOWED * sizes[j]:
            continue
        limit, side = (lower, "at least") if column[worst] < lower else (upper, "at most")
        when = "" if times is None else f" at t = {times[worst]:.6g}"
        note = (
            f"Constraint {name!r} is broken: it is {column[worst]:.7g}{when}, "
            f"and should be {'exactly' if lower == upper else side} {limit:.7g}."
        )
        yield Residual(name, float(excess[worst] / (sizes[j] or 1)), ALLOWED * bool(sizes[j])), note
