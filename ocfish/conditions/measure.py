"""Measure every condition on a solution, from the model and the solution alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.dual import adjoint, complementarity
from ocfish.conditions.maximum import optimality
from ocfish.conditions.peaks import Peaks
from ocfish.conditions.primal import Constraints, Reintegration, feasibility, reintegrated_objective
from ocfish.conditions.sample import FADED, Check, Sample
from ocfish.conditions.tail import tail
from ocfish.model import Model
from ocfish.numerics.polynomials import gauss
from ocfish.results.records import Certificate, Condition, Residual
from ocfish.results.solution import Solution

_PULSES = 3
"""With no season or quota to set their times, this many closures suggest several local optima."""
_REFINE_SHARE = 0.5
"""A check above this share of its threshold shows where to refine, so that it does not fail next."""
_NAN_EXCESS = 1e3
"""A NaN residual counts as this many times its threshold, so that its interval is cut."""
_EVEN_SHARE = 1e-16
"""Where nothing else accounts for the gap, this term at the level of rounding spreads it evenly."""


@dataclass(frozen=True, eq=False)
class Measurement:
    certificate: Certificate
    error: float
    """An estimate of the objective's relative error: re-integration, slackness, and what H could gain."""
    excess: Array
    """For each interval, its largest residual over the threshold. Refining where it passes 1 helps."""
    defects: Array
    """The same for the check of the dynamics alone."""
    shares: Array
    """For each interval, its part in `error`."""
    stationarity: Array
    """For each interval, the switching function against the control, relative to its usual size."""
    timing_error: Array
    """For each interval of a singular arc, how far off a switching time at its end may be, relatively."""
    sample: Sample
    peaks: Peaks | None
    """The highest values of H, if it may have several peaks."""

    def __str__(self) -> str:
        failed = ", ".join(f"{r.name} {r.value:.1e}" for r in self.certificate.failures)
        verdict = f"failed checks: {failed}" if failed else "all checks pass"
        return f"estimated error {self.error:.1e}, {verdict}"


def measure(model: Model, solution: Solution) -> Measurement:
    """The solution needs the model's states, controls and constraints, and multipliers."""
    assert solution.duals is not None
    with np.errstate(all="ignore"):  # NaN fails its check
        infinite = model.horizon == np.inf
        sample = Sample.of(model, solution, solution.duals)
        size, tol = sample.scales.objective, solution.tol
        reintegrated = Reintegration.of(sample)
        constraints = Constraints.of(sample, reintegrated)
        best = optimality(sample)
        slackness = complementarity(sample, constraints)
        later, uncertainty = tail(sample) if infinite else (0.0, 0.0)
        earned = reintegrated_objective(sample, reintegrated, constraints) + later
        miss = abs(earned - solution.objective) / size
        attribution = _attribution(sample, reintegrated)
        attribution *= miss / (attribution.sum() or 1)
        checks = [
            *feasibility(sample, reintegrated, constraints),
            *adjoint(sample, constraints, infinite),
            *slackness,
            *best.checks,
            Check(Condition.REPORTED_SERIES, _misreport(sample), sample.second_order_tol),
            Check(Condition.OBJECTIVE, miss, tol, attribution * len(attribution)),
            *([Check(Condition.TRUNCATION, uncertainty / size, tol)] if infinite else []),
        ]
        shares = attribution + best.gain / size
        if slackness and slackness[0].local is not None:
            shares += slackness[0].local / len(shares)
        if len(model.paths):
            shares += constraints.restoration(sample) / size
        pieces = len(solution.curves.values)
        excess, defects, stationarity, timing_error = np.zeros((4, pieces))
        for check in checks:
            if check.local is not None and not check.value <= _REFINE_SHARE * check.threshold:
                ratios = np.nan_to_num(check.local / check.threshold, nan=_NAN_EXCESS)
                np.maximum.at(excess, sample.piece, ratios)
                if check.name == Condition.DYNAMICS:
                    defects = excess.copy()  # it is the first check with a place
        np.maximum.at(stationarity, sample.piece, best.stationarity)
        np.maximum.at(timing_error, sample.piece, best.timing_error)
    residuals = tuple(Residual(c.name.value, float(c.value), float(c.threshold)) for c in checks)
    unplaced = uncertainty / size + sum(check.loss for check in checks)
    error = float(np.nan_to_num(max(shares.sum(), miss) + unplaced, nan=np.inf))
    by_piece = np.bincount(sample.piece, shares, pieces)
    certificate = Certificate(residuals, (*best.notes, *_notes(model, solution)))
    return Measurement(
        certificate, error, excess, defects, by_piece, stationarity, timing_error, sample, best.peaks
    )


def _notes(model: Model, solution: Solution) -> Iterator[str]:
    pulses = max((sum(arc.kind == "lower" for arc in arcs) for arcs in solution.structure), default=0)
    if pulses >= _PULSES and model.graph.autonomous and not len(model.integrals):
        yield "A pulsed policy often has rivals with other timings. ocfish.multistart looks for them."
    if model.horizon < np.inf and model.discount * solution.final_time > FADED:
        yield (
            f"After t = {FADED / model.discount:.4g} the discount leaves the policy almost no weight in the "
            "objective, and it is not checked there."
        )


def _attribution(sample: Sample, reintegrated: Reintegration) -> Array:
    """Each cell's part in the gap between the claimed and the re-integrated objective, up to a factor."""
    errors = np.abs(reintegrated.errors) / sample.scales.states
    misses = reintegrated.defects if sample.stiff else reintegrated.gaps
    gaps = np.abs(misses / sample.scales.states).sum(axis=1)
    # The roughness of the payoff shows where the method's own quadrature was poor.
    flow = sample.at["running"][:, :, 0] * np.exp(-sample.model.discount * sample.t)
    rough = np.abs(flow @ _highest_mode(len(sample.rule.points))) * sample.width / sample.scales.gross
    attribution = (gaps + errors.max(axis=(1, 2)) ** 2) * np.exp(-sample.model.discount * sample.edges[:-1])
    return np.nan_to_num(attribution + rough + _EVEN_SHARE * sample.width / sample.edges[-1])


@cache
def _highest_mode(points: int) -> Array:
    """Weights that nearly cancel any smooth function on a rule's inner points."""
    if points < 3:
        return np.zeros(points)
    inner = gauss(points - 2)[0]
    weights = 1 / (inner[:, None] - inner + np.eye(len(inner))).prod(axis=1)
    return np.pad(weights / np.abs(weights).sum(), 1)


def _misreport(sample: Sample) -> float:
    """The mean gap between the stored outputs and switching functions and those the model gives."""
    nx, nu = len(sample.model.states), len(sample.model.controls)
    middle = len(sample.rule.points) // 2
    t, outputs = sample.t[:, middle], sample.at["outputs"]
    stored = sample.duals.curves(t, sample.piece)[:, nx : nx + nu]
    fresh = sample.at["gradient"][:, middle, nx:]
    size = sample.scales.switching + np.abs(sample.at["curvature"]).max(axis=(0, 1)) * sample.scales.controls
    gaps = np.abs(stored - fresh) / size
    if sample.solution.names[nx + nu :] == tuple(o.name for o in sample.model.graph.spec.outputs):
        stored = sample.solution.curves(t, sample.piece)[:, nx + nu :]
        gaps = np.column_stack([gaps, np.abs(stored - outputs[:, middle]) / np.abs(outputs).max(axis=(0, 1))])
    # An output may be undefined (catch per unit of no effort) without the answer being wrong.
    sums = (sample.width * sample.visibility) @ np.nan_to_num(gaps, posinf=0)
    return float(sums.max() / sample.edges[-1])
