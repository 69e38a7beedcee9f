"""Finding, making and talking to the environment of each contestant."""

from __future__ import annotations

import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks import ROOT
from benchmarks.peers.cases import CASES, Setting
from benchmarks.peers.judge import true_error

REQUIREMENTS = {
    "yapss": "yapss==0.2.3",
    "rockit": "rockit-meco==0.6.7",
    "gekko": "gekko==1.3.3",
    "quantecon": "quantecon==0.11.4",
}
PEERS = ("yapss", "opti", "rockit", "gekko")
_HOME = ROOT / ".venv-peers"


def _own_python(name: str) -> Path:
    return _HOME / name / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(name: str) -> None:
    subprocess.run([sys.executable, "-m", "venv", _HOME / name], check=True)
    subprocess.run([_own_python(name), "-m", "pip", "install", "--quiet", REQUIREMENTS[name]], check=True)


def interpreter(name: str, given: Mapping[str, Path]) -> Path | None:
    """The Python that runs a contestant, if there is one. Opti shares ocfish's CasADi unless told not to."""
    path = given.get(name, _own_python(name) if name in REQUIREMENTS else Path(sys.executable))
    return path.absolute() if path.exists() else None


@dataclass(frozen=True)
class Attempt:
    case: str
    seconds: float
    objective: float = math.nan
    pieces: Any = ()
    failure: str = ""

    def error(self) -> float:
        return true_error(CASES[self.case], self.pieces)


class Contestant:
    """A worker that stays alive, so that repeats can be interleaved without paying for imports."""

    def __init__(self, name: str, python: Path) -> None:
        self.name = name
        self._log = tempfile.TemporaryFile("w+")  # noqa: SIM115 (closed by close)
        self._process = subprocess.Popen(
            [python, "-m", "benchmarks.peers.worker", name],
            cwd=ROOT,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
        )
        self.versions: str = self._reply()["versions"]

    def solve(self, case: str, setting: Setting) -> Attempt:
        print(json.dumps([case, setting]), file=self._process.stdin, flush=True)
        return Attempt(case, **self._reply())

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()
        self._log.close()

    def _reply(self) -> Any:
        assert self._process.stdout is not None
        if line := self._process.stdout.readline():
            return json.loads(line)
        self._log.seek(0)
        last = self._log.read().strip().rpartition("\n")[2]
        raise ChildProcessError(f"the process of {self.name} ended: {last}")
