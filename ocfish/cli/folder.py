"""The folder of --out."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from ocfish.errors import ModelError
from ocfish.files import as_path, write_text
from ocfish.results.crosscheck import Crosscheck
from ocfish.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Folder:
    """Writes files and lists them; with no path, it does nothing."""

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
            write_text(self._add(name), text + "\n")

    def file(self, name: str, write: Callable[[str], None]) -> None:
        """For a result that writes itself."""
        if self._path:
            write(self._add(name))

    def solution(self, stem: str, solution: Solution) -> None:
        """The one result of a command: its data, and the report on it."""
        self.data(stem, solution)
        self.report(solution)

    def data(self, stem: str, solution: Solution) -> None:
        if self._path:
            solution.save(self._add(f"{stem}.json"))
            solution.to_csv(self._add(f"{stem}.csv"))

    def report(self, result: Solution | Crosscheck) -> None:
        self.file("report.html", result.report)

    def plot(self, stem: str, solutions: Sequence[Solution]) -> None:
        if self._path:
            from ocfish.present.plots import figure

            self.figure(stem, lambda: figure(solutions, pyplot=False))

    def figure(self, stem: str, draw: Callable[[], Figure], endings: Sequence[str] = ("png", "pdf")) -> None:
        """Save a figure in each format. `draw` is called only if there is a folder."""
        if self._path:
            from ocfish.present.plots import save_figure

            drawn = draw()
            for ending in endings:
                save_figure(drawn, self._add(f"{stem}.{ending}"))

    def _add(self, name: str) -> str:
        assert self._path
        self.files += (str(self._path / name),)
        return self.files[-1]
