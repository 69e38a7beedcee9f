"""A sardinella stock whose parts a test can vary."""

from types import SimpleNamespace

import ocfish as oc


def fishery(*, price=lambda problem: 600, crowding=0.0, x0=4e5, lag=None, effort=None, discount=0.1, **span):
    """The problem with its symbols. Without `steps` or `horizon`, it runs for 10 years."""
    problem = oc.Problem("fishery", discount=discount, **(span or {"horizon": 10}))
    r, K, q, start, c2 = problem.parameters(r=1.42, K=1e6, q=1.8e-6, x0=x0, c2=crowding)
    x = problem.state("x", initial=start, lower=0, unit="t")
    E = problem.control("E", **{"lower": 0, "upper": 8e5, **(effort or {})})
    catch = problem.output("catch", q * E * x, unit="t/yr")
    crowd = x if lag is None else problem.delayed(x, problem.parameter("lag", lag))
    problem.dynamics(x=r * x * (1 - crowd / K) - catch + (x if "steps" in span else 0))
    problem.maximize(price(problem) * catch - 195 * E - c2 / 2 * E**2)
    return SimpleNamespace(problem=problem, x=x, E=E, catch=catch)


def slope(problem, name, method="direct", step=1e-4, tol=1e-9, guess=None):
    """d(objective)/d(parameter) by a central difference of two solves, in the basin of `guess` if any."""
    value = problem.values[name]
    up, down = (
        oc.solve(problem.with_values(**{name: value * (1 + s)}), method, tol, guess) for s in (step, -step)
    )
    return (up.objective - down.objective) / (2 * step * value)
