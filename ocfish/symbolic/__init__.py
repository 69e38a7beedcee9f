"""Pontryagin's conditions as formulas, and the check of a user's own. Only this package imports SymPy."""
