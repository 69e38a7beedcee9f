"""The Lotka-Volterra fishing problem of the mintOC benchmark library, with the control relaxed to [0, 1]."""

from __future__ import annotations

import ocfish as oc


def lotka_volterra() -> oc.Problem:
    """Fish prey and predator towards their steady state (mintOC, relaxed)."""
    problem = oc.Problem("lotka-volterra", horizon=12)
    c1, c2, x0, y0 = problem.parameters(c1=0.4, c2=0.2, x0=0.5, y0=0.7)
    x = problem.state("x", initial=x0, lower=0)
    y = problem.state("y", initial=y0, lower=0)
    w = problem.control("w", lower=0, upper=1)
    problem.dynamics(x=x - x * y - c1 * x * w, y=-y + x * y - c2 * y * w)
    problem.minimize((x - 1) ** 2 + (y - 1) ** 2)
    return problem
