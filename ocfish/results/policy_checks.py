"""Refuse a loaded policy whose parts do not fit together."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from ocfish.results.codec import require
from ocfish.results.panels import Table
from ocfish.results.policy import KINDS, Policy

_MOST_STATES, _HIGHEST_DEGREE = 3, 12


def check_policy(policy: Policy) -> None:
    about, count = policy.problem, len(policy.problem.states)
    require(1 <= count <= _MOST_STATES and bool(about.controls), "the problem has no place for a policy")
    for name in ("initial", "lower", "upper", "usual"):
        own = getattr(policy, name)
        require(len(own) == count and bool(np.isfinite(own).all()), f"policy.{name} does not fit the states")
    within = all(a <= x <= b for a, x, b in zip(policy.lower, policy.initial, policy.upper, strict=True))
    require(within, "the initial states are outside the solved range")
    require("controls" in policy.errors, "policy.error_parts lacks the error of the controls")
    times = [snapshot.t for snapshot in policy.snapshots]
    require(times[:1] == [0] and all(a < b for a, b in pairwise(times)), "the times must increase from 0")
    last = 0 if about.longest == math.inf else about.longest - about.discrete
    whole = times[-1] == last and (not about.discrete or len(times) == last + 1)
    require(whole, "the times do not fit the horizon")
    for k, snapshot in enumerate(policy.snapshots):
        where = f"policy.snapshots[{k}]"
        _check_table(policy, snapshot.value, 1, f"{where}.value")
        _check_table(policy, snapshot.controls, len(about.controls), f"{where}.controls")
        require(bool(snapshot.bands) == (count == 1), f"{where}.bands does not fit the states")
        for band in snapshot.bands:
            known = len(band.kinds) == len(about.controls) and set(band.kinds) <= set(KINDS)
            inside = policy.lower[0] <= band.start <= band.end <= policy.upper[0]
            require(known and inside, f"{where}.bands has an impossible band")


def _check_table(policy: Policy, table: Table, columns: int, where: str) -> None:
    require(len(table.axes) == len(policy.lower), f"{where} has not one axis for each state")
    for axis, lower, upper in zip(table.axes, policy.lower, policy.upper, strict=True):
        edges = axis.edges
        rising = (
            edges.ndim == 1 and len(edges) > 1 and np.isfinite(edges).all() and (np.diff(edges) > 0).all()
        )
        require(bool(rising), f"the edges of {where} must increase")
        require(bool(edges[0] <= lower and upper <= edges[-1]), f"{where} does not span the solved range")
        require(
            axis.shift is None or 0 < edges[0] + axis.shift < math.inf, f"{where} has an impossible shift"
        )
        require(1 <= axis.degree <= _HIGHEST_DEGREE, f"{where} has the degree {axis.degree}")
        require(all(0 <= j < len(edges) - 1 for j in axis.straight), f"{where} names a panel that it lacks")
    fits = table.values.shape == (math.prod(table.shape), columns) and np.isfinite(table.values).all()
    require(bool(fits), f"{where}.values does not have a finite number for each node")
