"""What an infinite horizon earns after the last time of a solution."""

from __future__ import annotations

import math

import numpy as np

from ocfish.conditions.sample import Sample
from ocfish.numerics.horizon import geometric_tail, last_quarters, perpetuity

_REST_FROM = 0.9
"""Motion after this share of the time counts as error. One instant could be a turning point of a cycle."""
_ROUNDING = 1e-11
"""A quarter that earns less than this share of the whole is too near rounding to give a ratio."""
_DIGITS = 9
"""Periods that agree to so many decimals are the same."""
_STOCK_SHARE = 0.1
"""The tail is uncertain by at least this share of the stocks' value. More would lengthen the horizon."""


def tail(sample: Sample, cells: int | None = None) -> tuple[float, float]:
    """The present value after the first `cells` cells (by default all), and how uncertain it is.

    Of two estimates, the surer: the path has come to rest or repeats with its quotas, or the discount has
    made the rest small.
    """
    count = len(sample.width) if cells is None else cells
    options = [_faded(sample, count)]
    if sample.model.graph.autonomous:
        options.append((_repeating if len(sample.model.integrals) else _at_rest)(sample, count))
    return min(options, key=lambda option: np.nan_to_num(option[1], nan=np.inf))


def _at_rest(sample: Sample, count: int) -> tuple[float, float]:
    """discount * value = H for a model that does not depend on time. Any motion left counts as error."""
    model, nx, end = sample.model, len(sample.model.states), sample.edges[count]
    first = min(int(np.searchsorted(sample.edges, _REST_FROM * end - model.lags.max(initial=0))), count - 1)
    at = {name: a[first:count] for name, a in sample.at.items()}
    motion = at["dynamics"] - (at["x"] if model.discrete else 0)
    priced_motion = at["costate"] * motion
    costates = sample.duals.curves.values[sample.piece[first:count], :, :nx]
    change = np.ptp(costates, axis=(0, 1)) @ sample.scales.states
    annuity = perpetuity(model.discount, model.discrete)
    uncertainty = annuity * np.abs(priced_motion).sum(axis=2).max() + change**2 / sample.scales.value
    flow = at["running"][-1, -1, 0] + priced_motion[-1, -1].sum()
    factor = np.exp(-model.discount * end)
    return float(factor * annuity * flow), float(factor * uncertainty)


def _repeating(sample: Sample, count: int) -> tuple[float, float]:
    """For quotas with one period P, of which the last earns W and changes the states by dx.

    At the end of a period the value V of a path that repeats solves V = W + costate . dx + exp(-discount P)
    V. Any change from one period to the next counts as error.
    """
    model, end = sample.model, sample.edges[count]
    periods = {
        round(float(ends[-2] - ends[-3]), _DIGITS) if len(ends) > 3 else 0 for ends in model.integrals.edges
    }
    period = periods.pop()
    holds = model.holds[(model.holds > 0) & (model.holds < model.horizon)]
    repeats = max(2, math.ceil(((1 - _REST_FROM) * end + model.lags.max(initial=0)) / (period or end)))
    if periods or not 0 < repeats * period < end or np.round(period / holds % 1, _DIGITS).any():
        return 0.0, np.inf
    starts = end - period * np.arange(repeats, -1, -1)
    cells = np.abs(sample.edges[:, None] - starts).argmin(axis=0)
    earned = np.cumsum(np.append(0, (sample.present * sample.at["running"][:, :, 0]).sum(axis=1)))
    payoffs = np.diff(earned[cells]) * np.exp(model.discount * starts[:-1])
    nx, times = len(model.states), sample.edges[cells]
    moves = np.diff(sample.solution.curves(times)[:, :nx], axis=0)
    costates = sample.duals.curves(times)[:, :nx]
    change = np.ptp(costates, axis=0) @ sample.scales.states
    annuity = perpetuity(model.discount * period, discrete=True)
    drift = np.abs(costates[:-1] * moves).sum(axis=1).max() + np.ptp(payoffs)
    value = annuity * (payoffs[-1] + costates[-2] @ moves[-1])
    factor = np.exp(-model.discount * end)
    return float(factor * value), float(factor * (annuity * drift + change**2 / sample.scales.value))


def _faded(sample: Sample, count: int) -> tuple[float, float]:
    """Continue the last two quarters of the payoff as a geometric series, all of it uncertain."""
    flow = (sample.present * sample.at["running"][:, :, 0]).sum(axis=1)[:count]
    edges = sample.edges[: count + 1]
    net, gross = last_quarters(edges, flow), last_quarters(edges, np.abs(flow))
    factor = float(np.exp(-sample.model.discount * edges[-1] / 4))
    seen = gross[0] > _ROUNDING * np.abs(flow).sum()
    ratio = max(gross[1] / gross[0], factor) if seen else factor
    if ratio >= 1:
        return 0.0, np.inf
    # Nothing earned so far says nothing of later, but the states are worth about costate times state.
    stock = np.abs(sample.at["costate"][count - 1, -1] * sample.at["x"][count - 1, -1]).sum() * factor**4
    uncertainty = max(geometric_tail(gross[1], ratio), _STOCK_SHARE * stock)
    return float(geometric_tail(net[1], ratio)), float(uncertainty)
