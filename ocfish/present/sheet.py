"""A solution as a CSV table."""

from __future__ import annotations

import csv
import io

import numpy as np

from ocfish.files import PathLike, replacing
from ocfish.results.csv_text import as_text
from ocfish.results.solution import Solution


def write_csv(solution: Solution, path: PathLike) -> None:
    about = solution.problem
    columns = [("t", solution.t), *((name, solution[name]) for name in solution.names)]
    if solution.duals is not None:
        columns += [(f"costate({q.name})", solution.costate(q.name)) for q in about.states]
        columns += [(f"switching({q.name})", solution.switching(q.name)) for q in about.controls]
    header = io.StringIO()
    csv.writer(header).writerow(as_text(name) for name, _ in columns)
    text = header.getvalue()
    with replacing(path) as stream:
        # Without a byte-order mark, Excel reads anything beyond ASCII in the local code page.
        stream.write(text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace"))
        for row in np.column_stack([values for _, values in columns]):
            stream.write(f"{','.join(map(repr, row.tolist()))}\r\n".encode())
