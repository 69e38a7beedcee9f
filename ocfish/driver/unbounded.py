"""Show that a control needs a bound, by giving it ever larger ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocfish.conditions.certificate import is_feasible
from ocfish.driver.feasibility import Run
from ocfish.errors import NotConverged
from ocfish.model import Model
from ocfish.model.frozen import Bounds
from ocfish.results.solution import Solution
from ocfish.starts.constant import control_levels

_CAPS = (10, 100, 1000)
"""In units of the change of the control that matters to the dynamics."""
_TOL = 1e-4
"""Of those solves. It must tell an impulse from a control that is merely large."""
_REACHED = 0.3
"""A control that comes to this share of its cap has reached it, as far as such a solve can tell."""
_SPIKE = 1e-2
"""A control whose spike lasts for less than this share of the horizon may be imitating an impulse."""
_SPIKE_FOOT = 10
"""A spike lasts for as long as the control stays above its peak over this."""
_STILL_GAINING = 0.7
"""If the last cap gains this share of what the one before did, the gains do not add up to a limit."""
_CLEAR_GAIN = 10 * _TOL
"""A smaller relative gain than this may be no more than the error of those solves."""


def may_be_impulse(solution: Solution) -> bool:
    """Whether a control has a spike on a side with no bound, and no constraint holds it there.

    An impulse can be approached within any tolerance, so the certificate alone does not show it.
    """
    about, curves = solution.problem, solution.curves
    for j, (control, arcs) in enumerate(zip(about.controls, solution.structure, strict=True)):
        if about.discrete or about.holds[j] or np.isfinite(control.upper - control.lower):
            continue
        u = curves.values[:, :, len(about.states) + j]
        size = np.abs(u).max(axis=1)
        piece = int(size.argmax())
        middle = curves.edges[piece : piece + 2].mean()
        if next(arc.kind for arc in arcs if arc.end >= middle) == "singular":
            lasting = np.diff(curves.edges) @ (size > size[piece] / _SPIKE_FOOT)
            if lasting < _SPIKE * solution.final_time:
                return True
    return False


def unbounded(model: Model, best: Solution | None, run: Run) -> NotConverged | None:
    """The error, if a feasible policy gains by reaching each larger bound that is tried."""
    bounds = model.controls
    if np.isfinite([bounds.lower, bounds.upper]).all():
        return None
    reach, values, reached = control_levels(model, model.horizon).reach, [], []
    for level in _CAPS:
        cap = level * reach + np.abs(np.clip(0, bounds.lower, bounds.upper))
        lower, upper = (np.where(np.isinf(b), np.sign(b) * cap, b) for b in (bounds.lower, bounds.upper))
        try:
            capped = run(replace(model, controls=Bounds(bounds.names, lower, upper)), _TOL, None)
        except NotConverged as failure:
            if failure.solution is None or not is_feasible(failure.solution):
                return None
            capped = failure.solution
        # Near an impulse the gains fall below this solve's tolerance, so it may stop short of its cap.
        if best is not None and is_feasible(best) and model.sense * (best.objective - capped.objective) > 0:
            capped = best if level == _CAPS[-1] else capped
        reached = [
            (name, side)
            for j, name in enumerate(bounds.names)
            for side, sign, bound in (("upper", 1, bounds.upper[j]), ("lower", -1, bounds.lower[j]))
            if np.isinf(bound) and (sign * capped[name]).max() > _REACHED * cap[j]
        ]
        if not reached:
            return None
        values.append(model.sense * capped.objective)
    (name, side), gains = reached[0], np.diff(values)
    if gains.sum() <= 0:
        return None
    if gains[1] > max(_STILL_GAINING * gains[0], _CLEAR_GAIN * abs(values[-1])):
        verdict = f"The problem is unbounded: the objective improves without limit as {name!r} does."
    else:
        verdict = f"The control {name!r} is unbounded at the optimum: the best policy is an impulse."
    return NotConverged(
        f"{verdict} It reached each of three ever larger bounds that were tried. Bound {name!r} with "
        f"{side}=, or give it a cost that rises faster.",
        best,
    )
