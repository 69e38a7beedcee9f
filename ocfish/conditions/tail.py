"""What an infinite horizon earns after the last time of a solution."""

from __future__ import annotations

import numpy as np

from ocfish.conditions.sample import Sample
from ocfish.model.frozen import Model

_REST_FROM = 0.9
"""Motion after this share of the time counts as error. One instant could be a turning point of a cycle."""
_ROUNDING = 1e-11
"""A quarter that earns less than this share of the whole is too near rounding to give a ratio."""
_STOCK_SHARE = 0.1
"""The tail is uncertain by at least this share of the stocks' value. More would lengthen the horizon."""


def tail(sample: Sample, cells: int | None = None) -> tuple[float, float]:
    """The present value after the first `cells` cells (by default all), and how uncertain it is.

    Of two estimates, the surer: the path has come to rest, or the discount has made the rest small.
    """
    count = len(sample.width) if cells is None else cells
    options = [_faded(sample, count)]
    if sample.model.graph.autonomous:
        options.append(_at_rest(sample, count))
    return min(options, key=lambda option: np.nan_to_num(option[1], nan=np.inf))


def perpetuity(model: Model) -> float:
    """The present value of 1 for ever."""
    return -1 / np.expm1(-model.discount) if model.discrete else 1 / model.discount


def _at_rest(sample: Sample, count: int) -> tuple[float, float]:
    """discount * value = H for a model that does not depend on time. Any motion left counts as error."""
    model, nx, end = sample.model, len(sample.model.states), sample.edges[count]
    first = min(int(np.searchsorted(sample.edges, _REST_FROM * end - model.lags.max(initial=0))), count - 1)
    at = {name: a[first:count] for name, a in sample.at.items()}
    motion = at["dynamics"] - (at["x"] if model.discrete else 0)
    priced_motion = at["costate"] * motion
    costates = sample.duals.curves.values[sample.piece[first:count], :, :nx]
    change = np.ptp(costates, axis=(0, 1)) @ sample.scales.states
    annuity = perpetuity(model)
    uncertainty = annuity * np.abs(priced_motion).sum(axis=2).max() + change**2 / sample.scales.value
    flow = at["running"][-1, -1, 0] + priced_motion[-1, -1].sum()
    factor = np.exp(-model.discount * end)
    return float(factor * annuity * flow), float(factor * uncertainty)


def _faded(sample: Sample, count: int) -> tuple[float, float]:
    """Continue the last two quarters of the payoff as a geometric series, all of it uncertain."""
    flow, edges = (
        (sample.present * sample.at["running"][:, :, 0]).sum(axis=1)[:count],
        sample.edges[: count + 1],
    )
    marks = edges[-1] * np.array([0.5, 0.75, 1])
    net, gross = (np.diff(np.interp(marks, edges, np.append(0, np.cumsum(f)))) for f in (flow, np.abs(flow)))
    factor = float(np.exp(-sample.model.discount * edges[-1] / 4))
    seen = gross[0] > _ROUNDING * np.abs(flow).sum()
    ratio = max(gross[1] / gross[0], factor) if seen else factor
    if ratio >= 1:
        return 0.0, np.inf
    # Nothing earned so far says nothing of later, but the states are worth about costate times state.
    stock = np.abs(sample.at["costate"][count - 1, -1] * sample.at["x"][count - 1, -1]).sum() * factor**4
    return float(net[1] * ratio / (1 - ratio)), float(
        max(gross[1] * ratio / (1 - ratio), _STOCK_SHARE * stock)
    )
