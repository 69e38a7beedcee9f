"""Ordinary fisheries whose size is an argument."""

from __future__ import annotations

import math

import casadi as ca

import ocfish as oc


def seasonal(years: float, crowding: float = 2.47e-4) -> oc.Problem:
    """The sardinella with seasons in growth and price. Without `crowding`, it closes every year."""
    problem = oc.Problem("seasonal", horizon=years, discount=0.05)
    r, K, q = problem.parameters(r=1.42, K=1e6, q=1.8e-6)
    x = problem.state("x", initial=500_000, lower=0, unit="t")
    E = problem.control("E", lower=0, upper=800_000, unit="trips")
    angle = 2 * math.pi * problem.t
    problem.dynamics(x=r * (1 + 0.5 * ca.sin(angle)) * x * (1 - x / K) - q * E * x)
    problem.maximize(600 * (1 + 0.2 * ca.cos(angle)) * q * E * x - 195 * E - crowding / 2 * E**2)
    return problem


def monthly(steps: int) -> oc.Problem:
    """A Ricker stock with a seasonal price, fished month by month."""
    problem = oc.Problem("monthly", steps=steps, discount=0.03 / 12)
    r, K = problem.parameters(r=0.08, K=1e6)
    x = problem.state("x", initial=300_000, lower=0, unit="t")
    share = problem.control("share", lower=0, upper=0.2)
    left, price = (1 - share) * x, 600 * (1 + 0.2 * ca.cos(math.pi / 6 * problem.t))
    problem.dynamics(x=left * ca.exp(r * (1 - left / K)))
    problem.maximize(price * share * x - 1e8 * share - 5e8 * share**2)
    return problem


def patches(count: int) -> oc.Problem:
    """A chain of patches, each with its own fleet. Growth and the cost of a trip rise away from port."""
    problem = oc.Problem("patches", horizon=20, discount=0.05)
    K, q, mixing = problem.parameters(K=1e5, q=1e-4, mixing=0.3)
    stocks = [problem.state(f"x{i}", initial=30_000, lower=0, unit="t") for i in range(count)]
    profit = 0
    for i, x in enumerate(stocks):
        E, far = problem.control(f"E{i}", lower=0, upper=8_000, unit="trips"), i / (count - 1)
        inflow = sum(stocks[j] - x for j in (i - 1, i + 1) if 0 <= j < count)
        problem.dynamics(**{f"x{i}": (0.6 + 0.4 * far) * x * (1 - x / K) + mixing * inflow - q * E * x})
        profit += 600 * q * E * x - (800 + 600 * far) * E - 0.05 * E**2
    problem.maximize(profit)
    return problem


def ages(discrete: bool, classes: int = 50, years: int = 100) -> oc.Problem:
    """A long-lived stock: Beverton-Holt recruits, von Bertalanffy weights, a plus group and one fleet."""
    span = {"steps": years} if discrete else {"horizon": years}
    problem = oc.Problem("ages", discount=0.04, **span)
    most, half, price = problem.parameters(most=1e7, half=2e4, price=2_000)
    death = 0.1
    fish = [problem.state(f"n{a}", initial=8e6 * math.exp(-0.2 * a), lower=0) for a in range(classes)]
    F = problem.control("F", lower=0, upper=1, unit="1/yr")
    tonnes = [0.005 * (1 - math.exp(-0.12 * (a + 1))) ** 3 for a in range(classes)]
    fishing = [F / (1 + math.exp(6 - a)) for a in range(classes)]
    spawners = sum(w * n / (1 + math.exp(8 - a)) for a, (w, n) in enumerate(zip(tonnes, fish, strict=True)))
    recruits, catch = most * spawners / (half + spawners), 0
    for a, (n, f) in enumerate(zip(fish, fishing, strict=True)):
        oldest = a == classes - 1
        if discrete:
            survival = ca.exp(-death - f)
            catch += tonnes[a] * n * f / (death + f) * (1 - survival)  # Baranov's equation
            problem.dynamics(**{f"n{a}": recruits + oldest * survival * n})
            recruits = survival * n
        else:
            catch += tonnes[a] * n * f
            problem.dynamics(**{f"n{a}": recruits - (death + f + (not oldest)) * n})
            recruits = n
    problem.maximize(price * catch - 2e7 * F - 5e7 * F**2)
    return problem


def coupled(stocks: int) -> oc.Problem:
    """Stocks that all compete with each other and share one market, so that every derivative is dense."""
    problem = oc.Problem(f"coupled-{stocks}", horizon=10, discount=0.05)
    x = [problem.state(f"x{i}", initial=0.3 + 0.5 * i / stocks, lower=0) for i in range(stocks)]
    effort, mean = problem.control("E", lower=0, upper=1), sum(x) / stocks
    for i, own in enumerate(x):
        growth = (0.5 + 0.5 * i / stocks) * own * (1 - 0.7 * own - 0.3 * mean)
        problem.dynamics(**{f"x{i}": growth - effort * own})
    problem.maximize((1 - effort * mean) * effort * mean - 0.1 * effort)
    return problem
