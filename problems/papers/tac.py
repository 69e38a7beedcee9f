"""Ibrahim's four quota scenarios."""

from __future__ import annotations

import numpy as np
from ocfish.problems import get
from ocfish.problems.papers.claims import Claim, Panel, Paper, checked, corrected, crosschecked, reproduced

import ocfish as oc
from ocfish.arrays import Array

CITATION = (
    'M. Ibrahim, "Numerical simulation and optimal fishing effort for a fishery with total allowable '
    'catch (TAC)"'
)
# By figure: x0 and B, then the printed and the reference values.
_CASES = {2: (750_000, 355_000), 3: (550_000, 355_000), 5: (1_000_000, 400_000), 6: (500_000, 250_000)}
_REVENUE = {
    2: ("139040000", "139082443.905"),
    3: ("119500000", "119536396.00"),
    5: ("169970000", "169990380.38"),
    6: ("87667000", "87709112.25"),
}
_ENDS = {
    2: ("309443, 305628, 685733", "310528.1, 305733.6, 685747.1"),
    3: ("181980, 569964, 541611", "181711.9, 570399.8, 541600.2"),
    5: ("475400, 161700, 789500", "478421.1, 161397.6, 789558.0"),
    6: ("71647, 406874, 594862", "71247.9, 407521.3, 594845.9"),
}
_PRICES = {2: ("71.01, -327.55", "70.9464, -327.7940"), 5: ("51.84, -373.99", "51.8306, -374.1860")}


def reproduce() -> Paper:
    best = {figure: oc.solve(get("tac", x0=x0, B=B), tol=1e-9) for figure, (x0, B) in _CASES.items()}
    claims = []
    for figure, s in best.items():
        printed, reference = _REVENUE[figure]
        claims.append(reproduced(f"Figure {figure}: net revenue", printed, [s.objective], reference, 5e-4))
        printed, reference = _ENDS[figure]
        ends = [s["E"][0], s["E"][-1], s["x"][-1]]
        claims.append(reproduced(f"Figure {figure}: E(0), E(1), x(1)", printed, ends, reference, 0.01, 1e-5))
    for figure, (printed, reference) in _PRICES.items():
        prices = [best[figure].costate("x")[0], -best[figure].shadow_price("quota")]
        subject = f"Figure {figure - 1}: lambda1(0), lambda2(0)"
        claims.append(reproduced(subject, printed, prices, reference, 1e-3))
    claims.append(crosschecked(oc.crosscheck(get("tac"), search="local", textbook=True), _REVENUE[2][1]))
    return Paper(CITATION, [*claims, _formulas(), *_corrections(best[3])], _panels(best))


def _formulas() -> Claim:
    """The paper's lambda2, which grows at the discount rate by (3.2), is -mu_quota exp(discount t)."""
    margin = "(p - lambda_x - mu_quota*exp(discount*t))"
    comparison = oc.pontryagin(get("tac")).check(
        adjoint={"x": f"(discount - r + 2*r*x/K)*lambda_x - {margin}*q*E"},
        transversality={"x": "0"},
        switching={"E": f"{margin}*q*x - c1 - c2*E"},
        control={"E": f"min(E_max, max(0, ({margin}*q*x - c1)/c2))"},
    )
    return checked("Theorem 3.2: adjoint equation, transversality, dH/dE and the optimal effort", comparison)


def _corrections(low_stock: oc.Solution) -> list[Claim]:
    less, more = (oc.solve(get("tac", B=355_000 + step), tol=1e-9).objective for step in (-100, 100))
    average = low_stock.at((np.arange(4000) + 0.5) / 4000)["E"].mean()
    most = oc.solve(get("clark", x0=500_000, horizon=1, discount=0, p=1, c1=0)).objective
    return [
        corrected(
            "Revenue from one more tonne of quota",
            "a decrease",
            [(more - less) / 200],
            "327.7940",
            "lambda2 prices a tonne already caught, which is a tonne less of quota. More quota earns more.",
        ),
        corrected(
            "Figure 3: average effort",
            "375972",
            [average],
            "343232",
            "The printed value is the mean of the first and last efforts. The average over time is 87% of "
            "the effort at MSY, rather than 95%.",
        ),
        corrected(
            "Largest quota from x0 = 500000, by (3.7)",
            "1440000",
            [most],
            "539858",
            "The bound (3.7) is necessary, as the paper says, but not sufficient: the stock falls as it is "
            "fished. A quota of 710000 meets the bound and cannot be caught.",
        ),
    ]


def _panels(best: dict[int, oc.Solution]) -> list[Panel]:
    def each(name: str) -> dict[str, tuple[Array, Array]]:
        return {f"Figure {figure}": (s.t, s[name] / 1e3) for figure, s in best.items()}

    def prices(figure: int) -> Panel:
        s = best[figure]
        quota = -s.shadow_price("quota") * np.exp(s.problem.discount * s.t)
        curves = {"λ1": (s.t, s.costate("x")), "λ2": (s.t, quota), "λ1 - λ2": (s.t, s.costate("x") - quota)}
        return Panel(f"Figure {figure - 1}: shadow prices", "year", "dollars per tonne", curves)

    landed = {
        label: (t, np.append(0, np.cumsum(np.diff(t) * (rate[1:] + rate[:-1]) / 2)))
        for label, (t, rate) in each("catch").items()
    }
    return [
        Panel("Effort", "year", "thousand trips", each("E")),
        Panel("Biomass", "year", "thousand tonnes", each("x")),
        Panel("Catch rate", "year", "thousand tonnes a year", each("catch")),
        Panel("Quota used", "year", "thousand tonnes", landed),
        prices(2),
        prices(5),
    ]
