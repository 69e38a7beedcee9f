"""The catalogue: published harvesting problems, written against the public interface alone."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from ocfish import Problem
from ocfish.errors import unknown_name

__all__ = ["get", "names"]

_BUILDERS = {
    "tac": ("tac", "tac"),
    "clark": ("tac", "clark"),
    "warming": ("warming", "warming"),
    "warming-free": ("warming", "warming_free"),
    "food-chain": ("food_chain", "food_chain"),
    "food-chain-profit": ("food_chain", "food_chain_profit"),
    "cost-delay": ("delays", "cost_delay"),
    "harvest-delay": ("delays", "harvest_delay"),
    "two-zone": ("two_zone", "two_zone"),
    "two-zone-full": ("two_zone", "two_zone_full"),
    "lotka-volterra": ("lotka_volterra", "lotka_volterra"),
}


def names() -> dict[str, str]:
    """Each name in the catalogue, with a line that describes it."""
    return {name: (_builder(name).__doc__ or "").strip().partition("\n")[0] for name in _BUILDERS}


def get(name: str, /, **values: Any) -> Problem:
    """Build a catalogue problem, with other parameter values if given."""
    return _builder(name)().with_values(**values)


def _builder(name: str) -> Any:
    if name not in _BUILDERS:
        raise unknown_name("catalogue problem", name, _BUILDERS)
    module, function = _BUILDERS[name]
    return getattr(import_module(f"ocfish.problems.{module}"), function)
