"""Problems from CTDirect.jl and OptimalControlProblems.jl, both of the control-toolbox project."""

from __future__ import annotations

import math

import casadi as ca

import ocfish as oc
from benchmarks.cases.case import CLOSED_FORM, Case, midpoint


def _end_at(problem: oc.Problem, *targets: tuple[ca.SX, float]) -> None:
    for state, value in targets:
        problem.terminal(f"{state.name()}_end", state, equal=value)


def _monod(level: ca.SX, most: float, half_saturation: float) -> ca.SX:
    return most * level / (half_saturation + level)


def algal_bacterial() -> oc.Problem:
    """CTDirect: bacteria in a chemostat make the vitamin on which algae grow, by Droop's law."""
    problem = oc.Problem("algal_bacterial", horizon=20)
    least_quota = 2.7628e-3
    substrate = problem.state("s", initial=0.1629, lower=0)
    bacteria = problem.state("e", initial=0.0487, lower=0)
    vitamin = problem.state("v", initial=0.0003, lower=0)
    quota = problem.state("q", initial=0.0177, lower=least_quota)
    algae = problem.state("c", initial=0.035, lower=0)
    allocation, dilution = problem.control("a", lower=0, upper=1), problem.control("d", lower=0, upper=1.5)
    synthesis = _monod(substrate, 6.48, 0.09) * bacteria
    uptake, growth = _monod(vitamin, 27.3e-3, 0.57e-3), 1.0211 * (1 - least_quota / quota)
    problem.dynamics(
        s=dilution * (0.5 - substrate) - synthesis / 0.44,
        e=(1 - allocation) * synthesis - dilution * bacteria,
        v=23e-3 * allocation * synthesis - uptake * algae - dilution * vitamin,
        q=uptake - growth * quota,
        c=(growth - dilution) * algae,
    )
    problem.maximize(dilution * algae)
    return problem


def bioreactor_1day() -> oc.Problem:
    """CTDirect: algae feed a digester over one periodic day. The start is free."""
    day = 10
    problem = oc.Problem("bioreactor_1day", horizon=day)

    start = problem.decision("start", lower=[1, 0, 1])
    levels = problem.state("levels", initial=start, lower=[0, 0, 1e-3])
    problem.terminal("periodic", levels, equal=start)
    algae, substrate, biomass = levels
    flow = problem.control("u", lower=0, upper=1)
    light = ca.fmax(0, ca.sin(2 * math.pi * problem.t / day)) ** 2
    digestion = _monod(substrate, 0.1, 0.05) * biomass
    problem.dynamics(
        levels=[
            light * algae / (1 + algae) - (0.005 + flow) * algae,
            flow * (algae - substrate) - digestion,
            digestion - flow * biomass,
        ]
    )
    problem.maximize(digestion / 3)
    return problem


def bolza() -> oc.Problem:
    """CTDirect: the final time enters the dynamics, so time is scaled to run from 0 to 1."""
    problem = oc.Problem("bolza", horizon=1)
    position, speed = problem.state("x", initial=0, lower=0), problem.control("u")
    duration = problem.decision("tf", lower=0.1)
    problem.dynamics(x=duration**2 * speed)
    _end_at(problem, (position, 1))
    problem.minimize(duration * (1 + speed**2 / 2))
    return problem


def glider() -> oc.Problem:
    """CTDirect: the longest flight of a hang glider through a thermal."""
    problem = oc.Problem("glider", horizon=(10, 1000))
    glide, sink = 13.23, -1.288
    distance, forward = problem.state("x", initial=0, lower=0), problem.state("vx", initial=glide, lower=0)
    height, upward = problem.state("y", initial=1000), problem.state("vy", initial=sink)
    lift = problem.control("c", lower=0, upper=1.4)
    air_density, wing_area, mass, gravity = 1.13, 14, 100, 9.81
    off_centre = (distance / 100 - 2.5) ** 2
    climb = upward - 2.5 * (1 - off_centre) * ca.exp(-off_centre)  # through the rising air
    drag = 0.034 + 0.069662 * lift**2
    loading = air_density * wing_area / (2 * mass) * ca.sqrt(forward**2 + climb**2)
    problem.dynamics(
        x=forward,
        y=upward,
        vx=-loading * (lift * climb + drag * forward),
        vy=loading * (lift * forward - drag * climb) - gravity,
    )
    _end_at(problem, (height, 900), (forward, glide), (upward, sink))
    problem.maximize(terminal=distance)
    return problem


def robbins() -> oc.Problem:
    """CTDirect: Robbins's state constraint of third order, whose touch points accumulate."""
    problem = oc.Problem("robbins", horizon=10)
    position = problem.state("x", initial=1, lower=0)
    speed, acceleration = problem.state("v", initial=-2), problem.state("a", initial=0)
    jerk = problem.control("u")
    problem.dynamics(x=speed, v=acceleration, a=jerk)
    _end_at(problem, (position, 0), (speed, 0), (acceleration, 0))
    problem.minimize(3 * position + jerk**2 / 2)
    return problem


def chain() -> oc.Problem:
    """OptimalControlProblems: a hanging chain of length 4."""
    problem = oc.Problem("chain", horizon=1)
    height, slope = problem.state("x", initial=1), problem.control("u")
    arc_length = ca.sqrt(1 + slope**2)
    problem.dynamics(x=slope)
    _end_at(problem, (height, 3))
    problem.integral("length", arc_length, equal=4)
    problem.minimize(height * arc_length)
    return problem


def double_oscillator() -> oc.Problem:
    """OptimalControlProblems: two masses on springs, a damper to adjust, and free initial velocities."""
    period = 2 * math.pi
    problem = oc.Problem("double_oscillator", horizon=period)
    first, second = problem.state("x", initial=0), problem.state("y", initial=0)
    release = problem.control("u", lower=-1, upper=1)
    first_speed = problem.state("v", initial=problem.decision("v0"))
    second_speed = problem.state("w", initial=problem.decision("w0"))
    problem.dynamics(
        x=first_speed,
        y=second_speed,
        v=(ca.sin(problem.t) - 100 * first - 3 * (first - second)) / 100,
        w=(3 * (first - second) - 0.5 * (1 - release) * second_speed) / 2,
    )
    problem.minimize((first**2 + second**2 + release**2) / 2)
    return problem


def ducted_fan() -> oc.Problem:
    """OptimalControlProblems: move a ducted fan 1 m, from rest to rest, sparing effort and time."""
    problem = oc.Problem("ducted_fan", horizon=(0.1, 10))
    x, vx, y, vy, spin, effort = (problem.state(name, initial=0) for name in ("x", "vx", "y", "vy", "w", "J"))
    tilt = problem.state("a", initial=0, lower=-math.pi / 6, upper=math.pi / 6)
    lateral, axial = problem.control("f", lower=-5, upper=5), problem.control("g", lower=0, upper=17)
    mass, weight = 2.2, 4
    problem.dynamics(
        x=vx,
        vx=(lateral * ca.cos(tilt) - axial * ca.sin(tilt)) / mass,
        y=vy,
        vy=(lateral * ca.sin(tilt) + axial * ca.cos(tilt) - weight) / mass,
        a=spin,
        w=4 * lateral,
        J=2 * lateral**2 + axial**2,
    )
    _end_at(problem, (x, 1), (vx, 0), (y, 0), (vy, 0), (tilt, 0), (spin, 0))
    problem.minimize(terminal=effort / problem.t + 1000 * problem.t)
    return problem


CASES = {
    "algal_bacterial": Case(algal_bacterial, 5.4522, midpoint(4), accuracy=2e-4),
    "bioreactor_1day": Case(bioreactor_1day, 0.6141347, midpoint(7)),
    "bolza": Case(bolza, 4 / 3 * 1.5**0.25, CLOSED_FORM),
    "glider": Case(glider, 1247.9876, midpoint(7)),
    "robbins": Case(robbins, 19.43178, midpoint(6)),
    "chain": Case(chain, 5.06848011, midpoint(7)),
    "double_oscillator": Case(double_oscillator, 9.11034863e-4, midpoint(7)),
    "ducted_fan": Case(ducted_fan, 1831.609, midpoint(6)),
}
