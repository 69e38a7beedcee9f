"""Write a model in one line."""

import ocfish as oc


def model(rates, start, *, lower=0, upper=None, discrete=False, lags=False, **values):
    """`rates` takes the states x, y, z (or x0, x1, ...), the parameters, and `delayed` if `lags`."""
    problem = oc.Problem("small", **{"steps" if discrete else "horizon": 10})
    parameters = problem.parameters(**values)
    names = "xyz"[: len(start)] if len(start) <= 3 else [f"x{i}" for i in range(len(start))]
    bounds = {side: value for side, value in (("lower", lower), ("upper", upper)) if value is not None}
    states = [problem.state(name, initial=x, **bounds) for name, x in zip(names, start, strict=True)]
    found = rates(*states, *parameters, *[problem.delayed] * lags)
    problem.dynamics(**dict(zip(names, found if isinstance(found, list) else [found], strict=True)))
    return problem


def states(found):
    return [list(each.state.values()) for each in found]
