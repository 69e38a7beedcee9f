"""The current-value Hamiltonian and its derivatives, evaluated along curves.

H = L + costate . f - price . g - density . c, with the user's sign. See `results.solution.Duals`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.guards import compounded
from ocfish.model import Batch, Graph, Model
from ocfish.model.batch import negated
from ocfish.numerics.grids import inside
from ocfish.results.curves import Curves

_JUST_INSIDE = 1e-100
"""Stands for a stock of 0, so that derivatives are limits from inside: that of x * sqrt(x) is 0, not NaN."""


class Inputs(NamedTuple):
    """The arguments of H, with a row for each point. The parameters `p` are one row for all."""

    t: Array
    x: Array
    u: Array
    d: Array
    """The delayed values."""
    k: Array
    """The known series; see `Model.known`."""
    p: Array
    costate: Array
    price: Array
    density: Array

    @property
    def primal(self) -> tuple[Array, ...]:
        """Those of the model itself, in the order of `Graph.inputs`."""
        return self.t, self.x, self.u, self.d, self.k, self.p

    def at(self, points: Any) -> Inputs:
        """The rows that this index selects."""
        return Inputs(*(a[points] if a.ndim == 2 else a for a in self))


class Hamiltonian:
    """The symbols and the expression, with `inputs` ending in costate, price and density."""

    def __init__(self, graph: Graph) -> None:
        self.costate = ca.SX.sym("costate", graph.x.numel())
        self.price = price = ca.SX.sym("price", graph.integrands.numel())
        density = ca.SX.sym("density", graph.paths.numel())
        self.inputs = [*graph.inputs, self.costate, price, density]
        self.expr = ca.dot(ca.vertcat(self.costate, ca.SX(1), *map(negated, (price, density))), graph.instant)
        nx, nu = graph.x.numel(), graph.u.numel()
        z = graph.variables
        self.gradient = ca.gradient(self.expr, z)
        hessian = ca.jacobian(self.gradient[nx:, 0], z[nx:, 0]) if nu else ca.SX(0, 0)
        self.H_uu, self.curvature = hessian[:nu, :nu], ca.diag(hessian) if hessian.numel() > 1 else hessian
        values = {n: getattr(graph, n) for n in ("dynamics", "running", "integrands", "paths", "outputs")}
        self.batch = Batch(self.inputs, values | {"gradient": self.gradient, "curvature": self.curvature})


def costate_drop(graph: Graph) -> Batch:
    """Of the graph's inputs and the point masses of the path multipliers: `drop`, mass . dc/dx."""
    mass = ca.SX.sym("mass", graph.paths.numel())
    return Batch([*graph.inputs, mass], {"drop": ca.gradient(ca.dot(mass, graph.paths), graph.x)})


@dataclass(frozen=True, eq=False)
class Path:
    """States and controls, costates, path densities and integral prices of one model."""

    model: Model
    primal: Curves
    """States, then controls; further columns are ignored."""
    dual: Curves
    """Costates first and path densities last, on the same edges."""
    prices: Array
    end: float

    def inputs(self, t: Array, piece: Array, middle: Array | None = None) -> Inputs:
        """The inputs of H at these times, seen from `middle`, by default that of their intervals."""
        model, edges = self.model, self.primal.edges
        nx, nc = len(model.states), len(model.paths)
        weights = self.primal.weights(t, piece)
        alike = self.primal.values.shape[1] == self.dual.values.shape[1]
        z = self._bounded(self.primal.weighted(weights, piece))
        dual = self.dual.weighted(weights if alike else self.dual.weights(t, piece), piece)
        costate = dual[:, :nx]
        if model.discrete:
            following = np.minimum(piece + 1, len(edges) - 2)
            costate = np.exp(-model.discount) * self.dual.values[following, 0, :nx]
        else:
            t = inside(t, (edges[piece] + edges[piece + 1]) / 2 if middle is None else middle)
        price = self.prices[model.integrals.rows(t)]
        if price.size:
            price = price * compounded(model.discount, t)[:, None]
        late, density = self.delayed(t), dual[:, dual.shape[1] - nc :]
        x, u = z[:, :nx], z[:, nx:]
        return Inputs(t[:, None], x, u, late, model.known(t), model.p, costate, price, density)

    def _bounded(self, columns: Array) -> Array:
        """States and controls, the latter within their bounds."""
        controls, nx = self.model.controls, len(self.model.states)
        z = columns[:, : nx + len(controls)]
        z[:, nx:] = np.minimum(np.maximum(z[:, nx:], controls.lower), controls.upper)
        if not z[:, :nx].all():
            z[:, :nx] += _JUST_INSIDE * ((z[:, :nx] == 0) & (self.model.states.lower == 0))
        return z

    def delayed(self, t: Array) -> Array:
        model = self.model
        late = np.empty((len(t), len(model.lags)))
        for j, (lag, source) in enumerate(zip(model.lags.tolist(), model.sources.tolist(), strict=True)):
            then = t - lag
            late[:, j] = self._bounded(self.primal(np.maximum(then, 0)))[:, source]
            if (early := then < 0).any():
                late[early, j] = model.history(then[early])[:, source]
        return late

    def evaluate(self, inputs: Inputs) -> dict[str, Array]:
        """The model and the derivatives of H at `inputs`.

        `gradient` is in the states and controls, and `curvature` in each control. Both include the
        advanced terms: what a value does now by being a delayed value later. `advanced` holds those of
        the states alone.
        """
        model, batch = self.model, self.model.graph.cached(Hamiltonian).batch
        nx, nu = len(model.states), len(model.controls)
        found, t = batch(*inputs), inputs.t[:, 0]
        gradient, curvature = found["gradient"][:, : nx + nu], found["curvature"][:, :nu]
        instant = gradient[:, :nx].copy()
        for j, (lag, source) in enumerate(zip(model.lags.tolist(), model.sources.tolist(), strict=True)):
            if (felt := t + lag < self.end).any():
                later = t[felt] + lag
                ahead = batch(*self.inputs(later, self.primal.piece(later), later))
                weight = np.exp(-model.discount * lag)
                gradient[felt, source] += weight * ahead["gradient"][:, nx + nu + j]
                if source >= nx:
                    curvature[felt, source - nx] += weight * ahead["curvature"][:, nu + j]
        return found | {"gradient": gradient, "curvature": curvature, "advanced": gradient[:, :nx] - instant}
