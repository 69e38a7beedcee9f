"""Moulai-Khatir's two delay models: equilibria, critical delays and the runs on either side of them."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from ocfish.problems import get
from ocfish.problems.papers.claims import Claim, Panel, Paper, corrected, interior, reproduced, stability

import ocfish as oc

CITATION = 'A. Moulai-Khatir, "Time Delay Effect on Two Mathematical Fishery Models"'
_RUNS = {
    "Figure 1": ("cost-delay", 0),
    "Figure 2, left": ("cost-delay", 0.61),
    "Figure 2, right": ("cost-delay", 0.67),
    "Figure 3": ("harvest-delay", 0),
    "Figure 4, left": ("harvest-delay", 0.6),
    "Figure 4, right": ("harvest-delay", 0.7),
}
_EQUILIBRIA = {"cost-delay": "0.1666667, 0.9259259, stable", "harvest-delay": "0.3125000, 1.7187500, stable"}


def reproduce() -> Paper:
    runs = {label: oc.simulate(get(name, tau=tau)) for label, (name, tau) in _RUNS.items()}
    claims = [claim for name in _EQUILIBRIA for claim in _at_rest(name)]
    for label, (_, tau) in _RUNS.items():
        subject, course = f"{label}: oscillation at tau = {tau}", [_course(runs[label])]
        if tau == 0.67:
            reason = "0.67 is just below the critical delay, 0.67398, so the oscillation fades slowly."
            claims.append(corrected(subject, "persists", course, "decays", reason))
        else:
            expected = "persists" if tau == 0.7 else "decays"
            claims.append(reproduced(subject, expected, course, expected))
    panels = [
        Panel(f"{label}: τ = {_RUNS[label][1]}", "time", "stock, effort", {n: (run.t, run[n]) for n in "ne"})
        for label, run in runs.items()
    ]
    figures = {
        f"{name}-phase": partial(oc.plot_phase, get(name, tau=0), trajectories=[runs[label]], pyplot=False)
        for label, (name, tau) in _RUNS.items()
        if tau == 0
    }
    return Paper(CITATION, claims + _cost_crossings() + _harvest_crossings(), panels, figures)


def _at_rest(name: str) -> list[Claim]:
    p, q, r, c = (get(name).values[letter] for letter in "pqrc")
    found = interior(oc.equilibria(get(name, tau=0)))
    return [
        corrected(
            f"{name}: the equilibrium with no delay and the printed g(n) = r n (1 - n)",
            "stable",
            [_with_printed_growth(name)],
            "unstable",
            "That g rises at the equilibrium. The figures follow from g(n) = r (1 - n), which is used here.",
        ),
        reproduced(
            f"{name}: the equilibrium with g(n) = r (1 - n), by (2.2)",
            f"{c / (p * q):.6f}, {r * (1 - c / (p * q)) / q:.6f}, stable",
            [value for e in found for value in (*e.state.values(), stability(e))],
            _EQUILIBRIA[name],
        ),
    ]


def _course(run: oc.Solution) -> str:
    """Whether the swing of the stock still shrinks at the end, or has gone."""
    before, after = (np.ptp(run.at(np.linspace(t, t + 25, 2000))["n"]) for t in (125, 175))
    return "decays" if after < max(0.99 * before, 1e-6) else "persists"


def _with_printed_growth(name: str) -> str:
    """Without a delay the two models have the same form."""
    problem, v = oc.Problem(name, horizon=1), get(name).values
    n, e = problem.state("n", initial=0.5, lower=0), problem.state("e", initial=0.1, lower=0)
    problem.dynamics(n=n * (v["r"] * n * (1 - n) - v["q"] * e), e=e * (v["p"] * v["q"] * n - v["c"]))
    return stability(interior(oc.equilibria(problem))[0])


def _crossings(name: str) -> tuple[list[float], list[float]]:
    """The frequencies at the interior equilibrium, the higher first, and the first delay of each."""
    found = [b for b in interior(oc.bifurcations(get(name), "tau", (0, 13))) if b.kind == "hopf"]
    firsts = [b for sign in (1, -1) for b in [b for b in found if b.direction == sign][:1]]
    return [b.frequency for b in firsts], [b.value for b in firsts]


def _cost_crossings() -> list[Claim]:
    p, q, r, c = (get("cost-delay").values[name] for name in "pqrc")
    n = c / (p * q)
    a1, a2, a3 = n * (r - p * q), c * r * (1 - 2 * n), c * r * n
    frequencies, delays = _crossings("cost-delay")
    w = frequencies[0]
    printed = math.atan(w * (a1 * a3 - c * a2 + c * w**2) / (a1 * c * w**2 + (a2 - w**2) * a3)) / w
    return [
        corrected(
            "cost-delay: crossing frequencies",
            "one, by Theorem 2.5",
            frequencies,
            "0.8831119, 0.4385609",
            f"The theorem assumes alpha2^2 - alpha3^2 < 0, and the example has {a2**2 - a3**2:.2f}. "
            "Stability is still lost at the first critical delay.",
        ),
        corrected(
            "cost-delay: first critical delay of each frequency",
            f"{printed:.7f} for the first, by (2.15)",
            delays,
            "0.6739803, 11.606906",
            "The denominator in (2.15) has the opposite sign to the cosine that solves (2.10).",
        ),
    ]


def _harvest_crossings() -> list[Claim]:
    p, q, r, c = (get("harvest-delay").values[name] for name in "pqrc")
    n = c / (p * q)
    b1, b2, b3 = r * (2 * n - 1), c * r * (1 - n), r * (1 - n)
    printed = np.sqrt(np.sort(np.roots([1, b1**2 - b3**2 - 2 * b2, b2**2]))[::-1])
    lags = np.arctan((b2 - printed**2) / (b1 * printed)) % (2 * np.pi) / printed
    frequencies, delays = _crossings("harvest-delay")
    return [
        reproduced(
            "harvest-delay: crossing frequencies, by (3.17)",
            ", ".join(f"{w:.6f}" for w in printed),
            frequencies,
            "1.5859399, 0.4334969",
        ),
        reproduced(
            "harvest-delay: first positive critical delays, by (3.18)",
            ", ".join(f"{lag:.5f}" for lag in lags),
            delays,
            "0.6266725, 12.201519",
        ),
    ]
