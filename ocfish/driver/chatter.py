"""Show that the best policy chatters: it would alternate infinitely fast between two peaks of H.

In Gamkrelidze's relaxation a control has a copy on each peak, u and v, and a further control w is the share
of the time that goes to v. The dynamics, the payoff and the integrands become (1 - w) F(u) + w F(v). Fast
alternation comes as near to such a policy as one likes. If the relaxed optimum mixes the two for a while, and
H is then higher than at their mean, no ordinary policy attains it.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocfish.budget import Budget
from ocfish.conditions.arcs import runs
from ocfish.conditions.peaks import Leaps, Valley, gains, search_controls
from ocfish.conditions.sample import Sample
from ocfish.errors import NotConverged
from ocfish.model import Graph, Model
from ocfish.model.spec import Declared, Range
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start

_LEAST_SHARE = 0.002
"""Each copy keeps this share of the time. With none, nothing would hold it on its peak."""
_MIXED = 0.005
"""The copies are mixed where each has more than this share."""
_FEWEST_INTERVALS = 3
"""The mixture must last for so many intervals of the mesh, since one or two may only blur a single switch."""
_LEAST_GAIN = 1e-6
"""The mixture must beat the mean of the copies by this share of the usual change of H, which rounding
cannot."""
_MOST_CONTROLS = 3
"""So many controls are tried, since each costs a solve."""
_WORK = 3e5
"""For the relaxed solves, about a second's worth. It is granted even if the attempt has used up the
allowance."""


class Chatters(NotConverged):
    """There is no optimum, since ever faster alternation earns ever more."""

    objective = 0.0
    """What such alternation comes near to, as far as a coarse mesh tells."""


@np.errstate(all="ignore")
def chattering(model: Model, attempt: Solution | None, budget: Budget) -> Chatters | None:
    """The error, if the attempt met two peaks of H and the relaxed optimum mixes them."""
    if attempt is None or attempt.duals is None or model.discrete or budget.left <= 0:
        return None
    sample = Sample.of(model, attempt, attempt.duals)
    for valley in Leaps().updated(sample, search_controls(sample)).valleys[:_MOST_CONTROLS]:
        relaxed = _relaxed(model, valley)
        try:
            with budget.extra(_WORK):
                found = _optimum(relaxed, Start(model, attempt, {}), valley, budget)
        except NotConverged:
            continue
        if mixture := _mixture(relaxed, found, valley.control):
            name = model.controls.names[valley.control]
            error = Chatters(
                f"The best policy chatters: {name!r} would alternate infinitely fast {mixture}. The "
                "Hamiltonian has a peak at each value, and a steady one in between earns less, so there is "
                f"no optimum to find. Give {name!r} the shortest period for which it can be set, as in "
                f"control({name!r}, ..., hold=1).",
                attempt,
            )
            error.objective = found.objective
            return error
    return None


def _optimum(relaxed: Model, attempt: Start, valley: Valley, budget: Budget) -> Solution:
    """On a coarse mesh, from the attempt's other controls and an even mixture of the two peaks."""
    from ocfish.direct import survey_arcs  # a sweep that succeeds need not import it

    assert attempt.solution is not None
    edges = attempt.solution.curves.edges
    u = attempt.controls((edges[:-1] + edges[1:]) / 2)
    u[:, valley.control] = valley.below
    u = np.column_stack([u, np.tile([valley.above, 0.5], (len(u), 1))])
    return survey_arcs(relaxed, attempt.solution.tol, Start.of_steps(relaxed, edges, u), budget)


def _mixture(relaxed: Model, found: Solution, j: int) -> str:
    """Which two values of control j the relaxed optimum mixes and when, as part of a sentence. Or nothing."""
    assert found.duals is not None
    sample = Sample.of(relaxed, found, found.duals)
    middles = np.arange(len(sample.t)) * sample.t.shape[1] + sample.t.shape[1] // 2
    u = sample.inputs.u[middles]
    low, high, share = u[:, j], u[:, -2], u[:, -1]
    steady = u.copy()
    steady[:, j] = steady[:, -2] = low + share * (high - low)
    loss = -gains(sample, middles, steady[:, None])[:, 0]
    mixed = np.minimum(share, 1 - share) > _MIXED
    mixed &= ~(loss <= _LEAST_GAIN * sample.scales.value / sample.scales.time)
    labels, ends = runs(mixed, np.arange(len(mixed) + 1))
    for is_mixed, first, stop in zip(labels, map(int, ends), map(int, ends[1:]), strict=False):
        if is_mixed and sample.piece[stop - 1] - sample.piece[first] + 1 >= _FEWEST_INTERVALS:
            middle = (first + stop) // 2
            values = np.round(np.array([low[middle], high[middle]]) / sample.scales.controls[-2], 4)
            below, above = values * sample.scales.controls[-2] + 0.0
            return (
                f"between about {below:,.4g} and {above:,.4g}, from about "
                f"t = {sample.edges[first]:.3g} to {sample.edges[stop]:.3g}"
            )
    return ""


def _relaxed(model: Model, valley: Valley) -> Model:
    """With the control kept below the valley, and two more: its copy above, and that copy's share."""
    spec, j = model.graph.spec, valley.control
    control, lower, upper = spec.controls[j], model.controls.lower[j], model.controls.upper[j]

    copy = Declared("(upper copy)", ca.SX.sym("copy"), Range.between(valley.floor, upper), "", ca.SX(0))
    share = Declared(
        "(its share)", ca.SX.sym("share"), Range.between(_LEAST_SHARE, 1 - _LEAST_SHARE), "", ca.SX(0)
    )

    def at_copy(expr: ca.SX) -> ca.SX:
        return ca.substitute(expr, control.symbol, copy.symbol)

    def mixed(expr: ca.SX) -> ca.SX:
        return expr + share.symbol * (at_copy(expr) - expr) if ca.depends_on(expr, control.symbol) else expr

    # A path constraint holds at every instant, so it holds for each copy.
    paths = [r for r in spec.requirements if r.kind == "path"]
    twins = [
        replace(r, name=f"{r.name} (upper copy)", expr=at_copy(r.expr))
        for r in paths
        if ca.depends_on(r.expr, control.symbol)
    ]
    spec = spec.mapped(mixed, lambda expr: expr)
    below = replace(control, bounds=Range.between(lower, valley.floor))
    spec = replace(
        spec,
        controls=(*spec.controls[:j], below, *spec.controls[j + 1 :], copy, share),
        requirements=(*(r for r in spec.requirements if r.kind != "path"), *paths, *twins),
    )
    return model.changed(Graph(spec))
