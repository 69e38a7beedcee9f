"""A ready-made fishery with age classes, and its maximum sustainable yield."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.fisheries.production import Fishery, units_of
from ocfish.inputs.life_table import life_table
from ocfish.model.expressions import real
from ocfish.model.symbols import each
from ocfish.names import Named


class _Curve(NamedTuple):
    recruits: Callable[[Any, Any, Any], Any]
    """Of the spawning biomass, alpha and beta."""
    at_rest: Callable[[Array, float, float], Array]
    """The spawning biomass that replaces itself, from that per recruit. It is not positive if none does."""


_CURVES = {
    "beverton-holt": _Curve(lambda S, a, b: a * S / (b + S), lambda phi, a, b: a * phi - b),
    "ricker": _Curve(lambda S, a, b: a * S * ca.exp(-b * S), lambda phi, a, b: np.log(a * phi) / b),
    "hockey-stick": _Curve(lambda S, a, b: a * ca.fmin(S, b), lambda phi, a, b: a * b * phi * (a * phi >= 1)),
}
_MORTALITIES = np.geomspace(1e-4, 20, 2001)
"""Where Fmsy is first looked for, at the most selected age. At the last, that age is all but wiped out."""
_ZOOM_POINTS = 201
_ZOOMS = 3
"""Each narrows Fmsy a hundredfold, which also finds one at the edge of a collapse, where no slope is 0."""


class AgeFishery(Fishery):
    """A problem with the numbers at age `N`, the fishing mortality `F`, and the outputs `ssb` and `catch`."""

    _recruitment: str
    _plus_group: bool

    def msy(self) -> tuple[float, float, float]:
        """Fmsy, the spawning biomass at rest under it, and the maximum sustainable yield."""
        grid = _MORTALITIES / Named(self.values)["selectivity"].max()
        for zoom in range(1 + _ZOOMS):
            spawners, catch = self._at_rest(grid)
            best = int(catch.argmax())
            if catch[best] <= 0 or (zoom == 0 and best == len(grid) - 1):
                cause = "the yield rises with F for ever" if catch[best] > 0 else "it dies out even unfished"
                raise ModelError(f"The stock has no maximum sustainable yield: {cause}.")
            found = float(grid[best]), float(spawners[best]), float(catch[best])
            grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], _ZOOM_POINTS)
        return found

    @np.errstate(divide="ignore")
    def _at_rest(self, F: Array) -> tuple[Array, Array]:
        """The spawning biomass and the catch under each constant F, from those per recruit."""
        v = Named(self.values)
        fishing = F[:, None] * v["selectivity"]
        total = fishing + v["mortality"]
        alive = np.exp(total - np.cumsum(total, axis=1))
        if self._plus_group:
            alive[:, -1] /= -np.expm1(-total[:, -1])
        per_recruit = alive @ (v["weight"] * v["maturity"])
        spawners = np.maximum(_CURVES[self._recruitment].at_rest(per_recruit, v["alpha"], v["beta"]), 0)
        caught = (alive * fishing / total * -np.expm1(-total)) @ v["weight"]
        return spawners, spawners / np.where(per_recruit > 0, per_recruit, 1) * caught


def age_structured(
    table: Any,
    recruitment: str = "beverton-holt",
    *,
    alpha: float,
    beta: float,
    price: float | Sequence[float] | None = None,
    cost: float = 0,
    quadratic_cost: float | None = None,
    price_slope: float | None = None,
    steps: float = 30,
    discount: float = 0.05,
    max_mortality: float = 2,
    floor: float | None = None,
    max_change: float | None = None,
    last_catch: float | None = None,
    plus_group: bool = True,
    lag: int = 1,
    origin: float | None = None,
    units: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> AgeFishery:
    """A stock with age classes in yearly steps, caught by Baranov's equation.

    The payoff is price . catch at age - price_slope catch^2 - cost F - quadratic_cost F^2 / 2.

    Parameters
    ----------
    table
        A file, a dict or a data frame with a row for each age, youngest first. Its columns are `numbers`,
        `weight`, `maturity`, `mortality` and `selectivity`, and perhaps `age` and `price`.
    recruitment, alpha, beta
        Recruits from the spawning biomass S: "beverton-holt" is alpha S / (beta + S), "ricker" is
        alpha S exp(-beta S), and "hockey-stick" is alpha min(S, beta).
    price
        Per unit of weight: one value or one for each age. By default the table's, or else 1.
    cost, quadratic_cost
        Of the fishing mortality F, which the selectivity multiplies.
    price_slope
        How far every price falls for each unit of catch.
    steps, discount, origin
        As for `Problem`.
    max_mortality
        The upper bound of F.
    floor
        The least spawning biomass, in every year.
    max_change, last_catch
        The catch stays within this share of that of the year before, which for the first is `last_catch`.
    plus_group
        Whether survivors of the oldest age stay in it.
    lag
        The years from spawning to the first age. Before time 0 the spawning biomass is that of the table.
    units
        Labels by name, for "N", "F", "ssb", "catch" and "recruits".
    decimal, encoding, sheet
        The decimal mark, the encoding and the sheet of a file, where it leaves them in doubt.
    """
    curve = str(recruitment).lower().replace("_", "-").replace(" ", "-")
    if curve not in _CURVES:
        raise unknown_name("recruitment", recruitment, _CURVES)
    if (max_change is None) != (last_catch is None):
        raise ModelError(
            "max_change and last_catch go together: the first year's limit needs the catch before."
        )
    if real(lag, "lag") < 1 or lag % 1:
        raise ModelError(f"lag must be a whole number of years, at least 1, not {lag:g}.")
    columns = life_table(table, decimal, encoding, sheet)
    unit = units_of(units, ("N", "F", "ssb", "catch", "recruits"))
    ages = len(columns["numbers"])
    problem = AgeFishery("Age-structured fishery", steps=steps, discount=discount, origin=origin)
    problem._recruitment, problem._plus_group = curve, bool(plus_group)
    amount = problem._amount

    start, weight, maturity, mortality, selectivity = (
        problem.parameter(name, columns[name])
        for name in ("numbers", "weight", "maturity", "mortality", "selectivity")
    )
    prices = problem.parameter(
        "price", each(columns.get("price", 1) if price is None else price, ages, "price")
    )
    N = problem.state("N", initial=start, lower=0, unit=unit["N"])
    F = problem.control(
        "F", lower=0, upper=amount("max_mortality", max_mortality, zero=False), unit=unit["F"]
    )
    total = mortality + selectivity * F
    survivors = N * np.exp(-total)
    caught = weight * selectivity * F / total * (N - survivors)
    ssb = problem.output("ssb", (weight * maturity) @ N, unit["ssb"])
    before = None if last_catch is None else amount("last_catch", last_catch, zero=False)
    catch = problem.output("catch", caught.sum(), unit["catch"], history=before)
    spawners = ssb if lag == 1 else problem.delayed(ssb, lag - 1)
    recruits = _CURVES[curve].recruits(spawners, amount("alpha", alpha, False), amount("beta", beta, False))
    problem.output("recruits", recruits, unit["recruits"])
    problem.dynamics(N=[recruits, survivors[:-2], survivors[-2] + (survivors[-1] if plus_group else 0)])

    payoff = prices @ caught - amount("cost", cost) * F
    if price_slope is not None:
        payoff -= amount("price_slope", price_slope) * catch**2
    if quadratic_cost is not None:
        payoff -= amount("quadratic_cost", quadratic_cost) / 2 * F**2
    problem.maximize(payoff)
    if floor is not None:
        problem.path("floor", ssb, lower=amount("floor", floor))
    if max_change is not None:
        if real(max_change, "max_change") > 1:
            raise ModelError(f"max_change is a share, such as 0.15 for 15%, but is {max_change:g}.")
        share, last = amount("max_change", max_change, zero=False), problem.delayed(catch, 1)
        problem.path("change", catch, lower=(1 - share) * last, upper=(1 + share) * last)
    return problem
