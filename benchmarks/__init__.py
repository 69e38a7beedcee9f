"""Benchmarks of accuracy, work and speed. They are not part of the installed package."""
