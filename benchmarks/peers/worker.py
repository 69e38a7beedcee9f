"""One contestant's process. It answers each line of JSON on standard input with one timed solve."""

from __future__ import annotations

import gc
import json
import os
import sys
from importlib import import_module
from importlib.metadata import version

from benchmarks.peers.cases import CASES
from benchmarks.timing import cpu_seconds


def serve(name: str) -> None:
    # Solvers print from C, which would garble the replies.
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    module = import_module(f"benchmarks.peers.with_{name}")
    versions = ", ".join(f"{package} {version(package)}" for package in module.PACKAGES)
    print(json.dumps({"versions": versions}), file=replies, flush=True)
    for line in sys.stdin:
        case, setting = json.loads(line)
        gc.collect()
        began = cpu_seconds()
        try:
            objective, read = module.solve(CASES[case], setting)
            reply = {"seconds": cpu_seconds() - began, "objective": float(objective), "pieces": read()}
        except Exception as error:  # some peers raise nothing more specific
            reason = f"{type(error).__name__}: {error}".splitlines()[0]
            reply = {"seconds": cpu_seconds() - began, "failure": reason}
        print(json.dumps(reply, default=lambda array: array.tolist()), file=replies, flush=True)


if __name__ == "__main__":
    serve(sys.argv[1])
