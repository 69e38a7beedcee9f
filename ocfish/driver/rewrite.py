"""Solve a model whose decisions or kinks need rewriting, and hand back the answer in the user's terms."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocfish.budget import Budget
from ocfish.conditions.certificate import certify_smooth
from ocfish.conditions.rewriting import (
    extended,
    lifted,
    relaxed_in,
    with_decisions_free,
    with_kinks_relaxed,
)
from ocfish.conditions.sample import Sample
from ocfish.conditions.tightness import tightened, with_tightness
from ocfish.driver.diagnose import check_start
from ocfish.driver.methods import Method
from ocfish.errors import ModelError, NotConverged
from ocfish.model import Model
from ocfish.model.decisions import pins
from ocfish.model.kinks import Kinks, advice
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start

Attempt = Callable[[Model, Start | None, Method, bool], Solution]
"""Solves over the whole horizon. Its last argument says whether to diagnose a failure."""

_TRIAL_WORK = 1.5e5
"""About half a second. A method that needs more has probably stalled on a kink, or on bad scales."""
_MOST_NAMED = 2
"""Kinks in one message."""


class _Stalled(Exception):
    """A first solve on trial failed. It is no `NotConverged`, so nothing tries to recover."""


def solve_rewritten(
    model: Model, start: Start | None, method: Method, attempt: Attempt, budget: Budget
) -> Solution:
    """The certified optimum. A failure holds its best attempt in the user's terms too."""
    if pins(model.graph.spec) and not (start and start.solution):
        # Stand-in values far from the chosen ones can scale the states badly. An attempt has better ones.
        with suppress(_Stalled, NotConverged), budget.refunded():
            try:
                return _lifted_optimum(model, start, _on_trial(method), attempt, budget)
            except _Stalled as stalled:
                if (rough := stalled.args[0].solution) is None:
                    raise
            rough = replace(lifted(model, with_decisions_free(model), rough), duals=None)
            return _lifted_optimum(model, Start(model, rough, {}), method, attempt, budget)
    return _lifted_optimum(model, start, method, attempt, budget)


def _lifted_optimum(
    model: Model, start: Start | None, method: Method, attempt: Attempt, budget: Budget
) -> Solution:
    guess = start.solution if start else None
    free = with_decisions_free(model, guess)
    check_start(free)
    relaxed = relaxed_in(free, guess) if guess else ()
    if start is not None and free is not model:
        start = replace(start, model=free, solution=guess and extended(guess, free, free))
    try:
        with suppress(NotConverged, ModelError), budget.refunded():
            if relaxed:  # as its neighbour was solved
                return lifted(model, free, _relaxed(free, relaxed, start, method, attempt))
        return lifted(model, free, _over_kinks(free, start, method, attempt, budget))
    except NotConverged as failure:
        failure.solution = failure.solution and lifted(model, free, failure.solution)
        raise


def _over_kinks(
    model: Model, start: Start | None, method: Method, attempt: Attempt, budget: Budget
) -> Solution:
    """As written, if that is quick. Otherwise with the kinks relaxed, and failing that as written again."""
    kinks = model.graph.cached(Kinks)
    if not kinks.nodes and not kinks.at_end:
        return attempt(model, start, method, True)
    try:
        with budget.refunded():
            return attempt(model, start, _on_trial(method) if kinks.nodes else method, True)
    except _Stalled as stalled:
        failure, final = stalled.args[0], False
    except NotConverged as error:
        failure, final = error, True
    if chosen := _pressed(model, failure.solution):
        with suppress(NotConverged, ModelError), budget.refunded():
            # The stalled attempt gives the added controls their sizes. It is this method's own.
            stalled_at = failure.solution and Start(model, replace(failure.solution, duals=None), {})
            return _relaxed(model, chosen, stalled_at or start, method, attempt)
    if not final:
        try:
            return attempt(model, start, method, True)
        except NotConverged as error:
            failure = error
    named = [advice(node) for node in (*kinks.at_end, *reversed(kinks.nodes))][:_MOST_NAMED]
    raise failure.adding(*dict.fromkeys(named)) from None


def _on_trial(method: Method) -> Method:
    """The method, which gives up early on its first solve."""
    passed = False

    def solve(model: Model, tol: float, start: Start | None, budget: Budget) -> Solution:
        nonlocal passed
        if passed:
            return method.solve(model, tol, start, budget)
        try:
            with budget.at_most(_TRIAL_WORK):
                found, passed = method.solve(model, tol, start, budget), True
        except NotConverged as failure:
            if budget.left <= 0:
                raise
            raise _Stalled(failure) from None
        return found

    return replace(method, solve=solve)


@np.errstate(all="ignore")
def _pressed(model: Model, attempt: Solution | None) -> tuple[int, ...]:
    """The kinks worth relaxing. An optimum avoids one that bends the other way, as fabs does in a gain."""
    kinks = model.graph.cached(Kinks)
    if attempt is None or attempt.duals is None or not kinks.nodes:
        return tuple(range(len(kinks.nodes)))
    sample = Sample.of(model, attempt, attempt.duals)
    pressure = np.nan_to_num(kinks.pressure()(*sample.inputs.primal, sample.inputs.costate)["pressure"])
    return tuple(np.flatnonzero(model.sense * sample.present.ravel() @ pressure >= 0).tolist())


def _relaxed(
    model: Model, chosen: tuple[int, ...], start: Start | None, method: Method, attempt: Attempt
) -> Solution:
    """The optimum with these kinks relaxed, if it is one of the model as written."""
    smooth = with_kinks_relaxed(model, chosen)
    if start is not None:
        start = replace(
            start, model=smooth, solution=start.solution and extended(start.solution, model, smooth)
        )
    found = attempt(smooth, start, method, False)
    tight = tightened(model, smooth, found)
    certificate = found.certificate if tight is found else certify_smooth(smooth, tight)
    assert certificate is not None
    certificate = with_tightness(certificate, model, tight)
    if not certificate.passed:
        failed = ", ".join(f"{r.name} ({r.value:.1e} > {r.threshold:.1e})" for r in certificate.failures)
        raise NotConverged(f"With its kinks relaxed, the answer fails on {failed}.")
    # The relaxed model allows every policy of the original, so its evidence holds. Its rivals may not exist.
    evidence = f"{found.evidence}, with the kinks written as constraints"
    return replace(tight, certificate=certificate, evidence=evidence, rivals=())
