"""How times and memory are taken. It needs only the standard library, so the peers share it."""

from __future__ import annotations

import gc
import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
"""Idle BLAS threads spin, and would be charged to whatever is being timed."""


def cpu_seconds() -> float:
    """The CPU time of this process and of the children that it has waited for."""
    if os.name != "posix":
        return time.process_time()
    import resource

    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def timed(job: Callable[[], object]) -> float:
    gc.collect()
    began = cpu_seconds()
    job()
    return cpu_seconds() - began


def least(trials: Sequence[Callable[[], float]], repeats: int) -> list[float]:
    """The least seconds of each trial over rounds in which all take turns.

    Other work on the machine only ever adds time, and so does loading libraries in the first round.
    """
    rounds = [[trial() for trial in trials] for _ in range(1 + repeats)]
    return [min(column) for column in zip(*rounds[1:], strict=True)]


def memory(key: str) -> float:
    """In MB, or NaN where Linux's figures are absent. getrusage would report the parent's peak."""
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text(encoding="utf-8").splitlines():
            if line.startswith(key):
                return int(line.split()[1]) * 1024 / 1e6
    return math.nan
