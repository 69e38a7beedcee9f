"""The part of the builder that declares noise, and the model without it."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, Self

import casadi as ca

from ocfish.errors import ModelError
from ocfish.limits import MAX_STATES
from ocfish.model.declarations import Declarations, Limits, as_size
from ocfish.model.graph import column
from ocfish.model.spec import Shock


class Noise(Declarations):
    """Shocks in discrete time, and diffusion in continuous time. All are independent of each other."""

    def noise(
        self, name: str, uniform: tuple[Limits, Limits] | None = None, size: int | None = None
    ) -> ca.SX:
        """Declare a shock that is drawn afresh at each step, after the control is chosen; return its symbol.

        It may stand in the dynamics, the running payoff, outputs and path constraints. Discrete time only.

        Parameters
        ----------
        name
            A name that the problem does not yet use.
        uniform
            `(low, high)` for a uniform shock: numbers or expressions of parameters. By default the shock is
            standard normal.
        size
            The length of a vector of independent shocks, whose `low` and `high` are one value for all
            entries or one each.
        """
        if not self._spec.discrete:
            raise ModelError(
                f"The shock {name!r} needs discrete time (steps=). In continuous time, give the coefficient "
                "of dW with problem.diffusion(x=...)."
            )
        if uniform is not None and (
            not isinstance(uniform, tuple | list) or len(uniform) != 2 or any(end is None for end in uniform)
        ):
            raise ModelError(f"uniform= of shock {name!r} must be (low, high), not {uniform!r}.")
        ends = dict(zip(("low end", "high end"), uniform or (None, None), strict=True))
        return self._declare("shock", self._shock, name, None if size is None else as_size(size, name), ends)

    def diffusion(self, /, **by_state_name: Any) -> None:
        """The coefficient of dW in each state's equation, in Ito's sense. Continuous time only.

        Each state has a Wiener process of its own. A state that is not named has no noise.

        Parameters
        ----------
        **by_state_name
            One expression per state, and a vector or a list for a vector. They may be spread over several
            calls.
        """
        if self._spec.discrete:
            raise ModelError(
                "A diffusion needs continuous time (horizon=). In discrete time, declare a shock with "
                "problem.noise('e') and use it in the dynamics."
            )
        self._change(diffusion=self._by_state("diffusion", self._spec.diffusion, by_state_name))

    def without_noise(self) -> Self:
        """A copy in which each shock is at its mean, and no state diffuses.

        This is not the mean of the model: exp(s * e - s**2 / 2) has the mean 1, but is below 1 at e = 0.
        """
        other, spec = copy.copy(self), self._spec
        if spec.noisy:
            symbols = column(shock.symbol for shock in spec.shocks)
            means = column(ca.SX(shock.mean) for shock in spec.shocks)
            calm = spec.mapped(lambda expr: ca.substitute(expr, symbols, means), lambda expr: expr)
            other._spec, other._graph = replace(calm, shocks=(), diffusion={}), []
            for shock in spec.shocks:
                del other._symbols[shock.symbol.element_hash()]
        return other

    def _shock(self, name: str, low: Any, high: Any) -> ca.SX:
        if len(self._spec.shocks) >= MAX_STATES:
            raise ModelError(f"Shock {name!r} exceeds the limit of {MAX_STATES:,} shocks.")
        shock = Shock(name, ca.SX(), None if low is None else self._range(f"shock {name!r}", low, high))
        shock.ends(self._values)
        shock = replace(shock, symbol=self._symbol(name, "shock"))
        self._change(shocks=(*self._spec.shocks, shock))
        return shock.symbol
