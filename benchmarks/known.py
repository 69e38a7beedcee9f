"""Problems with known answers, which every method must pass."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import casadi as ca
from ocfish.problems import get

import ocfish as oc


def catalyst() -> oc.Problem:
    """Catalyst mixing, from the COPS test set."""
    problem = oc.Problem("catalyst", horizon=1)
    x, y = problem.state("x", initial=1), problem.state("y", initial=0)
    u = problem.control("u", lower=0, upper=1)
    problem.dynamics(x=u * (10 * y - x), y=u * (x - 10 * y) - (1 - u) * y)
    problem.minimize(terminal=x + y - 1)
    return problem


def bryson_denham(limit: float = 1 / 9) -> oc.Problem:
    problem = oc.Problem("bryson-denham", horizon=1)
    x, v = problem.state("x", initial=0), problem.state("v", initial=1)
    u = problem.control("u")
    problem.dynamics(x=v, v=u)
    problem.minimize(u**2 / 2)
    problem.path("limit", x, upper=problem.parameter("limit_value", limit))
    problem.terminal("position", x, equal=0)
    problem.terminal("speed", v, equal=-1)
    return problem


def delay() -> oc.Problem:
    problem = oc.Problem("delay", horizon=3)
    x, u = problem.state("x", initial=1), problem.control("u", history=0)
    problem.dynamics(x=problem.delayed(x, 1) * problem.delayed(u, 2))
    problem.minimize(x**2 + u**2)
    return problem


def brock_mirman(steps: float = math.inf) -> oc.Problem:
    problem = oc.Problem("brock-mirman", steps=steps, discount=-math.log(0.96))
    x, c = problem.state("x", initial=1, lower=0), problem.control("c", lower=0)
    problem.dynamics(x=(x - c) ** 0.4)
    problem.maximize(ca.log(c))
    return problem


def fuller() -> oc.Problem:
    """Its control switches infinitely often on the way to the origin."""
    problem = oc.Problem("fuller", horizon=4)
    x, v = problem.state("x", initial=1), problem.state("v", initial=0)
    problem.dynamics(x=v, v=problem.control("u", lower=-1, upper=1))
    problem.minimize(x**2)
    return problem


def minimum_time() -> oc.Problem:
    problem = oc.Problem("minimum-time", horizon=(0.1, 20))
    x, v = problem.state("x", initial=1), problem.state("v", initial=0)
    problem.dynamics(x=v, v=problem.control("u", lower=-1, upper=1))
    problem.minimize(terminal=problem.t)
    problem.terminal("position", x, equal=0)
    problem.terminal("speed", v, equal=0)
    return problem


def clark_with_floor(floor: float = 600_000, x0: float = 900_000, as_path: bool = True) -> oc.Problem:
    problem = oc.Problem("clark-floor", horizon=10, discount=0.15)
    r, K, q, least = problem.parameters(r=1.42, K=1e6, q=1.8e-6, least=floor)
    x = problem.state("x", initial=x0, lower=0 if as_path else least, unit="t")
    E = problem.control("E", lower=0, upper=800_000, unit="trips")
    problem.dynamics(x=r * x * (1 - x / K) - q * E * x)
    problem.maximize(600 * q * E * x - 195 * E)
    if as_path:
        problem.path("floor", x, lower=least)
    return problem


@dataclass(frozen=True)
class Known:
    build: Callable[[], oc.Problem]
    objective: float
    digits: float = 1e-10
    """The relative accuracy of the reference."""
    arcs: dict[str, tuple[list[str], list[tuple[float, float]]]] = field(default_factory=dict)
    """By control: the kinds of its arcs, and each switching time with its accuracy."""


def _times(*times: float | tuple[float, float]) -> list[tuple[float, float]]:
    return [t if isinstance(t, tuple) else (t, 1e-4) for t in times]


_WARMING = ["upper", "lower", "singular", "lower", "upper"]

KNOWN = {
    "tac": Known(partial(get, "tac"), 139082443.905, arcs={"E": (["interior"], [])}),
    "tac-550": Known(partial(get, "tac", x0=550_000), 119536396.00),
    "tac-1000": Known(partial(get, "tac", x0=1e6, B=400_000), 169990380.38),
    "tac-500": Known(partial(get, "tac", x0=500_000, B=250_000), 87709112.25),
    "food-chain": Known(partial(get, "food-chain"), 0.0282857063387),
    "food-chain-0.5": Known(partial(get, "food-chain", r=0.5), 0.0283025271737),
    "food-chain-1": Known(partial(get, "food-chain", r=1), 0.0284725299606),
    "food-chain-grazers": Known(partial(get, "food-chain", r=0.6, a0=0.99, b1=0.01), 0.178630979568),
    "food-chain-profit": Known(partial(get, "food-chain-profit"), 60.8525390071),
    "warming-free": Known(
        partial(get, "warming-free"),
        -0.01245167258,
        1e-9,
        {"m1": (_WARMING, _times(0.689730, 0.920415, (143.06, 0.01), 147.296138))},
    ),
    "warming": Known(
        partial(get, "warming"),
        -0.01257974233,
        4e-9,  # both methods give -0.012579742376 at their tightest
        {"m1": (_WARMING, _times(0.6897, 0.9204, (143.5, 0.1), 147.93117))},
    ),
    "clark": Known(
        partial(get, "clark"),
        626042126.4835,
        arcs={"E": (["lower", "singular", "upper"], _times(0.9282439, 9.1888534))},
    ),
    "lotka-volterra": Known(
        partial(get, "lotka-volterra"),
        1.3440811981,
        arcs={"w": (["lower", "upper", "singular"], _times(2.43670, 3.94198))},
    ),
    "catalyst": Known(
        catalyst, -0.04805568586, 1e-9, {"u": (["upper", "singular", "lower"], _times(0.1362990, 0.7252301))}
    ),
    "bryson-denham": Known(
        bryson_denham, 4, arcs={"u": (["interior", "boundary", "interior"], _times(1 / 3, 2 / 3))}
    ),
    "minimum-time": Known(minimum_time, 2, arcs={"u": (["lower", "upper"], _times(1))}),
    "delay": Known(delay, 2 + math.tanh(1)),
}


def _clark_for_ever() -> float:
    """No fishing until the stock has grown to the golden rule, and its steady profit from then on."""
    r, K, q, p, c, discount, x0 = 1.42, 1e6, 1.8e-6, 600, 195, 0.15, 250_000
    break_even, impatience = c / (p * q * K), discount / r
    b = 1 + break_even - impatience
    x = K / 4 * (b + math.sqrt(b**2 + 8 * break_even * impatience))
    wait = math.log(x * (K - x0) / (x0 * (K - x))) / r
    return (p * q * x - c) * r / q * (1 - x / K) * math.exp(-discount * wait) / discount


def _brock_mirman_value() -> float:
    """The value at x = 1 of consuming a fixed share of the stock."""
    saved = 0.96 * 0.4
    return (math.log(1 - saved) + saved / (1 - saved) * math.log(saved)) / (1 - 0.96)


ENDLESS = {
    "brock-mirman": Known(brock_mirman, _brock_mirman_value()),
    "clark-infinite": Known(partial(get, "clark", horizon=math.inf), _clark_for_ever()),
}
