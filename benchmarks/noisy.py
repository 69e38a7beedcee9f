"""Models under noise whose optimal feedback is known."""

from __future__ import annotations

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy.linalg import solve_discrete_are

import ocfish as oc

REED_ESCAPEMENT, REED_LOW, REED_LEVEL = 0.3833363986, 2.832791591521, 2.853268041854
"""By Nystrom's method: S, V(0.1), and V(x) - x above S."""
TWO_SPECIES = ((0.5, -0.2), (0.2, 0.5))
THREE_SPECIES = ((0.5, -0.2, 0), (0.2, 0.5, -0.1), (0, 0.2, 0.5))


def reed(initial: float = 0.5, unit: float = 1, steps: float = math.inf) -> oc.Problem:
    """Constant escapement under Beverton-Holt recruitment with lognormal noise."""
    problem = oc.Problem("reed", steps=steps, discount=-math.log(0.95))
    x = problem.state("x", initial=initial * unit, lower=0)
    h = problem.control("h", lower=0, upper=x)
    problem.dynamics(x=ca.exp(0.3 * problem.noise("e") - 0.045) * 2 * (x - h) / (1 + (x - h) / unit))
    problem.maximize(h)
    return problem


def bounded_reed() -> oc.Problem:
    """The stock never falls below the escapement of 47.5, and V(x) = x + 451.25 above it."""
    problem = oc.Problem("bounded reed", steps=math.inf, discount=math.log(1.05))
    x = problem.state("x", initial=75, lower=0)
    h = problem.control("h", lower=0, upper=x)
    problem.dynamics(x=problem.noise("z", uniform=(0.9, 1.1)) * (x - h) * (2 - (x - h) / 100))
    problem.maximize(h)
    return problem


class LogLinear:
    """x_i' = exp(sigma e_i + drift) prod_j s_j^a_ij, with the payoff sum_i ln h_i.

    With V = sum_i c_i ln x_i + constant, Bellman's equation gives c = 1 + beta a^T c and h_i = x_i / c_i.
    """

    def __init__(
        self,
        powers: Sequence[Sequence[float]],
        beta: float = 0.95,
        sigma: float = 0.1,
        drift: float = -0.005,
        steps: float = math.inf,
        shared: bool = False,
    ) -> None:
        self.a, self.beta, self.drift, self.steps = np.array(powers), beta, drift, steps
        count = len(self.a)
        self.problem = problem = oc.Problem("log-linear", steps=steps, discount=-math.log(beta))
        x = problem.state("x", initial=[0.5] * count, lower=0)
        h = problem.control("h", lower=0, upper=x)
        e = [problem.noise("e")] * count if shared else problem.noise("e", size=count)
        left = [math.prod((x[j] - h[j]) ** p for j, p in enumerate(row) if p) for row in powers]
        problem.dynamics(x=[ca.exp(sigma * e[i] + drift) * left[i] for i in range(count)])
        problem.maximize(ca.sum1(ca.log(h)), ca.sum1(ca.log(x)) if steps < math.inf else 0)

    def exact(self, t: int = 0) -> tuple[np.ndarray, float]:
        """c and the constant."""
        c, constant = np.ones(len(self.a)), 0.0
        for _ in range(int(min(self.steps - t, 40 / (1 - self.beta)))):
            kept = self.beta * self.a.T @ c
            constant = self.beta * (constant + self.drift * c.sum())
            c = 1 + kept
            constant += float(np.sum(kept * np.log(kept / c) - np.log(c)))
        return c, constant

    def value(self, x: np.ndarray, t: int = 0) -> np.ndarray:
        c, constant = self.exact(t)
        return np.log(x) @ c + constant


def brock_mirman() -> LogLinear:
    return LogLinear([[0.4]], beta=0.96, drift=0)


class LinearQuadratic:
    """x' = A x + B u + w, minimising x.x + u.u / 2. Riccati's equation gives V = x.P x + constant."""

    def __init__(
        self,
        a: Sequence[Sequence[float]] = ((0.9, -0.2), (0.1, 0.8)),
        b: Sequence[Sequence[float]] = ((-1,), (0,)),
        deviations: Sequence[float] = (0.1, 0.05),
        initial: Sequence[float] = (0.5, -0.3),
        beta: float = 0.95,
    ) -> None:
        A, B, sigma = np.array(a, dtype=float), np.array(b, dtype=float), np.array(deviations)
        self.problem = problem = oc.Problem("linear-quadratic", steps=math.inf, discount=-math.log(beta))
        x, u = problem.state("x", initial=list(initial)), problem.control("u", size=B.shape[1])
        problem.dynamics(x=A @ x + B @ u + sigma * problem.noise("w", size=len(A)))
        problem.minimize(ca.sumsqr(x) + ca.sumsqr(u) / 2)
        root = math.sqrt(beta)
        self.P = solve_discrete_are(root * A, root * B, np.eye(len(A)), np.eye(B.shape[1]) / 2)
        self.gain = -np.linalg.solve(
            np.eye(B.shape[1]) / 2 + beta * B.T @ self.P @ B, beta * B.T @ self.P @ A
        )
        self.constant = beta / (1 - beta) * float(np.diag(self.P) @ sigma**2)

    def value(self, x: np.ndarray) -> np.ndarray:
        return np.einsum("...i,ij,...j->...", x, self.P, x) + self.constant


class StochasticLogistic:
    """dx = (r x (1 - x) - q) dt + sigma x dW, with the payoff -1 / q - c q / x^2.

    V = -phi / x - phi r / discount and q = x / sqrt(phi + c).
    """

    def __init__(self, r: float = 0.5, sigma: float = 0.3, c: float = 0.2, discount: float = 0.05) -> None:
        self.problem = problem = oc.Problem("stochastic logistic", horizon=math.inf, discount=discount)
        x, q = problem.state("x", initial=0.5, lower=0), problem.control("q", lower=0)
        problem.dynamics(x=r * x * (1 - x) - q)
        problem.diffusion(x=sigma * x)
        problem.maximize(-1 / q - c * q / x**2)
        rate = r + discount - sigma**2
        self.phi = 2 * (1 + math.sqrt(1 + c * rate**2)) / rate**2
        self.share, self.level = 1 / math.sqrt(self.phi + c), -self.phi * r / discount

    def value(self, x: np.ndarray) -> np.ndarray:
        return self.level - self.phi / x
