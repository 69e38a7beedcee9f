"""An infinite horizon: solve a long finite one, cut off its ending, and value what comes after."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocfish.conditions.assemble import path_prices
from ocfish.conditions.measure import measure
from ocfish.conditions.sample import Sample
from ocfish.conditions.second_order import SecondOrderNote
from ocfish.conditions.tail import tail
from ocfish.driver.feasibility import Run
from ocfish.driver.long_horizon import aligned_edges
from ocfish.errors import Infeasible, LimitReached, ModelError, NotConverged
from ocfish.limits import MAX_STEPS
from ocfish.model import Graph, Model
from ocfish.model.expressions import Number
from ocfish.model.spec import Range, Requirement
from ocfish.results.curves import Curves
from ocfish.results.describe import describe
from ocfish.results.records import Certificate, Condition
from ocfish.results.solution import Solution
from ocfish.starts.constant import control_levels
from ocfish.starts.guess import Start
from ocfish.starts.stepping import evaluate

_FIRST, _MARGIN, _LONGEST = 10.0, 3.0, 60.0
"""In units of 1/discount: the first horizon, the part kept for the ending, and the longest horizon."""
_SPARE = 2
"""In units of 1/discount: added to each predicted horizon, so that one more solve is seldom needed."""
_MOST_EXCESS = 1e8
"""The cap on the uncertainty over tol in that prediction, since it may be infinite."""
_LENGTHEN = 1.1
"""A further margin, for a payoff that grows and so fades more slowly than the discount."""
_BELOW_ZERO = 1e-3
"""The model is probed this share of each initial state below 0, to see whether it is singular there."""
_RESERVE_PARTS = 100
"""One part in so many of such a stock is kept: clear of the singularity, and too little to matter earlier."""
_EARLIEST_CUT, _CUTS = 0.5, 4
"""So many cuts are tried, back to this share of the latest, in case the ending reaches further back."""
_LEAST_MOTION = 1e-7
"""A path with less relative motion than this is at rest, however tight the tolerance."""
_ENDING = 5
"""What the ending of a finite horizon is worth at most, as a multiple of the discounted objective after
it."""


def solve_infinite(model: Model, tol: float, start: Start | None, run: Run) -> Solution:
    _check(model)
    # A path that comes to rest can be cut early. Any other must go on until the discount has faded it.
    fading = math.log(1 / tol) + _SPARE + _MARGIN
    span, best = min(_FIRST, fading) if model.graph.autonomous else fading, None
    earlier: Solution | None = None
    while True:
        length = span / model.discount
        length = math.ceil(length) if model.discrete else length
        if model.discrete and length > MAX_STEPS:
            raise LimitReached(
                f"With a discount of {model.discount:g}, the infinite horizon needs more than the size limit "
                f"of {MAX_STEPS:,} steps. Use a finite horizon.",
                best,
            )
        finite = Model.of(model.name, model.graph, model.values, (length, length), model.discount)
        whole = _with_a_reserve(finite, tol / 2, start and replace(start, model=finite), run)
        best, uncertainty = _cut(model, finite, whole, tol)
        assert best.certificate is not None
        # Each basin gains differently from the ending, which could then decide a near tie the wrong way.
        tied = any(
            math.isclose(rival, best.objective, rel_tol=_ENDING * math.exp(-span))
            for rival in best.rivals[:1]
        )
        if best.certificate.passed and best.error_estimate <= tol:
            if span >= fading or not tied:
                return _better(best, earlier)
            earlier = best
        if span >= _LONGEST and uncertainty <= tol / 2:
            failed = (
                ", ".join(residual.name for residual in best.certificate.failures) or "its error estimate"
            )
            raise NotConverged(
                f"Cut from the longest horizon that is tried, the answer fails on {failed}.", best
            )
        if span >= _LONGEST or (math.isinf(uncertainty) and span >= fading):
            raise NotConverged(
                "The payoff does not fade as the horizon grows, so the objective may be unbounded: it grows "
                f"about as fast as the discount rate {model.discount:g}, or faster. Use a finite horizon.",
                best,
            )
        needed = span + math.log(min(max(uncertainty / tol, 1), _MOST_EXCESS)) + _SPARE
        span = min(fading if span < fading else _LENGTHEN * needed, _LONGEST)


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


def _with_a_reserve(finite: Model, tol: float, start: Start | None, run: Run) -> Solution:
    """Solve, keeping a hundredth of each stock at whose exhaustion the model is singular.

    A finite horizon would use such a stock up, although no infinite path goes near that.
    """
    spec, x0 = finite.graph.spec, finite.x0
    levels = control_levels(finite, finite.horizon).levels
    u = levels[len(levels) // 2 :]
    x = np.repeat(np.where(np.eye(len(x0), dtype=bool), -_BELOW_ZERO * x0, x0), len(u), axis=0)
    with np.errstate(all="ignore"):
        at = evaluate(finite, np.zeros(len(x)), x, np.tile(u, (len(x0), 1)))
    defined = np.isfinite(at["dynamics"].sum(axis=1) + at["running"][:, 0])
    reserves = [
        Requirement(
            s.name,
            "terminal",
            s.symbol,
            (Range("", Number("", size / _RESERVE_PARTS), Number("", math.inf)),),
        )
        for s, size, fine in zip(spec.states, x0.tolist(), defined.reshape(len(x0), -1), strict=True)
        if size > 0 and not fine.any()
    ]
    if reserves:
        graph = Graph(replace(spec, requirements=(*spec.requirements, *reserves)))
        with suppress(Infeasible):
            found = run(
                Model.of(finite.name, graph, finite.values, (finite.horizon,) * 2, finite.discount),
                tol,
                start,
            )
            assert found.duals is not None
            return replace(found, duals=replace(found.duals, terminals=np.zeros(0)))
    return run(finite, tol, start)


def _check(model: Model) -> None:
    goal, advice = model.graph.spec.objective, "Use a finite horizon."
    if model.discount == 0:
        raise ModelError(f"An infinite horizon needs a positive discount rate. Set discount=. Or: {advice}")
    if len(model.terminals) or (goal and not goal.terminal.is_zero()):
        raise ModelError(f"An infinite horizon has no end, so no terminal payoff or constraint. {advice}")
    if len(model.integrals):
        raise ModelError(
            f"The integral constraint {model.integrals.names[0]!r} cannot span an infinite horizon. Make the "
            "running total a state with a bound, or use a finite horizon."
        )


def _cut(model: Model, finite: Model, whole: Solution, tol: float) -> tuple[Solution, float]:
    """The solution up to a time that the ending leaves alone, and the relative uncertainty of the rest."""
    assert whole.duals is not None
    with np.errstate(all="ignore"):
        sample = Sample.of(finite, whole, whole.duals)
        edges = whole.curves.edges
        allowed = aligned_edges(model, whole)
        latest = finite.horizon - _MARGIN / model.discount
        options = []
        for time in np.linspace(latest, _EARLIEST_CUT * latest, _CUTS):
            end = allowed[np.abs(allowed - time).argmin()] if allowed.size else finite.horizon
            cells = int(np.searchsorted(sample.edges, end))
            options.append((end, cells, *tail(sample, cells)))
    size = sample.scales.objective
    # Prefer a cut at which the path is at rest in current value too; failing that, the surest.
    at_rest = [o for o in options if o[3] * math.exp(model.discount * o[0]) <= max(tol, _LEAST_MOTION) * size]
    end, cells, later, uncertainty = at_rest[0] if at_rest else min(options, key=lambda option: option[3])

    pieces = int(np.searchsorted(edges, end)) + model.discrete
    curves, duals = (
        Curves(c.edges[: pieces + 1], c.values[:pieces]) for c in (whole.curves, whole.duals.curves)
    )
    jumps = whole.duals.jumps[: pieces + 1]
    density = Curves(duals.edges, duals.values[:, :, duals.values.shape[2] - len(model.paths) :])
    annuity = 1 / math.expm1(model.discount) if model.discrete else 1 / model.discount
    prices = path_prices(density, jumps, model.discount)
    prices += density.values[-1, -1] * annuity * math.exp(-model.discount * end)
    dropped = float((sample.present * sample.at["running"][:, :, 0])[cells:].sum())
    solution = replace(
        whole,
        problem=describe(model),
        objective=whole.objective - dropped + later,
        error_estimate=whole.error_estimate + uncertainty / size,
        tol=tol,
        curves=curves,
        duals=replace(whole.duals, curves=duals, jumps=jumps, paths=prices),
        structure=tuple(
            tuple(arc._replace(end=min(arc.end, float(end))) for arc in arcs if arc.start < end)
            for arcs in whole.structure
        ),
        tail=later,
        rivals=tuple(rival - dropped + later for rival in whole.rivals),
        settled=model.graph.autonomous
        and uncertainty * math.exp(model.discount * end) <= math.sqrt(tol) * size,
    )
    # The second variation was checked on the whole horizon, which allows every variation of a part.
    assert whole.certificate is not None
    first = measure(model, solution).certificate
    second = tuple(r for r in whole.certificate if r.name == Condition.SECOND_VARIATION)
    notes = first.notes + tuple(note for note in whole.certificate.notes if isinstance(note, SecondOrderNote))
    return replace(solution, certificate=Certificate(first.residuals + second, notes)), uncertainty / size
