"""Print an OpenBLAS core type that this processor supports and that is not in use, or nothing.

Other kernels round differently, so a test that passes by luck under one tends to fail under another.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

VARIABLE = "OPENBLAS_CORETYPE"
NEEDS = {"Haswell": {"avx2", "fma"}, "Sandybridge": {"avx"}, "Nehalem": {"sse4_2"}}
"""Core types that are old enough for any build of OpenBLAS, with the processor's flags that each needs."""
SAME_KERNELS = {"Zen": "Haswell"}
"""OpenBLAS gives the first nearly all the kernels of the second, so they would round alike."""
LOAD = "import numpy, scipy.linalg, casadi; casadi.load_nlpsol('ipopt')"


def cores(**settings: str) -> list[str]:
    """The core type that each copy of OpenBLAS reports. CasADi's has only one, and is silent."""
    environment = os.environ | settings | {"OPENBLAS_VERBOSE": "2"}
    run = subprocess.run(
        [sys.executable, "-c", LOAD], env=environment, capture_output=True, text=True, check=True
    )
    return re.findall(r"^Core: (\w+)", run.stderr, re.MULTILINE)


def choose() -> tuple[str, str]:
    """The core type, which is empty if there is none, and a sentence for the log."""
    if pinned := os.environ.get(VARIABLE):
        return "", f"this machine sets {VARIABLE}={pinned}, which is not ours to override"
    info = Path("/proc/cpuinfo")
    flags = set(info.read_text(encoding="utf-8").split()) if info.exists() else set()
    usual = cores()
    taken = {SAME_KERNELS.get(core, core) for core in usual}
    for core, needed in NEEDS.items():
        if needed <= flags and core not in taken and set(found := cores(**{VARIABLE: core})) == {core}:
            return (
                core,
                f"{core} in place of {', '.join(sorted(set(usual)))}, in {len(found)} copies of OpenBLAS",
            )
    return "", "the processor and the libraries allow no other"


if __name__ == "__main__":
    core, reason = choose()
    print(f"{'Second core type' if core else 'Skipping the second core type'}: {reason}.", file=sys.stderr)
    print(core)
