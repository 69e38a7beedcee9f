"""The sweep as textbooks give it: a fixed grid, and a fixed average of the old and the best control."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral, Real

import numpy as np

from ocfish.arrays import Array
from ocfish.budget import Budget
from ocfish.conditions.arcs import read_arcs
from ocfish.conditions.assemble import Extremal, assemble
from ocfish.errors import LimitReached, ModelError, NotConverged
from ocfish.limits import MAX_STEPS
from ocfish.model import Model
from ocfish.results.records import Stats
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start
from ocfish.sweep.features import refuse_binding_bounds
from ocfish.sweep.guess import first_guess
from ocfish.sweep.outcome import Stalled, assess, shortfall
from ocfish.sweep.runge_kutta import Passes

_PATIENCE = 50
"""Sweeps, divided by the relaxation, after which a change that has not halved counts as a cycle."""
_OUTER_STEPS = 40
"""Newton steps on the multipliers."""
_SWEEP_COST = 0.25
"""A sweep factorises nothing, so it counts as this share of a Newton iteration of its size."""


def solve_textbook(
    model: Model,
    tol: float,
    start: Start | None,
    budget: Budget,
    relaxation: float | str = 0.5,
    grid: int = 1000,
) -> Solution:
    """Repeat u <- (1 - relaxation) u + relaxation argmax H on `grid` Runge-Kutta steps.

    Raises `NotConverged` if the control does not settle or the result fails its certificate.
    """
    _check(relaxation, grid)
    with np.errstate(all="ignore"):
        with budget.stage("first guess", len(model.states) + len(model.controls)):
            run = _Run(
                model, tol, start, budget, float(relaxation), int(model.horizon if model.discrete else grid)
            )
        try:
            with budget.stage("textbook sweep", run.unknowns) as stage:
                try:
                    run.find_prices()
                finally:
                    stage.iterations = len(run.history)
                stage.outcome = f"J = {run.history[-1][0]:.10g}"
        except LimitReached as limit:
            raise LimitReached(str(limit), run.attempt(certified=False), limit.limit) from None
        except Stalled as stop:
            raise NotConverged(
                f"The textbook sweep did not converge: {stop}. Use relaxation='auto', a smaller relaxation, "
                "or method='sweep'.",
                run.attempt(),
            ) from None
        with budget.stage("certificate", run.unknowns) as stage:
            solution = run.attempt()
            assert solution is not None and solution.certificate is not None
            budget.errors.append(solution.error_estimate)
            stage.outcome = f"error {solution.error_estimate:.1e}; {shortfall(solution) or 'passed'}"
    refuse_binding_bounds(solution)
    if reason := shortfall(solution):
        raise NotConverged(
            f"The textbook sweep settled, but {reason}. Use a finer grid, or method='sweep'.", solution
        )
    return solution


def _check(relaxation: float | str, grid: int) -> None:
    if not isinstance(relaxation, Real) or not 0 < relaxation <= 1:
        raise ModelError(f"relaxation must be 'auto', or above 0 and at most 1, not {relaxation!r}.")
    if not isinstance(grid, Integral) or not 2 <= grid <= MAX_STEPS:
        raise ModelError(f"grid must be a whole number of steps from 2 to {MAX_STEPS:,}, not {grid!r}.")


class _Run:
    def __init__(
        self, model: Model, tol: float, start: Start | None, budget: Budget, relaxation: float, steps: int
    ) -> None:
        self.model, self.tol, self.budget, self.relaxation = model, tol, budget, relaxation
        self.passes, guess, nx = Passes(model, steps), first_guess(model, start, budget), len(model.states)
        self.u, self.sizes = guess.primal(self.passes.t)[:, nx:], guess.sizes[nx:]
        self.unknowns = len(self.passes.t) * len(guess.sizes)
        self.lower = np.concatenate([model.integrals.lower, model.terminals.lower])
        self.upper = np.concatenate([model.integrals.upper, model.terminals.upper])
        self.history: list[tuple[float, float]] = []
        self.best: tuple[Array, Array] | None = None

    def settle(self, prices: Array) -> Array:
        """Sweep under fixed multipliers until the control stays. Returns the values of the constraints."""
        least, mark, waited = np.inf, np.inf, 0
        while waited * self.relaxation < _PATIENCE:
            self.budget.check(self.unknowns)
            x, objective, values = self.passes.forward(self.u)
            costates = self.passes.backward(x, self.u, prices)
            if not np.isfinite(objective + x.sum() + costates.sum()):
                raise Stalled(f"sweep {len(self.history) + 1} turned NaN or infinite")
            step = self.passes.maximise(x, self.u, costates, prices, self.sizes) - self.u
            change = float((np.abs(step).mean(axis=0) / self.sizes).max(initial=0))
            self.history.append((objective, change))
            self.budget.spend(_SWEEP_COST * self.unknowns)
            self.budget.report(
                f"textbook sweep {len(self.history)}: J = {objective:.8g}, change {change:.1e}"
            )
            if change < least:
                least, self.best = change, (self.u, prices)
            if change < 1e-2 * self.tol:
                return values
            mark, waited = (change, 0) if change < mark / 2 else (mark, waited + 1)
            self.u = self.u + self.relaxation * step
        raise Stalled(
            f"after {len(self.history)} sweeps the control still changed by {change:.1%} of its size"
        )

    def find_prices(self) -> None:
        """Newton's method on value = clip(value + price, lower, upper), in scaled terms, by differences."""
        _, objective, first = self.passes.forward(self.u)
        values, y = self.settle(np.zeros(len(first))), np.zeros(len(first))
        limits = np.nan_to_num([self.lower, self.upper], posinf=0, neginf=0)
        size = np.abs(np.vstack([first, values, limits])).max(axis=0) + 1e-300
        unit = self.model.sense * (max(abs(objective), abs(self.history[-1][0])) or 1.0) / size
        lower, upper, c, radius, previous = self.lower / size, self.upper / size, values / size, 0.5, y
        for _ in range(_OUTER_STEPS):
            miss = c - np.clip(c + y, lower, upper)
            if np.abs(miss).max(initial=0) < 0.3 * self.tol:
                return
            increment, eye = np.sqrt(self.tol), np.eye(len(y))
            slopes = np.column_stack(
                [(self.settle((y + increment * e) * unit) / size - c) / increment for e in eye]
            )
            loose = (lower < c + y) & (c + y < upper)
            step = np.linalg.solve(np.where(loose[:, None], eye, 1e-9 * eye - slopes), miss)
            # Where the control rests on a bound the slopes vanish, and only the radius limits the step.
            radius *= 0.5 if step @ previous < 0 else 2
            previous = step * min(1, radius / np.abs(step).max())
            y = y + previous
            c = self.settle(y * unit) / size
        raise Stalled("no multipliers were found that meet the constraints")

    def attempt(self, certified: bool = True) -> Solution | None:
        """The control that changed least under the last multipliers, with all that follows from it."""
        if self.best is None:
            return None
        model, t, (u, prices) = self.model, self.passes.t, self.best
        x, objective, _ = self.passes.forward(u)
        present = self.passes.backward(x, u, prices)
        costates = present * np.exp(np.minimum(model.discount * t, 700))[:, None]
        if model.discrete:
            edges, parts = np.append(t, t[-1] + 1), [a[:, None] for a in (x, u, costates)]
        else:
            f = self.passes.hamiltonian(x, u, present, prices)["flows"][:, : x.shape[1]]
            middle = (x[:-1] + x[1:]) / 2 + t[1] / 8 * (f[:-1] - f[1:])
            edges, parts = t, [np.stack([x[:-1], middle, x[1:]], axis=1)]
            parts += [np.stack([a[:-1], a[1:]], axis=1) for a in (u, costates)]
        paths = len(model.paths)
        densities, jumps = np.zeros((len(edges) - 1, 1, paths)), np.zeros((len(edges), paths))
        integrals, terminals = np.split(prices, [len(model.integrals)])
        found = Extremal(
            edges, parts[0], parts[1], parts[2], densities, jumps, integrals, terminals, objective
        )
        stats = Stats(len(self.history), 1, len(t), x.size + u.size, tuple(self.history))
        solution = replace(assemble(model, found, "textbook", self.tol), stats=stats)
        return (
            assess(model, solution)[0]
            if certified
            else replace(solution, structure=read_arcs(model, solution))
        )
