"""The builder, its checks, and the frozen model that all else reads."""

from ocfish.model.batch import Batch
from ocfish.model.frozen import Model
from ocfish.model.graph import Graph
from ocfish.model.problem import Problem, freeze

__all__ = ["Batch", "Graph", "Model", "Problem", "freeze"]
