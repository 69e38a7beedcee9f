"""How a command ended, and the one place that prints it."""

from __future__ import annotations

import json
import os
import sys
from dataclasses import dataclass, field
from typing import Any

from ocfish.errors import ModelError, OcfishError, status_of
from ocfish.present.data import trace_data

_EXIT = {"done": 0, "bad input": 2, "interrupted": 130}


@dataclass(frozen=True)
class Outcome:
    status: str
    """One of `_EXIT`; any other exits with 1."""
    text: str = ""
    """For standard output."""
    data: dict[str, Any] = field(default_factory=dict)
    """For standard output under --json."""
    error: str = ""
    """For standard error."""
    files: tuple[str, ...] = ()

    def json(self) -> str:
        content: dict[str, Any] = {"status": self.status, **self.data}
        if self.error:
            content["error"] = self.error
        if self.files:
            content["files"] = list(self.files)
        return json.dumps(content, indent=2, allow_nan=False)


def failure(error: OcfishError) -> Outcome:
    """With the trace, except for bad input that was refused before any solve began."""
    traced = error.trace or not isinstance(error, ModelError)
    return Outcome(
        status_of(error), data={"trace": trace_data(error.trace)} if traced else {}, error=str(error)
    )


def show(outcome: Outcome, as_json: bool) -> int:
    """Print the outcome, and return its exit status."""
    written = "\n  ".join(["Wrote", *outcome.files]) if outcome.files else ""
    text = outcome.json() if as_json else "\n\n".join(filter(None, [outcome.text, written]))
    status = _EXIT.get(outcome.status, 1)
    try:
        if text:
            encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except OSError as error:
        # Python flushes again on exit, which would fail again, with a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # a reader such as `head` may leave early
            print(f"ocfish: Cannot write the output: {error.strerror}.", file=sys.stderr)
            status = status or _EXIT["bad input"]
    if outcome.error:
        print(f"ocfish: {outcome.error}", file=sys.stderr)
    return status
