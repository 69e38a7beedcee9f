"""The stored accuracy and counted work, and what counts as a regression from them."""

from __future__ import annotations

import json
from pathlib import Path

from benchmarks.report import Row

_SLACK = {"Iterations": 10, "Nodes": 12}
_GROWTH = 1.5
"""Rounding on another processor can cost a few iterations, or one more round of refinement."""
_ERROR_GROWTH = 10
_NOISE = 0.1
"""The share of the tolerance below which an error depends on where the last iteration happened to land."""


def key(row: Row) -> str:
    return f"{row['Problem']} by {row['Method']}"


def read(path: Path) -> dict[str, Row]:
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def write(path: Path, rows: list[Row]) -> None:
    """Replace the entries of these rows, and keep the others."""
    new = {key(r): {"Error": float(f"{r['Error']:.1e}")} | {name: r[name] for name in _SLACK} for r in rows}
    lines = [f' "{name}": {json.dumps(entry)}' for name, entry in (read(path) | new).items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def regressions(rows: list[Row], stored: dict[str, Row], tol: float) -> list[str]:
    found = []
    for row in rows:
        if (old := stored.get(key(row))) is None:
            found.append(f"{key(row)} is not in the baseline. Add it with --rewrite-baseline.")
            continue
        limits = {name: _GROWTH * old[name] + slack for name, slack in _SLACK.items()}
        limits["Error"] = max(_ERROR_GROWTH * old["Error"], _NOISE * tol)
        found += [
            f"{key(row)}: {name.lower()} rose from {old[name]:g} to {row[name]:.4g}, past {limit:.4g}."
            for name, limit in limits.items()
            if row[name] > limit
        ]
    return found
