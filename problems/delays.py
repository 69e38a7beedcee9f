"""A. Moulai-Khatir, "Time Delay Effect on Two Mathematical Fishery Models".

Growth per head is g(n) = r (1 - n), which the paper's figures need; its text has g(n) = r n (1 - n).
Neither model has a control or an objective. The horizon is assumed.
"""

from __future__ import annotations

import ocfish as oc


def cost_delay() -> oc.Problem:
    """An open-access fishery whose costs are paid after a delay (Moulai-Khatir)."""
    problem = oc.Problem("cost-delay", horizon=200)
    p, q, r, c, tau = problem.parameters(p=4, q=0.9, r=1, c=0.6, tau=0.61)
    n = problem.state("n", initial=0.5, lower=0)
    e = problem.state("e", initial=0.1, lower=0)
    problem.dynamics(n=n * (r * (1 - n) - q * e), e=p * q * n * e - c * problem.delayed(e, tau))
    return problem


def harvest_delay() -> oc.Problem:
    """An open-access fishery whose catch depends on an earlier stock (Moulai-Khatir)."""
    problem = oc.Problem("harvest-delay", horizon=200)
    p, q, r, c, tau = problem.parameters(p=2, q=0.8, r=2, c=0.5, tau=0.6)
    n = problem.state("n", initial=0.5, lower=0)
    e = problem.state("e", initial=0.1, lower=0)
    problem.dynamics(n=n * r * (1 - n) - q * e * problem.delayed(n, tau), e=e * (p * q * n - c))
    return problem
