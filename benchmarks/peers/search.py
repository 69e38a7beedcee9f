"""Find each peer's cheapest settings, which a user would find by trial, and record them.

Run `python -m benchmarks.peers.search PEER [PYTHON]` after changing a peer or its version.
"""

from __future__ import annotations

import json
import math
import os
import sys
from contextlib import closing
from itertools import product
from pathlib import Path
from typing import Any

from benchmarks.peers.cases import CASES, Setting
from benchmarks.peers.contestant import Contestant, interpreter
from benchmarks.timing import ONE_THREAD

RECORD = Path(__file__).with_name("settings.json")
LOOSE, TIGHT = 1e-4, 1e-8
_LEVELS = (1e-1, 1e-2, 1e-3, LOOSE, 1e-5, 1e-6, 1e-7, TIGHT)
_INTERVALS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072)
_PATIENCE = 2
"""No finer grid is tried once a solve has taken this many seconds."""


def recorded() -> dict[str, dict[str, list[dict[str, Any]]]]:
    """By peer and problem: each accuracy with the setting that reaches it, the tightest first."""
    return json.loads(RECORD.read_text(encoding="utf-8"))


def _smallest_mesh(peer: Contestant, case: str) -> dict[float, Setting]:
    """Shrink one arc's mesh at a time until none can lose a node, then take the fastest IPOPT options."""

    def suffices(setting: Setting) -> bool:
        return peer.solve(case, setting).error() <= TIGHT

    shapes = sorted(product((1, 2, 3, 4, 6, 8), range(2, 21)), key=math.prod)
    mesh = [(8, 12) if kind == "singular" else (1, 16) for kind in CASES[case].arcs]
    base, before = {"tol": 1e-10, "barrier": "adaptive"}, None
    if not suffices(base | {"mesh": mesh}):
        return {}
    while mesh != before:
        before = mesh
        for k in sorted(range(len(mesh)), key=lambda k: -math.prod(mesh[k])):
            trials = ([*mesh[:k], s, *mesh[k + 1 :]] for s in shapes if math.prod(s) < math.prod(mesh[k]))
            mesh = next((trial for trial in trials if suffices(base | {"mesh": trial})), mesh)
    options = product((1e-6, 1e-7, 1e-8, 1e-9, 1e-10), ("adaptive", "monotone"))
    good = filter(suffices, ({"mesh": mesh, "tol": tol, "barrier": barrier} for tol, barrier in options))
    return {TIGHT: min(good, key=lambda s: min(peer.solve(case, s).seconds for _ in range(3)))}


def _coarsest_grids(peer: Contestant, case: str) -> dict[float, Setting]:
    """The quickest grid at the tightest power of ten that any reaches, and the quickest at LOOSE."""
    tried = []
    for scheme in ("collocation",) if peer.name == "gekko" else ("collocation", "shooting"):
        for intervals in _INTERVALS:
            setting = {"scheme": scheme, "intervals": intervals, "tol": 1e-10}
            attempt = peer.solve(case, setting)
            tried.append((attempt.seconds, error := attempt.error(), setting))
            print(f"  {scheme}, {intervals}: {error:.1e} in {attempt.seconds:.2f} s {attempt.failure[:80]!r}")
            if error <= TIGHT or attempt.seconds > _PATIENCE:
                break
    tried.sort(key=lambda trial: trial[0])
    reached, kept = [level for level in _LEVELS if any(error <= level for _, error, _ in tried)], {}
    for level in sorted({*reached[-1:], *({LOOSE} & set(reached))}):
        setting = next(setting for _, error, setting in tried if error <= level)
        looser = (setting | {"tol": tol} for tol in (1e-6, 1e-8))
        kept[level] = next((s for s in looser if peer.solve(case, s).error() <= level), setting)
    return kept


def main(name: str, python: str = "") -> None:
    os.environ.update(ONE_THREAD)
    if (path := interpreter(name, {name: Path(python)} if python else {})) is None:
        sys.exit(f"{name} is not installed. Run: python -m benchmarks peers --install {name}")
    search, found = _smallest_mesh if name == "yapss" else _coarsest_grids, {}
    with closing(Contestant(name, path)) as peer:
        for case in CASES:
            found[case] = [{"accuracy": level, "setting": s} for level, s in search(peer, case).items()]
            print(case, found[case], flush=True)
    peers = [
        f' "{peer}": {{\n' + ",\n".join(f'  "{c}": {json.dumps(rows)}' for c, rows in cases.items()) + "\n }"
        for peer, cases in (recorded() | {name: found}).items()
    ]
    RECORD.write_text("{\n" + ",\n".join(peers) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
