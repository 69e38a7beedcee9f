"""Small fisheries on which 0.2.0 certified a wrong answer, or which lie next to one."""

import casadi as ca

import ocfish as oc


def logistic(extra=None, *, growth=None, ending=None, horizon=10, discrete=False):
    """A concave fishery, with further terms in its payoff, its growth or its terminal payoff."""
    span = {"steps": horizon} if discrete else {"horizon": horizon}
    problem = oc.Problem("logistic", discount=0.05, **span)
    x, E = problem.state("x", initial=0.5, lower=0), problem.control("E", lower=0, upper=1)
    change = x * (1 - x) - E * x + (growth(x) if growth else 0)
    problem.dynamics(x=x + change if discrete else change)
    profit = E * x - 0.1 * E - 0.3 * E**2 + (extra(problem, x, E) if extra else 0)
    problem.maximize(profit, terminal=ending(x) if ending else 0)
    return problem


def opening_date():
    """The fishery opens at a chosen date. The objective's derivative in that date is 0 wherever it exists."""
    problem = oc.Problem("opening date", horizon=10, discount=0.05)
    x = problem.state("x", initial=0.1, lower=0)
    effort = ca.if_else(problem.t >= problem.decision("start", lower=0, upper=10), 0.5, 0)
    problem.dynamics(x=x * (1 - x) - effort * x)
    problem.maximize(effort * (x - 0.1))
    return problem


def rebuilding(floor):
    """A yearly fishery that is pressed against a floor on its stock."""
    problem = oc.Problem("rebuilding", steps=30, discount=0.3)
    x, F = problem.state("x", initial=900.0, lower=0), problem.control("F", lower=0, upper=2)
    left = x * ca.exp(-F)
    problem.dynamics(x=1.3 * left / (1 + left / 4000))
    problem.maximize(x - left - 10 * F**2)
    problem.path("floor", x, lower=floor)
    return problem
