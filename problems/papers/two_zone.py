"""The equilibria, the control threshold and the aggregation of El Hakki, Mchich and Bergam."""

from __future__ import annotations

from functools import partial

import numpy as np
from ocfish.problems import get
from ocfish.problems.papers.claims import (
    Claim,
    Panel,
    Paper,
    corrected,
    crosschecked,
    interior,
    not_reproducible,
    reproduced,
    stability,
)
from ocfish.problems.two_zone import aggregate

import ocfish as oc

CITATION = 'El Hakki, Mchich and Bergam, "Management of fisheries with variable market price"'
_FIGURES: dict[int, dict[str, float]] = {
    3: {"n0": 30, "E0": 10},
    4: {"Q": 2, "A": 3, "c": 0.5, "K": 5, "r": 1.9, "D": 5, "n0": 4, "E0": 2},
    6: {"Q": 1, "A": 20, "c": 2, "K": 40, "r": 1, "D": 30},
    8: {"Q": 1.9, "A": 1, "c": 0.6, "K": 5, "r": 1, "D": 3, "n0": 2, "E0": 2},
}
_OPEN = {"u": 1.0}
_RECOVERY = "74.26167431"
"""In closed form: no catch until the stock is 18, then its surplus, and none while it grows to 20."""
_EPSILONS = (1e-2, 1e-3, 1e-4)


def reproduce() -> Paper:
    problem, cases = get("two-zone"), {figure: get("two-zone", **v) for figure, v in _FIGURES.items()}
    runs = {u: oc.simulate(problem.with_values(horizon=100), {"u": u}) for u in (1, 0.3)}
    gaps = [gap(epsilon) for epsilon in _EPSILONS]
    fate = "dies out" if runs[1]["n"][-1] < 1e-9 else "survives"
    claims = [
        *_equilibria(cases),
        reproduced("Figure 9: the stock at u = 1", "dies out", [fate], "dies out"),
        reproduced(
            "Figure 10: final stock at u = 0.3, by (4.1)",
            f"{10 + 468**0.5:.4f}",
            [runs[0.3]["n"][-1]],
            "31.633308",
        ),
        *_thresholds(problem),
        not_reproducible(
            "Order in epsilon of the gap between (5.1) and (5.2)",
            "no values",
            [np.log10(gaps[1] / gaps[2])],
            "1.00",
            "The paper gives no values for the full system. With assumed zones, the aggregation holds.",
        ),
        crosschecked(oc.crosscheck(problem, search="local", textbook=True), _RECOVERY),
    ]
    figures = {f"phase-{i}": partial(oc.plot_phase, cases[i], _OPEN, pyplot=False) for i in (4, 6, 8)}
    figures["bifurcations"] = partial(oc.plot_bifurcations, problem, "u", (0, 1), states=["n"], pyplot=False)
    return Paper(CITATION, claims, _panels(cases, runs, gaps), figures)


def gap(epsilon: float) -> float:
    """The largest difference in total stock between the full model and its aggregate, at u = 0.3."""
    full, t = get("two-zone-full", epsilon=epsilon), np.linspace(0, 40, 401)
    fine, coarse = (oc.simulate(p, {"u": 0.3}).at(t)["n"] for p in (full, get("two-zone", **aggregate(full))))
    return float(np.abs(fine - coarse).max())


def _equilibria(cases: dict[int, oc.Problem]) -> list[Claim]:
    found = {figure: oc.equilibria(problem, _OPEN) for figure, problem in cases.items()}

    def listed(figure: int) -> list[float | str]:
        return [value for e in found[figure] for value in (e.state["n"], stability(e))]

    subject = "Figure {}: each equilibrium n, by (4.1), and its stability".format
    extinct = "0.000000, stable"
    single = "0.000000, unstable, 33.722813, stable"
    double = "0.000000, stable, 0.591752, unstable, 1.408248, stable"
    return [
        reproduced(subject(3), extinct, listed(3), extinct),
        reproduced(subject(4), extinct, listed(4), extinct),
        reproduced(subject(6), single, listed(6), single),
        corrected(
            "Figure 7: number of interior equilibria",
            "1",
            [len(interior(found[4]))],
            "0",
            "The caption repeats the values of Figure 4, at which the stock dies out.",
        ),
        reproduced(subject(8), double, listed(8), double),
    ]


def _thresholds(problem: oc.Problem) -> list[Claim]:
    r, D, c, A, Q, K = (problem.values[name] for name in "rDcAQK")
    found = oc.bifurcations(problem, "u", (0.1, 1))
    exchange, fold = ([b.value for b in found if b.kind == kind] for kind in ("transcritical", "fold"))
    scale = r * c / (A * Q)
    return [
        reproduced(
            "Extinction is unstable below this u, by (5.4)", f"{scale * D:.6f}", exchange, "0.5555556"
        ),
        reproduced(
            "No interior equilibrium above this u, by Proposition 1",
            f"{scale * (K + D) ** 2 / (4 * K):.6f}",
            fold,
            "0.6250000",
        ),
    ]


def _panels(cases: dict[int, oc.Problem], runs: dict[float, oc.Solution], gaps: list[float]) -> list[Panel]:
    collapse, lasting = (oc.simulate(cases[figure].with_values(horizon=25), _OPEN) for figure in (3, 6))
    best = oc.solve(get("two-zone"))
    stocks = {f"u = {u}": (best.t, run.at(best.t)["n"]) for u, run in runs.items()}
    return [
        Panel("Figure 3: extinction", "time", "stock, effort", {n: (collapse.t, collapse[n]) for n in "nE"}),
        Panel(
            "Figure 5: price, with Figure 3's values", "time", "price", {"": (collapse.t, collapse["price"])}
        ),
        Panel(
            "Figure 6: a lasting fishery", "time", "stock, effort", {n: (lasting.t, lasting[n]) for n in "nE"}
        ),
        Panel(
            "Figures 9 and 10, and the optimum", "time", "stock n", stocks | {"optimal": (best.t, best["n"])}
        ),
        Panel("Optimal recovery (assumed problem)", "time", "u", {"": (best.t, best["u"])}),
        Panel("Full against aggregated model", "ε", "largest gap in n", {"": (_EPSILONS, gaps)}, "log"),
    ]
