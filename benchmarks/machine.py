"""The hardware and software behind a run."""

from __future__ import annotations

import os
import platform
from importlib.metadata import version
from pathlib import Path


def describe() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text(encoding="utf-8").splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    processor = next(names, platform.processor() or "an unknown processor")
    packages = ", ".join(f"{name} {version(name)}" for name in ("ocfish", "casadi", "numpy", "scipy"))
    return (
        f"{processor}, {os.cpu_count()} cores, {platform.system()} on {platform.machine()}; "
        f"Python {platform.python_version()}, {packages}."
    )
