"""Small models that mislead a solver: saddle points, short events, dependent multipliers, no optimum."""

from __future__ import annotations

import math

import casadi as ca

import ocfish as oc
from benchmarks.cases.case import CLOSED_FORM, NO_OPTIMUM, Case

_EVENT_TIME = 4.321
"""Far from the points of any regular mesh."""


def _one_stock(name: str, x0: float, most: float) -> tuple[oc.Problem, ca.SX, ca.SX]:
    problem = oc.Problem(name, horizon=10, discount=0.05)
    return problem, problem.state("x", initial=x0, lower=0), problem.control("E", lower=0, upper=most)


def _gaussian(t: ca.SX, centre: float, width: float) -> ca.SX:
    return ca.exp(-(((t - centre) / width) ** 2))


def rival_gears(interference: float = 1.4) -> oc.Problem:
    """Two equal fisheries get in each other's way. Sharing the effort is a saddle point, worth 1.62517."""
    problem = oc.Problem("rival_gears", horizon=10, discount=0.05)
    efforts, profit = [], 0
    for stock_name, effort_name in (("a", "e"), ("b", "f")):
        stock = problem.state(stock_name, initial=0.5, lower=0)
        effort = problem.control(effort_name, lower=0, upper=1, hold=1)
        problem.dynamics(**{stock_name: stock * (1 - stock - effort)})
        efforts.append(effort)
        profit += effort * stock - effort**2 / 2
    problem.maximize(profit - interference * efforts[0] * efforts[1])
    return problem


def crossed_payoff() -> oc.Problem:
    """The origin is a maximum along each control's axis, and a saddle point of the Hamiltonian."""
    problem = oc.Problem("crossed_payoff", horizon=1)
    x = problem.state("x", initial=1)
    u, v = problem.control("u", lower=-1, upper=1), problem.control("v", lower=-1, upper=1)
    problem.dynamics(x=-x)
    problem.maximize(x - (u**2 + 4 * u * v + v**2))
    return problem


def conjugate_point(horizon: float = 3) -> oc.Problem:
    """Doing nothing is an extremal, but no maximum once the horizon exceeds pi / 2."""
    problem = oc.Problem("conjugate_point", horizon=horizon)
    x, u = problem.state("x", initial=0), problem.control("u", lower=-1, upper=1)
    problem.dynamics(x=u)
    problem.maximize(1 + x**2 - u**2)
    return problem


def short_die_off(when: float = _EVENT_TIME, width: float = 0.027) -> oc.Problem:
    """Half the stock dies within a month. Without the event the objective is 2.22236."""
    problem, stock, effort = _one_stock("short_die_off", 0.8, 3)
    mortality = 15 * _gaussian(problem.t, when, width)
    problem.dynamics(x=stock * (1 - stock) - (effort + mortality) * stock)
    problem.maximize(effort * stock - 0.05 * effort**2)
    return problem


def spawning_floor(when: float = _EVENT_TIME, width: float = 0.03) -> oc.Problem:
    """The floor rises from 0.45 to 0.75 during spawning. Without the event the objective is 2.14903."""
    problem, stock, effort = _one_stock("spawning_floor", 0.8, 3)
    problem.dynamics(x=stock * (1 - stock) - effort * stock)
    problem.path("floor", stock - 0.3 * _gaussian(problem.t, when, width), lower=0.45)
    problem.maximize(effort * stock - 0.05 * effort**2)
    return problem


def seasonal_floor() -> oc.Problem:
    """A floor with three peaks a year, which gives thirty contacts."""
    problem, stock, effort = _one_stock("seasonal_floor", 0.8, 3)
    phase = 2 * math.pi * problem.t
    problem.dynamics(x=(1 + 0.9 * ca.sin(phase)) * stock * (1 - stock) - effort * stock)
    problem.path("floor", stock - 0.1 * ca.sin(3 * phase), lower=0.55)
    problem.maximize(effort * stock - 0.05 * effort**2)
    return problem


def three_modes() -> oc.Problem:
    """The Lotka-Volterra multimode problem of mintOC. Its active constraints are linearly dependent."""
    problem = oc.Problem("three_modes", horizon=12)
    prey, predator = problem.state("x", initial=0.5, lower=0), problem.state("y", initial=0.7, lower=0)
    a, b, c = (problem.control(mode, lower=0, upper=1) for mode in "abc")
    on_prey, on_predator = 0.2 * a + 0.4 * b + 0.01 * c, 0.1 * a + 0.2 * b + 0.1 * c
    problem.dynamics(x=prey * (1 - predator - on_prey), y=predator * (prey - 1 - on_predator))
    problem.path("modes", a + b + c, equal=1)
    problem.minimize((prey - 1) ** 2 + (predator - 1) ** 2)
    return problem


def speed_limit(fastest: float = 0.1) -> oc.Problem:
    """Goddard's rocket: full thrust, a singular arc, a boundary arc and a coast, to a free final time."""
    problem = oc.Problem("speed_limit", horizon=(0.01, 1))
    radius = problem.state("r", initial=1, lower=1)
    speed = problem.state("v", initial=0, lower=0, upper=fastest)
    mass, throttle = problem.state("m", initial=1, lower=0.6), problem.control("u", lower=0, upper=1)
    drag = 310 * speed**2 * ca.exp(-500 * (radius - 1))
    problem.dynamics(r=speed, v=(3.5 * throttle - drag) / mass - 1 / radius**2, m=-7 * throttle)
    problem.maximize(terminal=radius)
    return problem


def restocked_lake() -> oc.Problem:
    """An empty lake is stocked. The square root in its growth law has no derivative at the start."""
    problem, stock, effort = _one_stock("restocked_lake", 0, 1)
    problem.dynamics(x=0.1 + stock * (1 - stock**0.5) - effort * stock)
    problem.maximize(effort * stock - 0.1 * effort**2)
    return problem


def not_unbounded() -> oc.Problem:
    """The harvest rate has no cap, but the stock must return to its start. The best rate is about 1.2."""
    problem = oc.Problem("not_unbounded", horizon=20, discount=0.05)
    stock, rate = problem.state("x", initial=6, lower=0), problem.control("h", lower=0)
    growth = ca.exp((1 - stock / 10) * (stock - 2) / 10)
    problem.dynamics(x=stock * growth - rate * stock)
    problem.terminal("end", stock, equal=6)
    problem.maximize(2 * rate**0.5)
    return problem


def last_haul() -> oc.Problem:
    """With no cap and no cost, the supremum needs an impulse that empties the sea at the final time."""
    problem = oc.Problem("last_haul", horizon=20)
    stock, catch = problem.state("x", initial=100, lower=0), problem.control("h", lower=0)
    problem.dynamics(x=0.5 * stock * (1 - stock / 1000) - catch)
    problem.maximize(catch)
    return problem


def undefined_salvage() -> oc.Problem:
    """The terminal payoff is NaN at every stock that can be reached."""
    problem, stock, effort = _one_stock("undefined_salvage", 0.5, 1)
    problem.dynamics(x=stock * (1 - stock) - effort * stock)
    problem.maximize(effort * stock, terminal=ca.log(stock - 2))
    return problem


def cubic_thrust() -> oc.Problem:
    """Thrust grows faster than its cost, so the infimum is approached by impulses and never attained."""
    problem = oc.Problem("cubic_thrust", horizon=8)
    position, speed, u = problem.state("x", initial=1), problem.state("v", initial=0), problem.control("u")
    problem.dynamics(x=speed, v=u**3)
    problem.minimize(position**2 + speed**2 + u**2)
    return problem


CASES = {
    "rival_gears": Case(rival_gears, 1.7501574255, rivals=True),
    "crossed_payoff": Case(crossed_payoff, 3 - 1 / math.e, CLOSED_FORM, rivals=True),
    "conjugate_point": Case(conjugate_point, 9.116624, rivals=True),
    "short_die_off": Case(short_die_off, 2.027509),
    "spawning_floor": Case(spawning_floor, 2.10612, accuracy=2e-4),
    "seasonal_floor": Case(seasonal_floor, 1.9330035),
    "three_modes": Case(three_modes, 1.8287012),
    "speed_limit": Case(speed_limit, 1.0125763),
    "restocked_lake": Case(restocked_lake, 1.285636),
    "not_unbounded": Case(not_unbounded, 27.407664, "the same model in the logarithm of the stock"),
    "last_haul": Case(last_haul, "impulse", NO_OPTIMUM),
    "undefined_salvage": Case(undefined_salvage, "terminal", NO_OPTIMUM),
    "cubic_thrust": Case(cubic_thrust, "", NO_OPTIMUM),  # any error will do, if it is not late
}
