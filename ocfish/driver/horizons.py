"""Solve over an infinite horizon, or over one so long that the discount hides its far part."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocfish.conditions.sample import FADED
from ocfish.driver.feasibility import Run
from ocfish.errors import Infeasible, LimitReached, NotConverged, OcfishError
from ocfish.limits import MAX_STEPS
from ocfish.model import Model
from ocfish.numerics.horizon import longer_horizons
from ocfish.reductions.horizon import MARGIN, TOL_SHARE, Truncation, check_infinite, period_starts
from ocfish.reductions.restart import Restart
from ocfish.results.records import Condition
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start

_FIRST = 10.0
"""In units of 1/discount: the first finite horizon, within which most paths come to rest."""
_LONGEST = 60.0
"""In the same units. After a horizon this long no other is tried, since the discount factor is then far
below rounding."""
_SPARE = 2
"""In the same units: added to the horizon at which the discount factor is tol, so that one solve is
enough."""
_ENDING = 5
"""What the ending of a finite horizon is worth at most, as a multiple of the discounted objective after
it."""
_WINDOW = 9.0
"""In units of 1/discount: where the far part starts. It is well before the policy has `FADED`."""
_MOST_WINDOWS = 30
"""Each window is a solve of all that remains, so the work grows as the square of their number."""
_EARLIEST_CUT = 1
"""In units of 1/discount. An earlier cut gains too little."""
_LATEST_CUT = _WINDOW + 2
"""In the same units. At a later cut the policy has faded too far."""


def solve_over_horizon(run: Run, model: Model, tol: float, start: Start | None) -> Solution:
    """`run` solves a problem with a finite horizon."""
    return (_infinite if model.horizon == math.inf else _in_windows)(run, model, tol, start)


def _infinite(run: Run, model: Model, tol: float, start: Start | None) -> Solution:
    """Lengthen a finite horizon until what follows it is known to within the tolerance."""
    check_infinite(model)
    # A path that comes to rest can be cut early. Any other must go on until the discount has faded it.
    fading = math.log(1 / tol) + _SPARE + MARGIN
    first = max(min(_FIRST, fading), fading / 2) if model.graph.autonomous else fading
    best = earlier = None
    for length in longer_horizons(model.discount, model.discrete, math.exp(-first)):
        if model.discrete and length >= MAX_STEPS:
            raise LimitReached(
                f"With a discount of {model.discount:g}, the infinite horizon needs more than the size limit "
                f"of {MAX_STEPS:,} steps. Use a finite horizon.",
                best,
            )
        best, span = _truncated(run, Truncation.of(model, length), tol, start), model.discount * length
        assert best.certificate is not None
        uncertainty, faded = (
            best.certificate[Condition.TRUNCATION].value,
            length >= math.floor(fading / model.discount),
        )
        if best.certificate.passed and best.error_estimate <= tol:
            # Each basin gains differently from the ending, which could then decide a near tie the wrong way.
            close = _ENDING * math.exp(-span)
            if faded or not (best.rivals and math.isclose(best.rivals[0], best.objective, rel_tol=close)):
                return _better(best, earlier)
            earlier = best
        if span >= _LONGEST or (faded and math.isinf(uncertainty)):
            break
    assert best is not None and best.certificate is not None
    if uncertainty <= (1 - TOL_SHARE) * tol:
        failed = ", ".join(residual.name for residual in best.certificate.failures) or "its error estimate"
        raise NotConverged(f"Cut from the longest horizon that is tried, the answer fails on {failed}.", best)
    raise NotConverged(
        "The payoff does not fade as the horizon grows, so the objective may be unbounded: it grows about as "
        f"fast as the discount rate {model.discount:g}, or faster. Use a finite horizon.",
        best,
    )


def _better(latest: Solution, earlier: Solution | None) -> Solution:
    """Both are certified on the infinite horizon. The longer search may have lost the earlier one's basin."""
    if earlier is None:
        return latest
    lead = latest.problem.sense * (earlier.objective - latest.objective)
    if lead <= latest.tol * abs(latest.objective):
        return latest
    optimality = "local" if earlier.optimality == "global" else earlier.optimality
    evidence = "the better of two basins that nearly tie"
    return replace(earlier, optimality=optimality, evidence=evidence, rivals=(latest.objective,))


def _truncated(run: Run, plain: Truncation, tol: float, start: Start | None) -> Solution:
    start = start and replace(start, model=plain.model)
    if reserved := plain.with_reserve():
        with suppress(Infeasible):  # the stock runs down whatever is done
            return reserved.back(run(reserved.model, TOL_SHARE * tol, start))
    return plain.back(run(plain.model, TOL_SHARE * tol, start))


def _in_windows(run: Run, model: Model, tol: float, start: Start | None) -> Solution:
    """Solve the far part of a long horizon again, as a problem of its own in which it has full weight.

    Rounding hides from any solver what the discount has made negligible, so the objective can be right while
    the late policy is noise. Where the rest cannot stand alone, the certificate notes that it is not checked.
    """
    whole, span = run(model, tol, start), model.discount * model.horizon
    if (
        not FADED < span < _WINDOW * _MOST_WINDOWS
        or len(model.lags)
        or len(model.integrals)
        or model.free_time
    ):
        return whole
    edges = period_starts(model, whole)
    edges = edges[(edges * model.discount > _EARLIEST_CUT) & (edges * model.discount < _LATEST_CUT)]
    if not edges.size:
        return whole
    rest = Restart.of(model, whole, float(edges[np.abs(edges * model.discount - _WINDOW).argmin()]))
    try:
        return rest.back(_in_windows(run, rest.model, tol, None))
    except LimitReached as stop:
        stop.solution = whole
        raise
    except OcfishError:
        return whole
