"""Pontryagin's conditions along a trajectory, whichever method produced it."""
