"""The derivative of the optimal objective in every parameter, by the envelope theorem."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.certificate import aligned
from ocfish.conditions.hamiltonian import Hamiltonian
from ocfish.conditions.measure import measure
from ocfish.conditions.primal import Constraints, ConstraintValues, Reintegration
from ocfish.conditions.sample import Sample
from ocfish.errors import ModelError, Unsupported
from ocfish.model import Batch, Model, Problem, freeze
from ocfish.model.expressions import Number
from ocfish.model.features import Feature
from ocfish.model.graph import column
from ocfish.model.spec import Range
from ocfish.numerics.horizon import perpetuity
from ocfish.reductions.chain import Chain
from ocfish.results.describe import describe
from ocfish.results.sensitivities import Sensitivities
from ocfish.results.solution import Solution
from ocfish.study.envelope import Envelope, add_delays, add_jumps

Priced = Iterator[tuple[Number, float]]
_ON_BOUND = 1e-4
"""The share of its usual size within which a control counts as on a bound."""


def sensitivities(problem: Problem, solution: Solution) -> Sensitivities:
    """d(objective)/d(parameter) by name, with the policy optimised again, from this one solution.

    It is the derivative of the Lagrangian at fixed states, controls and multipliers: the discounted
    integral of dH/dp, plus each initial value, bound, limit, lag and time of a jump at its own price.
    A derivative that does not exist or cannot be had is NaN, with the reason in `.missing`.

    Parameters
    ----------
    problem
        The model, with the values at which it was solved.
    solution
        Its optimum, from `solve`.
    """
    model = freeze(problem)
    if model.horizon == np.inf and len(model.integrals):
        raise Unsupported(
            "sensitivities cannot handle a quota on an infinite horizon. Use a long finite one.",
            Feature.PERIODS,
        )
    sample = _sample(model, solution)
    model = replace(sample.model, horizon=model.horizon, shortest=model.shortest)  # as it was rewritten
    graph, envelope = model.graph, Envelope(sample)
    with np.errstate(all="ignore"):
        constraints, weights = Constraints.of(sample, Reintegration.of(sample)), _weights(sample, model)
        envelope.add(graph.cached(Hamiltonian).expr, sample.inputs, weights.ravel())
        drift = _add_ends(envelope, sample, constraints)
        discount = (problem._discount, _discount_price(sample, constraints))
        envelope.add_numbers([discount, *_numbers(sample, constraints, weights)])
        add_delays(envelope, sample, weights.ravel())
        if not model.discrete:
            add_jumps(envelope, sample, drift)
        _refuse_one_sided(envelope, sample)
    for period in (*(c.hold for c in graph.spec.controls), *(r.per for r in graph.spec.requirements)):
        envelope.refuse(envelope.among(period.value) if period else [], "it sets the length of a period")
    envelope.refuse(np.flatnonzero(~np.isfinite(envelope.total)), "the model has no finite derivative in it")
    slopes = dict(zip(envelope.names, envelope.total.tolist(), strict=True))
    slopes |= dict.fromkeys(envelope.missing, np.nan)
    values = problem.values  # without the parameters that stand in for decisions
    missing = {name: reason for name, reason in envelope.missing.items() if name in values}
    return Sensitivities({name: slopes[name] for name in values}, values, solution.objective, missing)


def _sample(model: Model, solution: Solution) -> Sample:
    """The solution on the certificate's grid, if it is an optimum of this very model."""
    matched, about = aligned(model, solution), describe(model.until(solution.final_time))
    if solution.duals is None:
        raise ModelError("A simulation has no multipliers. Sensitivities need a solution from ocfish.solve.")
    advice = f"Solve problem {model.name!r} as it is now, and pass that solution."
    for name, value in solution.problem.parameters:
        if model.values.get(name, value) != value:
            raise ModelError(f"The solution is for {name} = {value!r}, not {model.values[name]!r}. {advice}")
    # Earlier releases saved the window of a path constraint in its formula, so the certificate judges those.
    for part in (f.name for f in fields(about) if f.name not in ("name", "outputs", "origin", "paths")):
        if getattr(about, part) != getattr(solution.problem, part):
            what = "horizon" if part in ("shortest", "longest") else part
            raise ModelError(f"The solution is of another problem: they differ in {what!r}. {advice}")
    # Initial values, lags and series are not in the description, but the certificate sees them.
    chain = Chain.of(model, matched)
    found = measure(chain.model, chain.forward(matched))
    if failed := [r.name for r in found.certificate.failures]:
        raise ModelError(
            f"The solution is no optimum of this problem: it fails {', '.join(failed)}. {advice}"
        )
    return found.sample


def _weights(sample: Sample, model: Model) -> Array:
    """Of each point in a discounted integral. The last sound cell stands for an infinite horizon's rest."""
    weights = sample.present.copy()
    if model.horizon == np.inf:
        # In the last lag the advanced terms are unknown.
        last = max(np.flatnonzero(sample.edges[1:] <= sample.path.end - model.lags.max(initial=0)), default=0)
        weights[last + 1 :] = 0
        weights[last] += (
            sample.rule.weights
            * perpetuity(model.discount, model.discrete)
            * np.exp(-model.discount * sample.edges[last + 1])
        )
    return weights


def _add_ends(envelope: Envelope, sample: Sample, constraints: Constraints) -> Array:
    """Add what acts at single times. Returns mass . dc/dt of the path limits at the end of each cell."""
    model, graph, path = sample.model, envelope.graph, sample.path
    masses = constraints.masses.weight
    last = path.inputs(np.array([path.end]), np.array([len(path.primal.values) - 1]))
    prices = np.append(np.exp(-model.discount * path.end), -sample.duals.terminals)
    envelope.add(ca.dot(ca.SX(prices), ca.vertcat(graph.terminal, graph.terminals)), last, np.ones(1))
    drift = np.zeros(len(masses))
    if not masses.any():
        return drift
    held = ca.dot(envelope.symbols.density, graph.paths)  # a point mass takes the place of the density
    if model.discrete:
        envelope.add(-held, last._replace(density=masses[-1:]), np.ones(1))
        return drift
    # A limit can step at an edge, and then its mass belongs to the side where it is nearer.
    count, values = len(sample.rule.points), sample.at["paths"].reshape(sample.t.size, -1)
    before = np.arange(count - 1, sample.t.size, count)
    after = np.minimum(before + 1, before[-1])
    slack = model.paths.room(values)
    rate = Batch(envelope.symbols, {"rate": ca.gradient(held, graph.t)})
    for rows, own in ((before, slack[after] >= slack[before]), (after, slack[after] < slack[before])):
        points = sample.inputs.at(rows)._replace(density=masses * own)
        # These points lie a hair from the edge, and a larger nudge would carry a step across them.
        envelope.add(-held, points, points.density.any(axis=1).astype(float), nudge=1e-13)
        drift += rate(*points)["rate"][:, 0]
    return drift


def _discount_price(sample: Sample, constraints: Constraints) -> float:
    """d(objective)/d(discount): minus each discounted payoff times its date."""
    model, end, tail = sample.model, sample.path.end, sample.solution.tail
    dated = (sample.present * sample.t * sample.at["running"][:, :, 0]).sum()
    dated += end * np.exp(-model.discount * end) * constraints.payoff
    return -float(
        dated + (tail * (end + perpetuity(model.discount, model.discrete) - model.discrete) if tail else 0)
    )


def _numbers(sample: Sample, constraints: Constraints, weights: Array) -> Priced:
    """Initial values, bounds and limits, each with d(objective)/d(number)."""
    model, spec, nx = sample.model, sample.model.graph.spec, len(sample.model.states)
    for state, costate in zip(spec.states, sample.duals.curves.values[0, 0], strict=False):
        assert state.initial is not None
        yield state.initial, costate

    def limits(ranges: Sequence[Range], standing: ConstraintValues, prices: Array) -> Priced:
        upper = np.where(standing.side == 0, model.sense * prices > 0, standing.side > 0)
        for i, each in enumerate(ranges):
            yield each.upper, (prices * upper)[..., i].sum() if each.upper.names else 0
            yield each.lower, (prices * ~upper)[..., i].sum() if each.lower.names else 0

    bounds = ConstraintValues.of(sample.at["u"], model.controls, sample.scales.controls, weights)
    pressed = np.abs(bounds.excess) <= _ON_BOUND * bounds.scale
    push = np.where(pressed, weights[:, :, None] * sample.at["gradient"][:, :, nx:], 0)
    yield from limits([c.bounds for c in spec.controls], bounds, push)

    periods = zip(spec.constraints("integral"), model.integrals.edges, strict=True)
    rows = [each for r, edges in periods for each in r.ranges * ((len(edges) - 1) // len(r.ranges))]
    yield from limits(rows, constraints.integrals, sample.duals.integrals)
    terminals, paths = ([r.ranges[0] for r in spec.constraints(kind)] for kind in ("terminal", "path"))
    yield from limits(terminals, constraints.terminals, sample.duals.terminals)
    yield from limits(paths, constraints.paths, weights[:, :, None] * sample.at["density"])
    yield from limits(paths, constraints.masses, constraints.masses.weight)


def _refuse_one_sided(envelope: Envelope, sample: Sample) -> None:
    """A state that starts on a limit makes the problem infeasible on one side of what separates the two."""
    model, graph = sample.model, envelope.graph
    start = column(ca.SX(s.initial.value) for s in graph.spec.states if s.initial)
    for i, limit in enumerate(graph.spec.constraints("path")):
        for number in () if graph.mixed[i] else (limit.ranges[0].lower, limit.ranges[0].upper):
            if abs(sample.at["paths"][0, 0, i] - number.at(model.values)) <= 1e-9 * sample.scales.paths[i]:
                gap = ca.substitute(graph.paths[i] - number.value, graph.x, start)
                batch = Batch(graph.inputs, {"slope": ca.gradient(gap, graph.p)})
                slope = batch(*sample.inputs.at([0]).primal)["slope"][0]
                parts = np.abs(slope) * np.where(model.p == 0, np.inf, np.abs(model.p))
                envelope.refuse(
                    np.flatnonzero(parts > 1e-9 * sample.scales.paths[i]),
                    f"the path starts on the limit {limit.name!r}, so a change one way is infeasible",
                )
