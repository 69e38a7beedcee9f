"""Optimal feedback policies by dynamic programming: `discrete` and `continuous` each hold one short loop."""
