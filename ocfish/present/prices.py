"""Which shadow prices to show, and which of them are only the solver's noise."""

from __future__ import annotations

import math
import re

import numpy as np

from ocfish.results.records import Quantity
from ocfish.results.solution import Solution
from ocfish.roles import Role

_NUMBER = re.compile(r"\d+\.?\d*(?:e[-+]\d+)?")


def constraints(solution: Solution) -> dict[str, Quantity]:
    about = solution.problem
    return {q.name: q for q in (*about.integrals, *about.terminals, *about.paths)}


def shadow_prices(solution: Solution) -> dict[str, float]:
    """By constraint. The bounds of a state are left out unless they bind."""
    duals = solution.duals
    if duals is None:
        return {}
    prices = np.concatenate([duals.integrals, duals.terminals, duals.paths]).tolist()
    found, sizes = dict(zip(constraints(solution), prices, strict=True)), _sizes(solution)
    for q in solution.problem.paths:
        if q.role is Role.BOUNDS and _negligible(solution, found[q.name], sizes[q.owner]):
            del found[q.name]
    return found


def shown_prices(solution: Solution) -> dict[str, float]:
    """The same, with 0 for a price that the objective's tolerance cannot tell from 0.

    An interior-point method leaves such a price on every constraint that does not bind.
    """
    prices, limited = shadow_prices(solution), constraints(solution)
    scales = _scales(solution, {limited[name].formula for name in prices})
    for name, price in prices.items():
        limit = _largest_limit(limited[name])
        # Against a limit of zero, the size of the expression is a guess, so leave a wide margin.
        if _negligible(solution, price, max(limit, scales[limited[name].formula]) * (1 if limit else 1e3)):
            prices[name] = 0.0
    return prices


def binding_first(prices: dict[str, float]) -> list[str]:
    """The names in the order for a short list, where a run of zeros must not hide the rest."""
    return sorted(prices, key=lambda name: prices[name] == 0)


def _scales(solution: Solution, formulas: set[str]) -> dict[str, float]:
    """The largest number in each formula. A tiny limit, such as a closure, can have a real price."""
    about, sizes = solution.problem, _sizes(solution)
    named = {q.name: max(sizes[q.name], _largest_limit(q)) for q in (*about.states, *about.controls)}
    named |= {name: abs(value) for name, value in about.parameters}
    return {
        text: max([1.0, *map(float, _NUMBER.findall(text)), *(v for n, v in named.items() if n in text)])
        for text in formulas
    }


def _largest_limit(q: Quantity) -> float:
    return max((abs(side) for side in (q.lower, q.upper) if math.isfinite(side)), default=0.0)


def _sizes(solution: Solution) -> dict[str, float]:
    return dict(zip(solution.names, np.abs(solution.curves.values).max(axis=(0, 1)).tolist(), strict=False))


def _negligible(solution: Solution, price: float, size: float) -> bool:
    """Moving the limit by `size` would change the objective by less than its tolerance."""
    return abs(price) * size <= solution.tol * abs(solution.objective)
