"""What a command leaves: how it ended, the one place that prints that, and the files that it wrote."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ocfish.errors import ModelError, OcfishError, status_of
from ocfish.files import as_path, write_text
from ocfish.present.data import trace_data
from ocfish.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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


class Folder:
    """The folder of --out. It writes files and lists them; with no path, it does nothing."""

    def __init__(self, path: str | None) -> None:
        self.files: tuple[str, ...] = ()
        self._path = None if path is None else as_path(path)
        if self._path is not None:
            # Found out now, rather than after a long solve.
            nearest = next(p for p in (self._path, *self._path.absolute().parents) if os.path.lexists(p))
            if not (os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)):
                raise ModelError(f"Cannot write to {path}: {nearest} is not a writable folder. Change --out.")

    def text(self, name: str, text: str) -> None:
        if self._path:
            write_text(self.listed(name), text + "\n")

    def file(self, name: str, write: Callable[[str], None]) -> None:
        """For a result that writes itself."""
        if self._path:
            write(self.listed(name))

    def data(self, stem: str, solution: Solution) -> None:
        self.file(f"{stem}.json", solution.save)
        self.file(f"{stem}.csv", solution.to_csv)

    def plot(self, stem: str, solutions: Sequence[Solution]) -> None:
        if self._path:
            from ocfish.present.plots import figure

            self.figure(stem, lambda: figure(solutions, pyplot=False))

    def figure(self, stem: str, draw: Callable[[], Figure], endings: Sequence[str] = ("png", "pdf")) -> None:
        """Save a figure in each format. `draw` is called only if there is a folder."""
        if self._path:
            from ocfish.present.canvas import save_figure

            drawn = draw()
            for ending in endings:
                save_figure(drawn, self.listed(f"{stem}.{ending}"))

    def listed(self, name: str) -> str:
        """The path of a file that is about to be written."""
        assert self._path
        self.files += (str(self._path / name),)
        return self.files[-1]
