"""The builder: a harvesting problem, declared piece by piece."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

import casadi as ca

from ocfish.errors import ModelError, unknown_name
from ocfish.model.constraints import Constraints
from ocfish.model.decisions import pinned, usual_pins
from ocfish.model.declarations import as_name, horizon_span, step_span, warn_of_slips
from ocfish.model.expressions import Expression, real
from ocfish.model.frozen import Model
from ocfish.model.graph import Graph
from ocfish.model.noise import Noise
from ocfish.model.spec import duration
from ocfish.model.symbols import allow_numpy, as_symbols, spread
from ocfish.model.variables import Variables
from ocfish.names import grouped

if TYPE_CHECKING:
    from ocfish.present.document import Document


class Problem(Variables, Constraints, Noise):
    """A harvesting model in the user's own units.

    Bounds, limits, initial values, lags and periods may be numbers or expressions of parameters.

    Parameters
    ----------
    name
        Shown in summaries and reports.
    horizon
        For continuous time: a number, `math.inf`, or `(shortest, longest)` for a free final time.
    steps
        For discrete time, instead of `horizon`: a whole number or `math.inf`.
    discount
        Payoffs at time t are weighted by exp(-discount * t).
    origin
        The date of time 0, such as 2025, for summaries, plots and reports. It changes no number.
    """

    def __init__(
        self,
        name: str,
        horizon: float | tuple[float, float] | None = None,
        steps: float | None = None,
        discount: Expression = 0,
        origin: float | None = None,
    ) -> None:
        if (horizon is None) == (steps is None):
            raise ModelError("Give either horizon= for continuous time or steps= for discrete time.")
        self.name = as_name(name, "The name of a problem")
        super().__init__(discrete=steps is not None)
        self._span = horizon_span(horizon) if steps is None else step_span(steps)
        self.discount = discount
        self._change(origin=None if origin is None else real(origin, "The origin"))
        warn_of_slips(horizon, self.discount, self._span[1])
        allow_numpy()

    @property
    def t(self) -> ca.SX:
        """Time, or the step number. In a terminal expression, the final time."""
        return as_symbols(self._spec.t)

    @property
    def values(self) -> dict[str, float]:
        """The value of each parameter."""
        return dict(self._values)

    @property
    def discount(self) -> float:
        """The discount rate. Assign a number or an expression of parameters to change it."""
        return self._discount.at(self._values, finite=True)

    @discount.setter
    def discount(self, rate: Expression) -> None:
        number = self._number(rate, "The discount rate")
        duration(number, self._values, discrete=False, zero=True)
        self._discount = number

    def dynamics(self, /, **by_state_name: Any) -> None:
        """The rate of change of each state; in discrete time, its next value.

        Parameters
        ----------
        **by_state_name
            One expression per state, and a vector or a list for a vector. They may be spread over several
            calls.
        """
        self._change(dynamics=self._by_state("dynamics", self._spec.dynamics, by_state_name))

    def maximize(self, running: Expression = 0, terminal: Expression = 0) -> None:
        """Maximise the discounted integral (or sum) of `running` plus the discounted `terminal`.

        Parameters
        ----------
        running
            The payoff per unit of time, or per step.
        terminal
            An expression of the final states, the final time and decisions.
        """
        self._aim(1, running, terminal)

    def minimize(self, running: Expression = 0, terminal: Expression = 0) -> None:
        """Minimise the discounted integral (or sum) of `running` plus the discounted `terminal`.

        Parameters
        ----------
        running
            The cost per unit of time, or per step.
        terminal
            An expression of the final states, the final time and decisions.
        """
        self._aim(-1, running, terminal)

    def with_values(self, /, **values: Any) -> Problem:
        """A copy with other parameter values, `horizon`, `steps` or `discount`.

        Parameters
        ----------
        **values
            The new values, by name. All others are kept. A vector takes one value for all entries or one
            each, and an entry can be named alone, as in `**{"w[2]": 0.4}`.
        """
        other = copy.copy(self)
        length = "steps" if self._spec.discrete else "horizon"
        for name, value in spread(values, self._values, "The value of parameter").items():
            if name in self._values:
                other._values[name] = real(value, f"The value of parameter {name!r}")
            elif name == length:
                other._span = step_span(value) if self._spec.discrete else horizon_span(value)
            elif name in ("horizon", "steps"):
                raise ModelError(f"Problem {self.name!r} takes {length}=, not {name}=.")
            elif name != "discount":
                raise unknown_name("parameter", name, [*grouped(self._values), length, "discount"])
        other.discount = values.get("discount", self._discount.value)
        for state in self._spec.states:
            state.start(other._values)
        for control in self._spec.controls:
            control.bounds.at(other._values)
        for shock in self._spec.shocks:
            shock.ends(other._values)
        for delay in self._spec.delays:
            duration(delay.lag, other._values, self._spec.discrete, zero=True)
        return other

    def _document(self) -> Document:
        from ocfish.present.statement import draft

        return draft(self.name, self._spec, self._values, self._span, self.discount)

    def _repr_html_(self) -> str:
        from ocfish.present.document import fragment

        return fragment(self._document())

    def __str__(self) -> str:
        from ocfish.present.document import as_plain_text

        return as_plain_text(self._document())

    def __repr__(self) -> str:
        states, controls = (
            list(grouped(v.name for v in part)) for part in (self._spec.states, self._spec.controls)
        )
        return f"Problem({self.name!r}, states={states}, controls={controls})"


def freeze(problem: Problem, *, noisy: bool = False) -> Model:
    """Check that the problem is complete, and fill in its values. Noise is refused unless `noisy`."""
    if not isinstance(problem, Problem):
        raise ModelError(f"Expected an ocfish.Problem, not {type(problem).__name__}.")
    if problem._spec.noisy and not noisy:
        raise ModelError(
            f"Problem {problem.name!r} has noise, and this takes a deterministic model. Find the optimal "
            "policy with ocfish.feedback(problem), try rules with ocfish.evaluate, or set each shock to its "
            "mean with problem.without_noise()."
        )
    if not problem._graph:
        problem._graph.append(Graph(pinned(problem._spec)))
    graph = problem._graph[0]
    values = problem.values | usual_pins(graph.spec, problem._values)
    return Model.of(problem.name, graph, values, problem._span, problem.discount)
