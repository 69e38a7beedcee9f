"""Proofs of concavity: `reading` turns expressions into signomials, and `proof` takes those apart."""

from ocfish.model.curvature.proof import is_concave
from ocfish.model.curvature.reading import Box

__all__ = ["Box", "is_concave"]
