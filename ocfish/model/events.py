"""Find short events: the places where an expression of time alone varies far faster than elsewhere.

A method sees the model only at its own points, so it can step over a die-off that lasts a week and find no
error. Here each expression is approximated by piecewise Chebyshev interpolation, with bisection until the
pieces fit a dense sample. The ends of the unusually short pieces are the events.
"""

from __future__ import annotations

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev

from ocfish.arrays import Array
from ocfish.model.breaks import SAMPLES, Timed
from ocfish.model.expressions import nodes, operations, used
from ocfish.model.graph import Graph

_DEGREE = 9
"""The certificate's five Gauss points integrate this degree exactly, so they miss nothing in a piece."""
_FIT = 1e-4
"""The error of a piece, relative to the expression's range. The methods refine from there."""
_ROUNDING = 1e-12
"""Variation below this share of an expression's size is rounding error."""
_SHORTEST = 2.0**-20
"""The share of the horizon at which bisection stops, as it must at a pole or an infinite slope."""
_MOST_PIECES = SAMPLES // 2
"""An expression that needs more is fast everywhere, which every grid notices."""
_UNUSUAL = 1 / 3
"""A short piece is under this share of the usual one. Those of a plain season differ by a factor of two."""
_BRIEF = 1 / 40
"""It is also under this share of the horizon. The points of any first grid fall into longer ones."""
_OFFSET = (3 - 5**0.5) / 2
"""The place of a sample in its cell. It is irrational, so that no sample lies on a break."""

_NODES = chebyshev.chebpts1(_DEGREE + 1)
_BETWEEN = chebyshev.chebpts2(_DEGREE + 2) * (1 - 1e-6)
"""Where the interpolant errs most. The outer two stay inside the piece, as its ends may be jumps."""
_TO_POWERS = np.linalg.inv(np.vander(_NODES)).T
_TO_BETWEEN = _TO_POWERS @ np.vander(_BETWEEN, _DEGREE + 1).T


def has_terms(graph: Graph) -> bool:
    """Whether there is anything to sample."""
    return bool(graph.cached(_terms))


def short_events(graph: Graph, p: Array, edges: Array) -> Array:
    """Times that resolve each short event. `edges` are 0, the times of known jumps and kinks, and the end."""
    found = [term.remembered(_search, p, edges) for term in graph.cached(_terms)]
    return np.unique(np.concatenate([np.empty(0), *found]))


def _terms(graph: Graph) -> list[Timed]:
    """The largest subexpressions without a state or control, other than those that are affine in time."""
    if graph.autonomous:
        return []
    time = graph.t.element_hash()
    rest, symbols, parts = ca.extract_parametric(graph.instant, ca.vertcat(graph.t, graph.k, graph.p))
    timed = {s.element_hash(): part for s, part in zip(symbols, parts, strict=True) if time in used(part)}
    found = list(timed.values())
    if timed and ca.OP_DIV in operations(rest):
        # x / (1 + exp(-50 * (t - 3))) changes at t = 3, where its denominator does nothing remarkable.
        divisors = {node.dep(1).element_hash() for node in nodes(rest) if node.op() == ca.OP_DIV}
        found = [1 / part if key in divisors else part for key, part in timed.items()]
    if not found:
        return []
    cores = {core.element_hash(): core for core in (_core(e, time) for e in ca.cse(found))}
    return [Timed(graph, core) for core in cores.values() if not _affine(core, graph.t)]


def _core(expr: ca.SX, time: int) -> ca.SX:
    """Without constant factors and offsets, so that one event that acts on many states is sampled once."""
    while expr.op() in (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV, ca.OP_NEG):
        varying = [i for i in range(expr.n_dep()) if time in used(expr.dep(i))]
        if len(varying) != 1 or (expr.op() == ca.OP_DIV and varying != [0]):
            break
        expr = expr.dep(varying[0])
    return expr


def _affine(expr: ca.SX, t: ca.SX) -> bool:
    """Between its breaks, that is: a switch from one constant to another counts."""
    return t.element_hash() not in used(ca.jacobian(expr, t))


@np.errstate(all="ignore")
def _search(term: Timed, p: Array, edges: Array) -> Array:
    """The ends of the short pieces, and one more piece on each side for the tails of the event."""
    pieces = _pieces(term, p, edges)
    widths = np.diff(pieces)
    ordered = np.sort(widths)
    usual = ordered[np.searchsorted(np.cumsum(ordered), edges[-1] / 2)]  # the median over time
    given = np.isin(pieces, edges)
    short = (widths < min(_UNUSUAL * usual, _BRIEF * edges[-1])) & ~(given[:-1] & given[1:])
    low, high, width = pieces[:-1][short], pieces[1:][short], widths[short]
    # A tail below the tolerance of the fit would be lost at the end of a far longer neighbour.
    lost = np.pad(np.where(short, 0, widths), 1)
    before, after = _UNUSUAL * lost[:-2][short] > width, _UNUSUAL * lost[2:][short] > width
    return np.setdiff1d(np.concatenate([low, high, (low - width)[before], (high + width)[after]]), edges)


def _pieces(term: Timed, p: Array, edges: Array) -> Array:
    """Bisect until a polynomial fits on each piece. Where the expression is NaN, anything fits."""
    end = edges[-1]
    times = (np.arange(SAMPLES) + _OFFSET) * (end / SAMPLES)
    samples = term(times, p)[:, 0]
    allowed = _allowed(samples)
    low, high, cuts, count = edges[:-1], edges[1:], [edges], len(edges)
    while low.size and count < _MOST_PIECES:
        middle, half = (low + high) / 2, (high - low) / 2
        points = middle[:, None] + half[:, None] * np.append(_NODES, _BETWEEN)
        values = term(points.ravel(), p).reshape(points.shape)
        allowed = max(allowed, _allowed(values))  # the samples may have met only the foot of a peak
        at_nodes, at_between = np.split(values, [len(_NODES)], axis=1)
        split = _misses(at_nodes @ _TO_BETWEEN, at_between, allowed).sum(axis=1) > 0

        # Only the pieces that pass this cheap test are held against the samples.
        first = np.searchsorted(times, low)
        counts = np.where(split, 0, np.searchsorted(times, high) - first)
        piece = np.repeat(np.arange(len(low)), counts)
        index = np.arange(len(piece)) + (first - np.cumsum(counts) + counts)[piece]
        place, fitted = (times[index] - middle[piece]) / half[piece], np.zeros(len(piece))
        for coefficient in (at_nodes @ _TO_POWERS).T:
            fitted = fitted * place + np.repeat(coefficient, counts)
        split[piece[_misses(fitted, samples[index], allowed)]] = True

        split &= half >= _SHORTEST * end
        low, high = np.append(low[split], middle[split]), np.append(middle[split], high[split])
        cuts.append(middle[split])
        count += len(cuts[-1])
    return np.sort(np.concatenate(cuts))


def _allowed(values: Array) -> float:
    finite = values[np.isfinite(values)]
    return float(max(_FIT * np.ptp(finite), _ROUNDING * np.abs(finite).max())) if finite.size else 0.0


def _misses(fitted: Array, values: Array, allowed: float) -> Array:
    error = np.abs(fitted - values)
    return np.isfinite(error) & (error > allowed)
