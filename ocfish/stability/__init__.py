"""Equilibria, their stability and bifurcations, and reference points."""
