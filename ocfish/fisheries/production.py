"""The standard surplus-production fisheries, each in one call."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import casadi as ca
import numpy as np

from ocfish.errors import ModelError, unknown_name
from ocfish.model import Problem
from ocfish.model.expressions import real
from ocfish.model.symbols import as_symbols
from ocfish.names import place


class Fishery(Problem):
    """A problem with the stock `x`, the effort `E` and the output `catch`."""

    def symbol(self, name: str) -> ca.SX:
        """The state, control, output or parameter of this name, to write further constraints with.

        Parameters
        ----------
        name
            Such as `"x"`, `"E"`, `"catch"` or `"K"`.
        """
        spec = self._spec
        known = {v.name: v.symbol for v in (*spec.states, *spec.controls)}
        known |= {o.name: o.expr for o in spec.outputs} | dict(spec.parameters)
        found, symbols = place(name, list(known), "symbol"), list(known.values())
        return as_symbols([symbols[i] for i in found] if np.ndim(found) else symbols[found])

    def _amount(self, name: str, value: Any, zero: bool = True) -> ca.SX:
        """A parameter that cannot be negative."""
        if real(value, name) < 0 or (value == 0 and not zero):
            raise ModelError(f"{name} must {'not be negative' if zero else 'be positive'}, but is {value:g}.")
        return self.parameter(name, value)


def units_of(given: Mapping[str, str] | None, names: Sequence[str]) -> dict[str, str]:
    """The unit of each of these names, empty if none is given."""
    if not isinstance(given, Mapping | None):
        raise ModelError(f"units must be a dict by name, such as {{'catch': 't'}}, not {given!r}.")
    for name in given or ():
        if name not in names:
            raise unknown_name("name in units:", name, names)
    return {**dict.fromkeys(names, ""), **(given or {})}


@dataclass(frozen=True)
class _Options:
    horizon: float | tuple[float, float] = 20
    discount: float = 0.05
    initial: float | None = None
    max_effort: float | None = None
    hold: float | None = None
    floor: float | None = None
    quota: float | Sequence[float] | None = None
    per: float = 1
    quadratic_cost: float | None = None
    origin: float | None = None
    units: Mapping[str, str] | None = None


def schaefer(r: float, K: float, q: float, price: float, cost: float, **options: Any) -> Fishery:
    """x' = r x (1 - x/K) - q E x, with the payoff price q E x - cost E - quadratic_cost E^2 / 2.

    Parameters
    ----------
    r, K, q
        The intrinsic growth rate, the carrying capacity and the catchability. All positive.
    price, cost
        Per unit of catch, and per unit of effort.
    **options
        With their defaults: `horizon` (20), `discount` (0.05), `initial` stock (K), `max_effort` (4 Emsy),
        `hold` for the effort, `floor` for the stock, `quota` for the catch in each period of length `per`
        (1), and `quadratic_cost`. A list gives each period its own quota. `origin` is the date of time 0,
        and `units` holds labels for "x", "E" and "catch".
    """
    return _fishery("Schaefer", lambda _, share: 1 - share, 1, r, K, q, price, cost, options)


def fox(r: float, K: float, q: float, price: float, cost: float, **options: Any) -> Fishery:
    """x' = r x log(K/x) - q E x, with the payoff of `schaefer`.

    Parameters
    ----------
    r, K, q, price, cost, **options
        As for `schaefer`.
    """
    return _fishery("Fox", lambda _, share: -ca.log(share), 0, r, K, q, price, cost, options)


def pella_tomlinson(
    r: float, K: float, q: float, price: float, cost: float, shape: float = 1, **options: Any
) -> Fishery:
    """x' = r / shape x (1 - (x/K)^shape) - q E x, with the payoff of `schaefer`.

    Parameters
    ----------
    r, K, q, price, cost, **options
        As for `schaefer`.
    shape
        Above -1, and not 0. 1 gives Schaefer's model, and the limit at 0 is Fox's. Bmsy = K (1 +
        shape)^(-1/shape).
    """
    if real(shape, "shape") <= -1 or shape == 0:
        raise ModelError(f"shape must be above -1 and not 0, but is {shape:g}. For 0, use ocfish.fox.")

    def growth(problem: Problem, share: ca.SX) -> ca.SX:
        power = problem.parameter("shape", shape)
        return (1 - share**power) / power

    return _fishery("Pella-Tomlinson", growth, shape, r, K, q, price, cost, options)


def _fishery(
    name: str,
    growth: Callable[[Problem, ca.SX], ca.SX],
    shape: float,
    r: float,
    K: float,
    q: float,
    price: float,
    cost: float,
    options: dict[str, Any],
) -> Fishery:
    """`growth` gives the growth per head, in units of r, from x/K. Emsy is r / (q (1 + shape))."""
    known = [f.name for f in fields(_Options)]
    for option in options:
        if option not in known:
            raise unknown_name("option", option, known)
    given = _Options(**options)
    problem = Fishery(name, horizon=given.horizon, discount=given.discount, origin=given.origin)
    parameter, unit = problem._amount, units_of(given.units, ("x", "E", "catch"))
    rate, capacity, catchability = (parameter(n, v, zero=False) for n, v in (("r", r), ("K", K), ("q", q)))
    revenue, expense = parameter("price", price), parameter("cost", cost)
    start = capacity if given.initial is None else parameter("initial", given.initial, zero=False)
    # A payoff that is linear in effort needs a limit on it, or the optimum is an impulse.
    usual = 4 * r / (q * (1 + shape))
    most = parameter("max_effort", usual if given.max_effort is None else given.max_effort, zero=False)
    x = problem.state("x", initial=start, lower=0, unit=unit["x"])
    E = problem.control("E", lower=0, upper=most, hold=given.hold, unit=unit["E"])
    catch = problem.output("catch", catchability * E * x, unit["catch"])
    problem.dynamics(x=rate * x * growth(problem, x / capacity) - catch)
    crowding = 0 if given.quadratic_cost is None else parameter("quadratic_cost", given.quadratic_cost)
    problem.maximize(revenue * catch - expense * E - crowding / 2 * E**2)
    if given.floor is not None:
        problem.path("floor", x, lower=parameter("floor", given.floor))
    if given.quota is not None:
        quota: Any = given.quota
        problem.integral(
            "quota", catch, upper=quota if np.ndim(quota) else parameter("quota", quota), per=given.per
        )
    return problem
