"""Oulai, Okou and N'Guessan's equilibria, reference points and optimal policy."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ocfish.problems import get
from ocfish.problems.papers.claims import (
    Claim,
    Panel,
    Paper,
    checked,
    corrected,
    crosschecked,
    interior,
    reproduced,
    stability,
)
from ocfish.problems.warming import growth_rate

import ocfish as oc

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CITATION = (
    "Oulai, Okou and N'Guessan (2025), \"Fishery model influenced by global warming with optimal "
    'harvesting policy"'
)
_TABLE = {"m1": 3.7625}
_PRINTED_OPTIMUM = {"m1": 2.3539}


def reproduce() -> Paper:
    problem, cheap = get("warming"), get("warming", p=0.55)
    best, steady = oc.solve(problem), oc.simulate(problem, _PRINTED_OPTIMUM)
    runs = {p: oc.simulate(get("warming", p=p, horizon=500), _TABLE) for p in (0.55, 0.775)}
    panels = [
        Panel(f"Figure {i}: p = {p}", "time", "stock, fleet", {n: (run.t, run[n]) for n in ("u", "v")})
        for i, (p, run) in enumerate(runs.items(), 1)
    ]
    orbits = {f"p = {p}": (run["u"], run["v"]) for p, run in runs.items()}
    panels.append(Panel("Figures 1 and 2: orbits", "stock u", "fleet v", orbits))
    for name, title in (("m1", "Catch intensity"), ("u", "Stock"), ("v", "Fleet")):
        curves = {"optimal": (best.t, best[name]), "m1 = 2.3539": (steady.t, steady[name])}
        panels.append(Panel(title, "time", name, curves))
    check = oc.crosscheck(problem, search="local", textbook=True)
    figures = {
        "convergence": lambda: _convergence(problem, check),
        "bifurcations": lambda: oc.plot_bifurcations(problem, "p", (0.3, 0.9), _TABLE, pyplot=False),
        "yield": lambda: oc.plot_yield(cheap, "catch", "v", _TABLE, stocks=["u"], pyplot=False),
    }
    claims = _at_rest(problem, cheap) + _optimum(problem, best, steady) + _temperature() + [_formulas()]
    return Paper(CITATION, [*claims, crosschecked(check, "-0.01257974233")], panels, figures)


def _convergence(problem: oc.Problem, check: oc.Crosscheck) -> Figure:
    """The two sweeps of the cross-check, beside the fixed relaxation, which cycles on the singular arc."""
    fixed: oc.Solution | None
    try:
        fixed = oc.solve(problem, "textbook", search="local")
    except oc.NotConverged as failure:
        fixed = failure.solution
    sweeps = {"Newton sweep": check.sweep, "automatic relaxation": check.textbook, "relaxation 0.5": fixed}
    return oc.plot_convergence({label: s for label, s in sweeps.items() if s is not None}, pyplot=False)


def _formulas() -> Claim:
    """They are in present value, with gamma1 and gamma2 for the costates."""
    slope, rate = "m1*K*v/(u + K)^2", "m1*u/(u + K)"
    growth = f"1 - 2*u - {slope} - d*exp(-A/b*(1/T - 1/T_ref))"
    margin = f"(p*{rate} - 1)"
    phi = "(a*p*exp(-discount*t) - lambda_u + alpha*a*p*lambda_v)"
    comparison = oc.pontryagin(get("warming-free"), present=True).check(
        adjoint={
            "u": f"-(a*exp(-discount*t)*p*{slope} + lambda_u*({growth}) + lambda_v*alpha*a*p*{slope})",
            "v": f"-(a*exp(-discount*t)*{margin} - lambda_u*{rate} + lambda_v*a*alpha*{margin})",
        },
        switching={"m1": f"{phi}*u*v/(u + K)"},
        control={"m1": f"if_else({phi} > 0, 5, 1)"},
    )
    return checked("Proposition 7.4: both adjoint equations, dH/dm1 and the bang-bang control", comparison)


def _at_rest(problem: oc.Problem, cheap: oc.Problem) -> list[Claim]:
    hopf = [b.value for b in oc.bifurcations(problem, "p", (0.5, 0.8), _TABLE) if b.kind == "hopf"]
    calm, cycling = (
        [value for e in interior(oc.equilibria(p, _TABLE)) for value in (*e.state.values(), stability(e))]
        for p in (cheap, problem)
    )
    points = oc.reference_points(cheap, "catch", "v", _TABLE, stocks=["u"])
    msy, mey, free = points.msy, points.mey, points.open_access
    assert msy and mey and free
    return [
        reproduced("Hopf point in p", "0.6646", hopf, "0.6645840"),
        reproduced("Figure 1: equilibrium", "0.281, 0.065, stable", calm, "0.2805377, 0.0647008, stable"),
        reproduced(
            "Figure 2: equilibrium", "0.157, 0.066, unstable", cycling, "0.1565813, 0.0659281, unstable"
        ),
        reproduced(
            "MSY: catch, u, v",
            "0.1225, 0.3499, 0.0604",
            [msy.catch, msy.state["u"], msy.effort],
            "0.1224536, 0.3499337, 0.0604475",
        ),
        reproduced(
            "MEY: profit, u, v",
            "0.0312, 0.4902, 0.0440",
            [mey.profit, mey.state["u"], mey.effort],
            "0.0312352, 0.4902026, 0.0440339",
        ),
        reproduced(
            "Open access: u, v", "0.2805, 0.0647", [free.state["u"], free.effort], "0.2805377, 0.0647008"
        ),
        corrected(
            "Section 7.4: equilibrium at m1 = 3.7625",
            "0.2805, 0.0647",
            cycling[:2],
            "0.1565813, 0.0659281",
            "The printed point belongs to p = 0.55, while this section uses p = 0.775.",
        ),
    ]


def _optimum(problem: oc.Problem, best: oc.Solution, steady: oc.Solution) -> list[Claim]:
    a, p, alpha, u0, v0 = (problem.values[name] for name in ("a", "p", "alpha", "u0", "v0"))
    delta, beta = problem.discount, growth_rate(problem)
    most_catch = u0 + (beta - delta) ** 2 / (4 * delta)
    bound = a * (p * delta * most_catch + math.exp(-150 * delta) - v0) / (delta + alpha * a)
    rest, golden = interior(oc.equilibria(problem, _PRINTED_OPTIMUM)), oc.turnpike(get("warming-free"))
    return [
        reproduced(
            "Equilibrium at m1 = 2.3539",
            "0.3640, 0.0947",
            [value for e in rest for value in e.state.values()],
            [(u := 0.3 / (p * 2.3539 - 1)), (beta - u) * (u + 0.3) / 2.3539],
        ),
        corrected(
            "Optimal steady state: u, v, m1",
            "0.3640, 0.0947, 2.3539",
            [golden.state["u"], golden.state["v"], golden.control["m1"]],
            "0.3249337, 0.0944172, 2.4816325",
            "The printed point is the equilibrium of a constant control. The optimum rests at the golden "
            "rule u = (beta - discount) / 2.",
        ),
        corrected(
            "Profit at m1 = 2.3539",
            "0.10623",
            [steady.objective],
            "-0.0248728",
            "Simulated from the paper's initial state, this control makes a loss.",
        ),
        corrected(
            "Optimal profit: with the end constraints of (7), without them, and an upper bound",
            "0.10623",
            [best.objective, oc.solve(get("warming-free")).objective, bound],
            "-0.01257974233, -0.01245167258, -0.00867",
            "Integration by parts gives the bound for every policy with v(150) <= 1, so none earns a profit.",
        ),
    ]


def _temperature() -> list[Claim]:
    from scipy.optimize import brentq

    def unfished(A: float) -> float:
        return max(e.state["u"] for e in oc.equilibria(get("warming", A=A), _TABLE))

    lethal = brentq(lambda T: growth_rate(get("warming", A=90_000, T=T)), 298.25, 400)
    return [
        corrected(
            "Growth rate beta with A = 90, and with A = 90000",
            "A = 90 kJ/mol",
            [unfished(90), unfished(90_000)],
            "0.6998674, 0.5333559",
            "With b = 8.314 J/(mol K), 90 kJ/mol is A = 90000. The paper's numbers all follow from A = 90.",
        ),
        corrected(
            "Temperature at which beta = 0, for A = 90000",
            f"{298.25 * 90_000 / (90_000 + 8.314 * math.log(0.3)):.2f}",
            [lethal],
            "308.48",
            "The root is 1 / (1 / T_ref + (b / A) ln d): the printed T* lacks a factor T_ref beside b. "
            "For A = 90, beta is positive at every temperature.",
        ),
    ]
