"""The five papers behind the catalogue, recomputed claim by claim through the public interface."""

from __future__ import annotations

from importlib import import_module

from ocfish.problems.papers.claims import Paper

from ocfish.errors import unknown_name

__all__ = ["NAMES", "reproduce"]

NAMES = ("tac", "warming", "food-chain", "delays", "two-zone")


def reproduce(name: str) -> Paper:
    """Recompute one paper's claims, and the data of its figures."""
    if name not in NAMES:
        raise unknown_name("paper", name, NAMES)
    return import_module(f"{__name__}.{name.replace('-', '_')}").reproduce()
