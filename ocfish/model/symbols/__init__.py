"""The symbols that the user holds, which follow NumPy, and the splitting of vectors into their entries."""

from ocfish.model.symbols.symbolic import Vector, as_symbols
from ocfish.model.symbols.vectors import allow_numpy, each, split, spread

__all__ = ["Vector", "allow_numpy", "as_symbols", "each", "split", "spread"]
