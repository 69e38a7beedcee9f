"""Labs of Lenhart and Workman, "Optimal Control Applied to Biological Models", with Myriad's values."""

from __future__ import annotations

import math
from functools import partial

import casadi as ca

import ocfish as oc
from benchmarks.cases.case import CLOSED_FORM, Case, midpoint


def cancer(weight: float = 3, x0: float = 0.975, horizon: float = 20) -> oc.Problem:
    """Lab 5: a drug against a tumour with Gompertz growth."""
    problem = oc.Problem("cancer", horizon=horizon)
    tumour = problem.state("x", initial=x0, lower=1e-3, upper=1)
    dose = problem.control("u", lower=0, upper=2)
    problem.dynamics(x=0.3 * tumour * ca.log(1 / tumour) - 0.45 * dose * tumour)
    problem.minimize(weight * tumour**2 + dose**2)
    return problem


def fish_harvest(price: float = 5, most: float = 1, horizon: float = 10) -> oc.Problem:
    """Lab 6: one cohort, whose fish gain weight as their number falls."""
    problem = oc.Problem("fish_harvest", horizon=horizon)
    fish, rate = problem.state("x", initial=0.4), problem.control("u", lower=0, upper=most)
    weight = 10 * problem.t / (problem.t + 1)
    problem.dynamics(x=-(0.2 + rate) * fish)
    problem.maximize(price * weight * fish * rate - rate**2)
    return problem


def epidemic(incidence: float = 1e-4, weight: float = 0.1, horizon: float = 20) -> oc.Problem:
    """Lab 7: vaccination in an SEIR model with births and deaths."""
    problem = oc.Problem("epidemic", horizon=horizon)
    susceptible, exposed = problem.state("S", initial=1000), problem.state("E", initial=100)
    infectious, everyone = problem.state("I", initial=50), problem.state("N", initial=1165)
    vaccination = problem.control("u", lower=0, upper=0.9)
    birth, death, onset, recovery, fatality = 0.525, 0.5, 0.5, 0.1, 0.2
    infections = incidence * susceptible * infectious
    problem.dynamics(
        S=birth * everyone - (death + vaccination) * susceptible - infections,
        E=infections - (onset + death) * exposed,
        I=onset * exposed - (recovery + fatality + death) * infectious,
        N=(birth - death) * everyone - fatality * infectious,
    )
    problem.minimize(weight * infectious + vaccination**2)
    return problem


def timber(discount: float = 0, horizon: float = 5, most: float = 20_000) -> oc.Problem:
    """Lab 11: reinvest all the revenue of a timber farm until one year before the end."""
    problem = oc.Problem("timber", horizon=horizon, discount=discount)
    output = problem.state("x", initial=100, lower=0, upper=most)
    reinvested = problem.control("u", lower=0, upper=1)
    problem.dynamics(x=reinvested * output)
    problem.maximize((1 - reinvested) * output)
    return problem


def lab_bioreactor(worth: float = 2, x0: float = 0.5, horizon: float = 2, most: float = 1) -> oc.Problem:
    """Lab 12: feed bacteria that degrade a contaminant."""
    problem = oc.Problem("lab_bioreactor", horizon=horizon)
    bacteria = problem.state("x", initial=x0, lower=0, upper=most)
    nutrient = problem.control("u", lower=0, upper=1)
    problem.dynamics(x=(nutrient - bacteria) * bacteria)
    problem.maximize(worth * bacteria - nutrient)
    return problem


def predator_prey(dose: float = 5, horizon: float = 10, most: float | None = 11) -> oc.Problem:
    """Lab 13: a fixed amount of a pesticide that kills the pest and its predator alike."""
    problem = oc.Problem("predator_prey", horizon=horizon)
    pest = problem.state("x", initial=10, lower=0, upper=most)
    predator = problem.state("y", initial=1, lower=0, upper=most)
    spray = problem.control("u", lower=0, upper=1)
    problem.dynamics(x=(1 - predator - 0.1 * spray) * pest, y=(pest - 1 - 0.1 * spray) * predator)
    problem.integral("dose", spray, equal=dose)
    problem.minimize(spray**2 / 2, terminal=pest)
    return problem


CASES = {
    "cancer": Case(cancer, 20.5733138, midpoint(7)),
    "fish_harvest": Case(fish_harvest, 6.50782069, midpoint(7)),
    "epidemic": Case(epidemic, 13.3967279, midpoint(7)),
    "timber": Case(timber, 100 * math.exp(4), CLOSED_FORM),
    "lab_bioreactor": Case(lab_bioreactor, 2 * math.log(2), CLOSED_FORM),
    # Feed, then stop. Never feeding is a local optimum too, worth 0.672944.
    "lab_bioreactor_trap": Case(
        partial(lab_bioreactor, x0=0.05, horizon=8), 2.4121564536, CLOSED_FORM, rivals=True
    ),
    "predator_prey": Case(predator_prey, 1.49727, midpoint(6)),
    "predator_prey_long": Case(partial(predator_prey, horizon=20, most=None), 0.6301635, midpoint(6)),
}
