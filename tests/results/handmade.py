"""Solutions written out by hand, so that results and their display are tested apart from any solver."""

import math
from dataclasses import replace

import numpy as np

from ocfish import Arc, Certificate, Solution
from ocfish.numerics.polynomials import lobatto
from ocfish.results.curves import Curves
from ocfish.results.records import Description, Quantity, Residual, Stage, Stats
from ocfish.results.solution import Duals
from ocfish.roles import Role

PASSED = Certificate((Residual("dynamics", 2e-9, 1e-6), Residual("adjoint", 0.0, 1e-4)))
FAILED = Certificate((Residual("dynamics", 2e-9, 1e-6), Residual("adjoint", 0.25, 1e-4)), ("A remark.",))


def described(solution, **fields):
    return replace(solution, problem=replace(solution.problem, **fields))


def approach():
    """No effort until 1, the stock held at 500,000 t until 9, then full effort until 10."""
    edges, s, one = np.array([0.0, 1, 9, 10]), lobatto(3), np.ones(3)
    x = np.array([3e5 + 2e5 * s, 5e5 * one, 5e5 - 1e5 * s])
    effort = np.array([0 * one, 300 * one, 800 * one])
    costate = np.array([9 - 4 * s, 5 * one, 5 - 5 * s])
    switching = np.array([1e3 * (s - 1), 0 * one, 2e3 * s])
    about = Description(
        name="approach",
        discrete=False,
        sense=1,
        discount=0.1,
        shortest=10.0,
        longest=10.0,
        parameters=(("q", 0.001),),
        states=(Quantity("x", "t", 0.0, math.inf, "f"),),
        controls=(Quantity("E", "trips", 0.0, 800.0),),
        outputs=(Quantity("catch", "t/yr"),),
        integrals=(Quantity("quota", "", -math.inf, 1e6),),
        terminals=(),
        paths=(Quantity("bounds on x", "", 0.0, role=Role.BOUNDS, owner="x"),),
        holds=(0.0,),
        running="catch",
        terminal="0",
    )
    curves = Curves(edges, np.stack([x, effort, x * effort / 1000], axis=2))
    multipliers = Curves(edges, np.stack([costate, switching, 0 * x], axis=2))
    duals = Duals(multipliers, np.zeros((4, 1)), np.array([2.5]), np.zeros(0), np.array([-1e-14]))
    arcs = (Arc("lower", 0.0, 1.0), Arc("singular", 1.0, 9.0), Arc("upper", 9.0, 10.0))
    stats = Stats(12, 2, 9, 18, ((1.0, 0.5), (1234567.891, 1e-9)))
    best = Solution(about, "direct", 1234567.891, 3e-9, 1e-6, curves, duals, (arcs,))
    return replace(best, certificate=PASSED, stats=stats)


def contested():
    """With the evidence and the trace of a search that met other optima."""
    best = approach()
    trace = (Stage("starts", 54, 810, "6 optima", 0.25), Stage("refine", 18, 12, "done", 0.5))
    return replace(
        best,
        optimality="local",
        evidence="the best of 54 starts, which found 6 optima",
        rivals=(1234000.5, 1200000.0, 900000.0, 17.0, -3.0),
        stats=replace(best.stats, trace=trace),
    )


def pulses(steps=20, states=1):
    """In discrete time, an effort that is 0 at even steps and 1 at odd ones."""
    k = np.arange(steps + 1.0)
    x = (k[:, None] + 1) * np.arange(1, states + 1)
    effort = np.minimum(k, steps - 1) % 2
    about = replace(
        approach().problem,
        name="pulses",
        discrete=True,
        shortest=float(steps),
        longest=float(steps),
        states=tuple(Quantity(f"n{i}", "fish") for i in range(states)),
        controls=(Quantity("E", "", 0.0, 1.0),),
        outputs=(),
        integrals=(),
        paths=(),
    )
    edges, none = np.arange(steps + 2.0), np.zeros(0)
    curves = Curves(edges, np.column_stack([x, effort])[:, None])
    multipliers = Curves(edges, np.column_stack([1 / x, effort - 0.5])[:, None])
    duals = Duals(multipliers, np.zeros((steps + 2, 0)), none, none, none)
    arcs = tuple(Arc(("lower", "upper")[i % 2], float(i), i + 1.0) for i in range(steps))
    return Solution(about, "direct", 7.0, 0.0, 1e-6, curves, duals, (arcs,), certificate=PASSED)


def simulation():
    return replace(approach(), method="simulation", duals=None, structure=(), certificate=None)


def wreck():
    """An attempt that blew up."""
    good = approach()
    values = good.curves.values.copy()
    values[2, 1:] = math.nan
    return replace(
        good,
        objective=math.nan,
        error_estimate=math.inf,
        curves=Curves(good.curves.edges, values),
        structure=(),
        certificate=Certificate((Residual("dynamics", math.nan, 1e-6),)),
        stats=Stats(history=((-math.inf, math.inf),)),
    )


def named(state, control="E", unit="t"):
    states, controls = (Quantity(state, unit),), (Quantity(control, "", 0.0, 800.0),)
    bounds = Quantity("bounds on x", "", 0.0, role=Role.BOUNDS, owner=state)
    return described(approach(), states=states, controls=controls, paths=(bounds,))


def holds_all(new, old):
    """Whether JSON data has everything that older data has, though its objects may have more keys."""
    if isinstance(old, dict):
        return all(holds_all(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds_all, new, old))
    return new == old
