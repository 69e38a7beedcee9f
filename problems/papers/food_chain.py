"""The fixed points, stability tests and optimal efforts of Chouayakh and others."""

from __future__ import annotations

import math
from itertools import product

import numpy as np
from ocfish.problems import get
from ocfish.problems.food_chain import adjoint
from ocfish.problems.papers.claims import (
    Claim,
    Panel,
    Paper,
    checked,
    corrected,
    crosschecked,
    interior,
    not_reproducible,
    reproduced,
    stability,
)

import ocfish as oc
from ocfish.arrays import Array

CITATION = (
    'Chouayakh, Rachik, Satori, El Bekkali and Elmouki (2019), "Stability of fixed points for a discrete '
    'grazer-predator model and optimal controls for the environmental sustainability and bioeconomy"'
)
_MISSING = "The paper gives no initial state, weights or discount rate. This value rests on assumed ones."
_IDLE = {"e1": 0.0, "e2": 0.0}
_CASES: dict[str, tuple[str, dict[str, float], str]] = {
    "Figure 1": ("food-chain", {"r": 0.2}, "0.0282857063387"),
    "Figure 2": ("food-chain", {"r": 0.5}, "0.0283025271737"),
    "Figure 3": ("food-chain", {"r": 1}, "0.0284725299606"),
    "Objective (9)": ("food-chain", {"r": 0.6, "a0": 0.99, "b1": 0.01}, "0.178630979568"),
    "Figures 4 and 5": ("food-chain-profit", {}, "60.8525390071"),
}


def reproduce() -> Paper:
    problems = {label: get(name, **values) for label, (name, values, _) in _CASES.items()}
    best = {label: oc.solve(problem, tol=1e-8) for label, problem in problems.items()}
    claims = [
        not_reproducible(
            f"{label}: optimal objective", "curves only", [best[label].objective], value, _MISSING
        )
        for label, (_, _, value) in _CASES.items()
    ]
    idle = oc.simulate(problems["Figures 4 and 5"], _IDLE)
    endless = oc.solve(get("food-chain-profit", steps=math.inf)).objective  # local optima differ in digit 5
    claims += [
        not_reproducible("Objective (16), for ever", "no value", [endless], "61.25", _MISSING),
        corrected(
            "Figure 6: profit that no fishing secures",
            "about -5.5 a day from predators, at most 0.75 from grazers",
            [idle.objective],
            [0.0],
            "The figure shows a steady loss, which cannot be optimal when staying in port costs nothing.",
        ),
        _costate(problems["Figure 1"], best["Figure 1"]),
        crosschecked(
            oc.crosscheck(problems["Figure 1"], search="local", textbook=True), _CASES["Figure 1"][2]
        ),
        *_formulas(problems["Figure 1"], problems["Figures 4 and 5"]),
        *_fixed_points(),
        *_stability_tests(),
    ]
    shown = {label: best[label] for label in ("Figure 1", "Figure 2", "Figure 3", "Figures 4 and 5")}
    titles = {"v": "Vegetation", "x": "Grazers", "y": "Predators"}
    titles |= {"e1": "Effort on grazers", "e2": "Effort on predators"}
    panels = [
        Panel(title, "day", n, {k: (s.t, s[n]) for k, s in shown.items()}, "steps" if n in _IDLE else "line")
        for n, title in titles.items()
    ]
    s, v = best["Figures 4 and 5"], problems["Figures 4 and 5"].values
    profits = {f"π{i}": (s.t, v[f"p{i}"] * s[f"h{i}"] - v[f"c{i}"] * s[f"e{i}"]) for i in (1, 2)}
    return Paper(CITATION, claims, [*panels, Panel("Figure 6: profits", "day", "profit", profits, "steps")])


def jacobian(problem: oc.Problem, state: dict[str, float], efforts: dict[str, float]) -> Array:
    """The paper's matrix (4), in its variables V = v / K, x and y."""
    p, (V, x, y) = problem.values, (state["v"] / problem.values["K"], state["x"], state["y"])
    grazing = p["delta"] * p["K"]
    grazers = 1 + grazing * V - p["alpha"] * y - p["m1"] - p["q1"] * efforts["e1"]
    return np.array(
        [
            [1 + p["r"] * (1 - 2 * V) - p["m"] - p["gamma"] * x, -p["gamma"] * V, 0],
            [grazing * x, grazers, -p["alpha"] * x],
            [0, p["beta"] * y, 1 + p["beta"] * x - p["m2"] - p["q2"] * efforts["e2"]],
        ]
    )


def coefficients(M: Array) -> tuple[float, float, float]:
    """A, B and C in the characteristic polynomial z^3 + A z^2 + B z + C."""
    return -np.trace(M), (np.trace(M) ** 2 - np.trace(M @ M)) / 2, -np.linalg.det(M)


def jury(M: Array) -> bool:
    """Conditions (i) to (iv), which hold exactly when every eigenvalue is inside the unit circle."""
    A, B, C = coefficients(M)
    return min(1 + A + B + C, 1 - A + B - C, 1 - B + A * C - C**2, 3 - B) > 0


def gershgorin(M: Array, eigenvalues: Array) -> bool:
    """Whether the eigenvalues lie in the row disks, the column disks and the companion matrix's circle."""
    A, B, C = coefficients(M)
    radius = max(1, abs(A) + abs(B) + abs(C), abs(A * C) + abs(A * B - C) + abs(A**2 - B))
    apart, off = np.abs(eigenvalues[:, None] - np.diag(M)), np.abs(M - np.diag(np.diag(M)))
    in_disks = all((apart <= off.sum(axis=axis)).any(axis=1).all() for axis in (0, 1))
    return in_disks and bool(np.abs(eigenvalues).max() <= radius)


def _formulas(weighted: oc.Problem, profit: oc.Problem) -> list[Claim]:
    """The paper prints psi[k+1] - psi[k], so its psi[k] is the next step's costate less that."""
    changes = {
        "v": "lambda_v*(-1 + r*(2/K*v - 1) + gamma*x + m) - lambda_x*delta*x",
        "x": "-a0*q1*e1 + lambda_v*gamma*v - lambda_x*(1 + delta*v - alpha*y - m1 - q1*e1) - lambda_y*beta*y",
        "y": "-b1*q2*e2 + lambda_x*alpha*x - lambda_y*(beta*x + 1 - m2 - q2*e2)",
    }
    laws = {
        "e1": "min(max(0, q1*x/(2*A)*(a0 - lambda_x)), 1)",
        "e2": "min(max(0, q2*y/(2*B)*(b1 - lambda_y)), 1)",
    }
    switching = {
        "e1": "exp(-discount*t)*(p1*q1*x - c1) - lambda_x*q1*x",
        "e2": "exp(-discount*t)*(p2*q2*y - c2) - lambda_y*q2*y",
    }
    bang_bang = {name: f"if_else({sigma} > 0, 1, 0)" for name, sigma in switching.items()}
    conditions, discounted = oc.pontryagin(weighted), oc.pontryagin(profit, present=True)
    recursion = conditions.check(adjoint={n: f"lambda_{n} - ({change})" for n, change in changes.items()})
    return [
        checked("Theorem 3.1.2: the adjoint recursion", recursion, wrong=True),
        checked("(12) and (13): the optimal efforts", conditions.check(control=laws)),
        checked(
            "(23): switching functions and efforts", discounted.check(switching=switching, control=bang_bang)
        ),
    ]


def _costate(problem: oc.Problem, best: oc.Solution) -> Claim:
    printed = np.zeros(3)
    for k in reversed(range(30)):
        at = best.at(k)
        printed += adjoint(problem, (at["v"], at["x"], at["y"]), (at["e1"], at["e2"]), tuple(printed))
    less, more = (oc.solve(problem.with_values(y0=1 + step), tol=1e-8).objective for step in (-1e-3, 1e-3))
    return corrected(
        "Costate of predators at step 0, by the printed recursion",
        f"{printed[2]:.6g}",
        [best.costate("y")[0]],
        [(more - less) / 2e-3],
        "H holds the whole map, so psi[k+1] - psi[k] = -dH/dx counts psi[k+1] twice. psi[k] = dH/dx matches "
        "the change in the optimum with y0. Formulas (12) and (13) hold with it; (20) to (22) are affected.",
        rel=1e-5,
    )


def _fixed_points() -> list[Claim]:
    problem = get("food-chain")
    r, K, m, m1, m2 = (problem.values[name] for name in ("r", "K", "m", "m1", "m2"))
    alpha, beta, gamma, delta = (problem.values[name] for name in ("alpha", "beta", "gamma", "delta"))
    found = oc.equilibria(problem, _IDLE)
    axial = [e for e in found if e.state["x"] > 1e-9 > e.state["y"]]

    def point(offset: float) -> list[float]:
        """Where each state is multiplied by 1 - offset: fixed for 0, and as printed for 1."""
        x = (m2 - offset) / beta
        v = K * (1 - (gamma * x + m - offset) / r)
        return [v, x, (delta * v - m1 + offset) / alpha]

    M = jacobian(problem, (inner := interior(found)[0]).state, _IDLE)
    printed_C = M[0, 0] * (M[1, 2] * M[2, 1] + M[1, 1] * M[2, 2]) + M[0, 1] * M[1, 0] * M[2, 2]
    harsh = get("food-chain", m=3, q1=1.5, q2=1.5)
    origin = [e for e in oc.equilibria(harsh, {"e1": 1, "e2": 1}) if max(e.state.values()) < 1e-9]
    return [
        corrected(
            "Interior fixed point without fishing: v, x, y",
            ", ".join(f"{value:.6g}" for value in point(1)),
            list(inner.state.values()),
            point(0),
            "The printed point solves F(z) = 0 rather than F(z) = z.",
        ),
        corrected(
            "Fixed point without predators or fishing: v, x",
            f"{(m1 - 1) / delta:.6g}, {(m2 - 1) / beta:.6g}",
            [e.state[name] for e in axial for name in ("v", "x")],
            [m1 / delta, (r * (1 - m1 / delta / K) - m) / gamma],
            "The printed point is negative. The fixed point has v = (m1 + q1 e1) / delta.",
        ),
        corrected(
            "Theorem 2.1: the origin at m = 3, q1 e1 = q2 e2 = 1.5",
            "stable",
            [stability(e) for e in origin],
            "unstable",
            "The printed conditions make the three eigenvalues negative. Stability needs each between -1 and "
            "1, and here 1 + r - m = -1.8.",
        ),
        corrected(
            "Coefficient C of (5) at the interior fixed point",
            f"{printed_C:.6g}",
            [-np.prod(inner.eigenvalues).real],
            [coefficients(M)[2]],
            "C is minus the determinant. In the printed C, the product of the diagonal has the other sign.",
        ),
    ]


def _stability_tests() -> list[Claim]:
    agreed, enclosed, kinds = [], [], set()
    for r, (e1, e2) in product((0.2, 1, 2.5), ((0, 0), (1, 0.04))):
        problem, efforts = get("food-chain", r=r), {"e1": e1, "e2": e2}
        for e in interior(oc.equilibria(problem, efforts)):
            M = jacobian(problem, e.state, efforts)
            agreed.append(jury(M) == e.stable)
            enclosed.append(gershgorin(M, e.eigenvalues))
            kinds.add(e.stable)
    where = f"at {len(agreed)} corrected interior points, stable and unstable"
    exact = "exact" if all(agreed) and len(kinds) == 2 else "not confirmed"
    valid = "enclosed" if enclosed and all(enclosed) else "not enclosed"
    return [
        reproduced(f"Jury conditions against the eigenvalues, {where}", "exact", [exact], "exact"),
        reproduced(f"Eigenvalues within the Gershgorin bounds, {where}", "enclosed", [valid], "enclosed"),
    ]
