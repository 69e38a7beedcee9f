"""Reed's model: a stock with random recruitment, whose best policy leaves a constant escapement."""

from __future__ import annotations

import math

import casadi as ca

from ocfish import Problem


def reed() -> Problem:
    """Reed's model with lognormal recruitment, for `feedback` and `evaluate`.

    The catch h is taken from the stock x, and what is left recruits along a Beverton-Holt curve. The numbers
    are for illustration. With them the optimum takes all above 0.3833, and nothing below.
    """
    problem = Problem("reed", steps=math.inf, discount=-math.log(0.95))
    growth, sigma, x0 = problem.parameters(growth=2, sigma=0.3, x0=0.5)
    x = problem.state("x", initial=x0, lower=0)
    h = problem.control("h", lower=0, upper=x)
    left, luck = x - h, ca.exp(sigma * problem.noise("e") - sigma**2 / 2)
    problem.dynamics(x=luck * growth * left / (1 + left))
    problem.maximize(h)
    return problem
