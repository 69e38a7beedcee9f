"""Optimal harvesting, solved by direct and indirect methods and checked against Pontryagin's conditions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ocfish.errors import Infeasible, ModelError, NotConverged, OcfishError
from ocfish.model import Problem
from ocfish.results.policy import Policy
from ocfish.results.records import Arc, Certificate
from ocfish.results.solution import Solution

if TYPE_CHECKING:
    from ocfish.driver.crosscheck import crosscheck
    from ocfish.driver.feedback import feedback
    from ocfish.driver.multistart import multistart
    from ocfish.driver.solve import solve
    from ocfish.driver.verify import verify
    from ocfish.fisheries.ages import age_structured
    from ocfish.fisheries.production import fox, pella_tomlinson, schaefer
    from ocfish.inputs.series import read_series
    from ocfish.present.convergence import plot_convergence
    from ocfish.present.diagrams import plot_bifurcations, plot_phase, plot_yield
    from ocfish.present.overlay import plot
    from ocfish.present.status import plot_kobe, plot_status
    from ocfish.results.crosscheck import Crosscheck
    from ocfish.results.storage import load
    from ocfish.simulation.simulate import simulate
    from ocfish.stability.bifurcations import bifurcations
    from ocfish.stability.equilibria import equilibria
    from ocfish.stability.reference import reference_points
    from ocfish.stability.turnpikes import turnpike, turnpikes
    from ocfish.study.evaluate import evaluate
    from ocfish.study.robust import robust, robustness
    from ocfish.study.scan import scan
    from ocfish.study.sensitivities import sensitivities
    from ocfish.symbolic.conditions import pontryagin

__version__ = "0.2.0"

__all__ = [
    "Arc",
    "Certificate",
    "Crosscheck",
    "Infeasible",
    "ModelError",
    "NotConverged",
    "OcfishError",
    "Policy",
    "Problem",
    "Solution",
    "age_structured",
    "bifurcations",
    "crosscheck",
    "equilibria",
    "evaluate",
    "feedback",
    "fox",
    "load",
    "multistart",
    "pella_tomlinson",
    "plot",
    "plot_bifurcations",
    "plot_convergence",
    "plot_kobe",
    "plot_phase",
    "plot_status",
    "plot_yield",
    "pontryagin",
    "read_series",
    "reference_points",
    "robust",
    "robustness",
    "scan",
    "schaefer",
    "sensitivities",
    "simulate",
    "solve",
    "turnpike",
    "turnpikes",
    "verify",
]

_ON_DEMAND = {
    "Crosscheck": "results.crosscheck",
    "age_structured": "fisheries.ages",
    "bifurcations": "stability.bifurcations",
    "crosscheck": "driver.crosscheck",
    "equilibria": "stability.equilibria",
    "evaluate": "study.evaluate",
    "feedback": "driver.feedback",
    "fox": "fisheries.production",
    "load": "results.storage",
    "multistart": "driver.multistart",
    "pella_tomlinson": "fisheries.production",
    "plot": "present.overlay",
    "plot_bifurcations": "present.diagrams",
    "plot_convergence": "present.convergence",
    "plot_kobe": "present.status",
    "plot_phase": "present.diagrams",
    "plot_status": "present.status",
    "plot_yield": "present.diagrams",
    "pontryagin": "symbolic.conditions",
    "read_series": "inputs.series",
    "reference_points": "stability.reference",
    "robust": "study.robust",
    "robustness": "study.robust",
    "scan": "study.scan",
    "schaefer": "fisheries.production",
    "sensitivities": "study.sensitivities",
    "simulate": "simulation.simulate",
    "solve": "driver.solve",
    "turnpike": "stability.turnpikes",
    "turnpikes": "stability.turnpikes",
    "verify": "driver.verify",
}


def __getattr__(name: str) -> Any:
    """Import each part when it is first used, which keeps `import ocfish` quick."""
    if name == "problems":
        return import_module("ocfish.problems")
    if name not in _ON_DEMAND:
        raise AttributeError(f"module 'ocfish' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"ocfish.{_ON_DEMAND[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
