"""El Hakki, Mchich and Bergam, "Management of fisheries with variable market price".

The paper poses no optimisation and gives no values for its full system. The recovery problem, with its
horizon and discount rate, is assumed. So are the zones, which differ but aggregate to the paper's Figure 9.
"""

from __future__ import annotations

import casadi as ca

import ocfish as oc


def two_zone() -> oc.Problem:
    """Rebuild a stock whose rising price keeps the fleet fishing (El Hakki et al., aggregated)."""
    problem = oc.Problem("two-zone", horizon=40, discount=0.05)
    Q, A, c, K, r, D, n0, E0 = problem.parameters(Q=1, A=9, c=0.5, K=40, r=0.5, D=20, n0=8, E0=20)
    n = problem.state("n", initial=n0, lower=0)
    E = problem.state("E", initial=E0, lower=0)
    u = problem.control("u", lower=0, upper=1)
    catch = problem.output("catch", u * Q * n * E / (n + D))
    # Demand A / price meets the catch. While nothing is landed there is no market, and 0 stands for that.
    problem.output("price", ca.if_else(catch > 0, A / catch, 0))
    problem.dynamics(n=r * n * (1 - n / K) - catch, E=A - c * E)
    problem.maximize(catch)
    problem.terminal("recovery", n - K / 2, lower=0)
    return problem


def two_zone_full() -> oc.Problem:
    """The same fishery zone by zone, with fast migration and a fast price: a stiff model."""
    problem = oc.Problem("two-zone-full", horizon=40, discount=0.05)
    epsilon, A, D, alpha = problem.parameters(epsilon=0.01, A=9, D=20, alpha=1)
    k, k_prime, m, m_prime = problem.parameters(k=3, k_prime=2, m=1, m_prime=4)
    r1, r2, k1, k2 = problem.parameters(r1=0.4, r2=0.65, k1=24, k2=16)
    q1, q2, c1, c2 = problem.parameters(q1=3, q2=2, c1=0.7, c2=0.45)
    starts = {"n1": 4, "n2": 4, "E1": 10, "E2": 10, "p": 2}
    n1, n2, E1, E2, p = (
        problem.state(name, initial=problem.parameter(f"{name}_0", start), lower=0)
        for name, start in starts.items()
    )
    u = problem.control("u", lower=0, upper=1)
    n = problem.output("n", n1 + n2)
    problem.output("E", E1 + E2)
    h1, h2 = u * q1 * n1 * E1 / (n + D), u * q2 * n2 * E2 / (n + D)
    catch = problem.output("catch", h1 + h2)
    fish, boats = (k * n2 - k_prime * n1) / epsilon, (m * E2 - m_prime * E1) / epsilon
    problem.dynamics(
        n1=fish + r1 * n1 * (1 - n1 / k1) - h1,
        n2=-fish + r2 * n2 * (1 - n2 / k2) - h2,
        E1=boats + p * h1 - c1 * E1,
        E2=-boats + p * h2 - c2 * E2,
        p=alpha * (A / p - catch) / epsilon,
    )
    problem.maximize(catch)
    nu1, nu2 = k / (k + k_prime), k_prime / (k + k_prime)
    capacity = (nu1 * r1 + nu2 * r2) / (r1 * nu1**2 / k1 + r2 * nu2**2 / k2)
    problem.terminal("recovery", n - capacity / 2, lower=0)
    return problem


def aggregate(full: oc.Problem) -> dict[str, float]:
    """The parameters of `two-zone` that `two-zone-full` tends to as epsilon goes to 0: equation (3.2).

    Fish settle between the zones in the shares nu = k : k', and boats in the shares mu = m : m'.
    """
    v = full.values
    nu1, mu1 = v["k"] / (v["k"] + v["k_prime"]), v["m"] / (v["m"] + v["m_prime"])
    nu2, mu2 = 1 - nu1, 1 - mu1
    r = nu1 * v["r1"] + nu2 * v["r2"]
    return {
        "Q": v["q1"] * nu1 * mu1 + v["q2"] * nu2 * mu2,
        "A": v["A"],
        "c": mu1 * v["c1"] + mu2 * v["c2"],
        "K": r / (v["r1"] * nu1**2 / v["k1"] + v["r2"] * nu2**2 / v["k2"]),
        "r": r,
        "D": v["D"],
        "n0": v["n1_0"] + v["n2_0"],
        "E0": v["E1_0"] + v["E2_0"],
    }
