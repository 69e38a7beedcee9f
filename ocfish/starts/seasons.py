"""How often a model's own dependence on time changes direction."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.model import Model

_SAMPLES = 4096
"""Enough to count a thousand seasons."""
_GOLDEN = 0.618034
"""Jitter by the golden ratio keeps the samples from falling in step with a season."""
_OFF_REST, _OFF_ZERO = 1.01, 1e-9
"""The controls are scaled and shifted a little, so that a seasonal term in them does not vanish or cancel."""


def turning_points(model: Model, z: Array, end: float) -> int:
    """Twice the number of seasons up to `end`, with the states and controls kept at `z`."""
    if model.graph.autonomous:
        return 0
    t = end * (np.arange(_SAMPLES) + np.arange(_SAMPLES) * _GOLDEN % 1) / _SAMPLES
    nx = len(model.states)
    u = np.clip(
        z[nx : nx + len(model.controls)] * _OFF_REST + _OFF_ZERO, model.controls.lower, model.controls.upper
    )
    known = model.known(t[:1])[0] * np.tile([1, 0], len(model.graph.spec.series))
    at = model.graph.values(t[:, None], z[:nx], u, np.append(z[:nx], u)[model.sources], known, model.p)
    changes = np.diff(np.column_stack([at[name] for name in ("dynamics", "running", "paths")]), axis=0)
    return int((changes[1:] * changes[:-1] < 0).sum(axis=0).max())
