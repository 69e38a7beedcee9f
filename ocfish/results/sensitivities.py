"""The derivatives of an optimal objective, as plain data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from ocfish.names import place

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sensitivities(dict[str, float]):
    """d(objective)/d(parameter) by name, read-only. It is NaN for the parameters in `missing`."""

    def __init__(
        self,
        slopes: Mapping[str, float],
        parameters: Mapping[str, float],
        objective: float,
        missing: Mapping[str, str],
    ) -> None:
        super().__init__(slopes)
        self._parameters, self._objective, self._missing = dict(parameters), objective, dict(missing)

    @property
    def missing(self) -> dict[str, str]:
        """Why a parameter has no derivative, by name."""
        return dict(self._missing)

    @property
    def elasticities(self) -> dict[str, float]:
        """Derivative * parameter / objective, largest in size first. NaN if the objective is 0."""
        found = {n: s * self._parameters[n] / (self._objective or math.nan) + 0.0 for n, s in self.items()}
        return dict(
            sorted(found.items(), key=lambda item: math.inf if math.isnan(item[1]) else -abs(item[1]))
        )

    def plot(self, most: int = 20, *, pyplot: bool = True) -> Figure:
        """The `most` largest elasticities as ranked bars."""
        from ocfish.present.study_plots import elasticity_figure

        return elasticity_figure(self.elasticities, most, pyplot)

    def __missing__(self, name: str) -> Any:
        """A vector's name gives an array."""
        return np.array(list(self.values()))[place(name, list(self), "parameter")]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self), self._parameters, self._objective, self._missing)

    def __str__(self) -> str:
        from ocfish.present.studies import sensitivities_text

        return sensitivities_text(self, self._parameters, self._objective)

    def _frozen(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("Sensitivities are read-only. Change a copy made with dict().")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _frozen
