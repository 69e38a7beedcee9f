"""Brock-Mirman and Reed by QuantEcon's `DiscreteDP`. Run as a module, it prints one line of JSON.

The stock lies on a geometric grid over a range that is picked by hand, and the action is the escapement. For
Reed that is on the same grid, so that no catch is a choice. At each node of a quadrature the next stock is
spread over its two neighbours. The matrix is sparse, in the form of state-action pairs, and policy iteration
solves it.
"""

from __future__ import annotations

import json
import sys
from importlib.metadata import version

import numpy as np
from quantecon.markov import DiscreteDP
from scipy import sparse
from scipy.interpolate import CubicSpline

from benchmarks.timing import memory, timed


def solve(name: str, count: int, at: list[float]) -> list[float]:
    """The values at these stocks, on a grid of so many."""
    if name == "Reed":
        x, e = np.geomspace(0.02, 4, count), np.linspace(-6, 6, 61)
        kept, weights, beta = x, np.exp(-(e**2) / 2), 0.95
        following = np.exp(0.3 * e - 0.045) * (2 * kept / (1 + kept))[:, None]
    else:
        x, (e, weights), beta = np.geomspace(0.1, 2, count), np.polynomial.hermite_e.hermegauss(5), 0.96
        kept = np.geomspace(0.02, 1, count)
        following = np.exp(0.1 * e) * (kept**0.4)[:, None]
    coordinate = np.log if name.endswith("logarithms") else np.asarray
    place = np.interp(coordinate(following), coordinate(x), np.arange(count))
    cell = np.minimum(place.astype(int), count - 2)
    share, rows = place - cell, np.repeat(np.arange(count), len(e))
    moves = sum(
        sparse.csr_matrix(
            ((part * weights / weights.sum()).ravel(), (rows, (cell + i).ravel())), (count, count)
        )
        for i, part in enumerate((1 - share, share))
    )
    states, actions = np.nonzero(kept <= x[:, None] if name == "Reed" else kept < x[:, None])
    catch = x[states] - kept[actions]
    payoff = catch if name == "Reed" else np.log(catch)
    value = DiscreteDP(payoff, moves[actions], beta, states, actions).solve("policy_iteration").v
    return list(CubicSpline(np.log(x), value)(np.log(at)))


if __name__ == "__main__":
    name, count, at = sys.argv[1], int(sys.argv[2]), [float(stock) for stock in sys.argv[3:]]
    solve(name, 20, at)  # Numba compiles here, outside the timing
    found, loaded = [], memory("VmRSS")
    seconds = min(timed(lambda: found.append(solve(name, count, at))) for _ in range(3))
    peak = memory("VmHWM")
    reply = {"values": found[0], "seconds": seconds, "peak": peak, "added": peak - loaded}
    print(json.dumps(reply | {"version": version("quantecon")}))
