"""The command scan."""

from __future__ import annotations

import logging
import math
import re
import time
import warnings
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Generator
from contextlib import ExitStack, closing
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ocfish.cli import options
from ocfish.cli.outcome import Folder, Outcome
from ocfish.errors import ModelError
from ocfish.files import as_path
from ocfish.limits import Clock
from ocfish.model import Problem
from ocfish.present.text import notes
from ocfish.results.codec import number

if TYPE_CHECKING:
    from ocfish.inputs.cases import Cases
    from ocfish.results.scan import Columns, Record

log = logging.getLogger("ocfish")

_TABLE = "scan.csv"
_BAR = 24
_LONGEST_AXIS = 1_000_000


def configure_scan(parser: ArgumentParser) -> None:
    options.add_target(parser)
    add = parser.add_argument
    add(
        "cases",
        nargs="?",
        metavar="CASES",
        help="a CSV or .xlsx file: a column per parameter, a row per case",
    )
    meaning = "instead of a file: evenly spaced values, or a list as in NAME=1,2,5"
    options.add_repeated(parser, "--grid", "NAME=LOW:HIGH:COUNT", meaning, _axis)
    options.add_method(parser)
    options.add_accuracy(parser)
    options.add_search(parser)
    options.add_verbose(parser)
    add("--workers", type=int, metavar="N", help="local processes (default: one per core, where that pays)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")
    add("--cold", action="store_true", help="start no case from the solution of another")
    add("--restart", action="store_true", help="replace the rows in --out instead of resuming")
    options.add_reading(parser, "file")


def run_scan(args: Namespace, folder: Folder) -> Outcome:
    """Solve many cases, from a table or a grid. With --out, a stopped scan resumes."""
    from ocfish.present.studies import Digest
    from ocfish.study.scan import columns_of

    problem = options.problem_of(args)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        cases = _cases(problem, args)
    doubts, columns = [str(warning.message) for warning in caught], columns_of(problem, cases)
    digest, points, rows, resumed = Digest(problem.name, columns), None, [], 0
    if args.out is not None:
        from ocfish.present.study_plots import Points

        points = Points(problem.name, columns)
        folder.listed(_TABLE)
    began = time.monotonic()
    with closing(_records(problem, cases, columns, args, doubts)) as records:
        for done, (record, old) in enumerate(records, 1):
            digest.add(record)
            if points:
                points.add(record)
            elif args.json:
                rows.append({name: number(v) if isinstance(v, float) else v for name, v in record.items()})
            resumed += old
            pace = (time.monotonic() - began) / (done - resumed) if done > resumed else 0
            Clock().report(_bar(done, len(cases), digest.failed, pace))
    kept = [f"{resumed:,} rows were kept from an earlier run."] if resumed else []
    text = "\n".join([str(digest), *notes(doubts + kept)])
    counts = {"cases": len(cases), "solved": digest.counts["solved"], "failed": digest.failed}
    data = {"problem": problem.name, **counts, "resumed": resumed, "notes": doubts}
    folder.text("scan.txt", text)
    if points:
        folder.figure("scan", lambda: points.figure(pyplot=False))
    return Outcome(
        "cases failed" if digest.failed else "done",
        text,
        data if points else data | {"rows": rows},
        f"{digest.failed:,} of {len(cases):,} cases were not solved." if digest.failed else "",
    )


def _cases(problem: Problem, args: Namespace) -> Cases:
    from ocfish.inputs.cases import read_cases

    if (args.cases is None) == (not args.grid):
        raise ModelError("Give either a CSV file of cases, or --grid NAME=LOW:HIGH:COUNT.")
    if len(dict(args.grid)) < len(args.grid):
        raise ModelError("--grid has the same name twice. List all its values in one.")
    source = dict(args.grid) or args.cases
    cases = read_cases(problem, source, strict=False, **options.passed_on(args, *options.READING))
    if both := [name for name, _ in args.set if name in cases.names]:
        raise ModelError(f"{both[0]!r} is given by the cases and by --set. Leave out one.")
    if args.cases and args.out is not None:
        table = _table(args)
        if table.exists() and table.samefile(as_path(args.cases)):
            raise ModelError(f"The results would replace the cases in {args.cases}. Change --out.")
    return cases


def _table(args: Namespace) -> Path:
    return as_path(args.out) / _TABLE


def _records(
    problem: Problem, cases: Cases, columns: Columns, args: Namespace, said: list[str]
) -> Generator[tuple[Record, bool], None, None]:
    """Every case in order, and whether an earlier run had finished it. Notes are added to `said`."""
    from ocfish.study.journal import Journal
    from ocfish.study.scan import solve_options, stream
    from ocfish.study.workers import WorkerPool

    settings = solve_options(problem, args.method, args.tol, args.time_limit, args.search, args.relaxation)
    journal = None
    # Another process has its own log, so a verbose scan stays in this one unless it is told otherwise.
    workers = 1 if args.verbose and args.workers is None and not args.scheduler else args.workers
    with ExitStack() as stack:
        pool = WorkerPool(args.scheduler and stack.enter_context(_client(args.scheduler)), workers)
        if args.out is not None:
            journal = Journal(_table(args), problem, cases, columns, settings | {"cold": args.cold})
            stack.callback(journal.close)
            yield from ((record, True) for record in journal.finished(args.restart))
            if journal.set_aside:
                said.append(f"The rows of an earlier version of ocfish were kept as {journal.set_aside}.")
        first = journal.count if journal else 0
        rows = stack.enter_context(closing(stream(problem, cases, settings, pool, not args.cold, first)))
        for index, row in enumerate(rows, first):
            record = columns.record(index, row)
            log.info("Case %d of %d: %s", index + 1, len(cases), row.status)
            if journal:
                journal.add(record)
            yield record, False


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ModelError("--scheduler needs Dask. Install ocfish[dask].") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(f"Cannot reach a Dask scheduler at {address}: {error}") from None


def _bar(done: int, total: int, failed: int, pace: float) -> str:
    bar = ("#" * (_BAR * done // total)).ljust(_BAR, "-")
    left = timedelta(seconds=round(pace * (total - done)))
    return f"[{bar}] {done:,}/{total:,} cases, {failed:,} failed, {left} left"


def _axis(text: str) -> tuple[str, list[float]]:
    name, values = options.named(text)
    if not name or values.count(":") not in (0, 2):
        raise ArgumentTypeError(f"expected NAME=LOW:HIGH:COUNT or NAME=A,B,C, such as r=1:2:11, not {text!r}")
    if ":" not in values:
        if odd := [part for part in values.split(",") if re.match(r"\s*0\d", part)]:
            raise ArgumentTypeError(
                f"commas separate values, so {odd[0]!r} would be one; write no thousands separator"
            )
        return name, [options.parse_number(part) for part in values.split(",")]
    low, high, count = map(options.parse_number, values.split(":"))
    if not (math.isfinite(high - low) and count.is_integer() and 2 <= count <= _LONGEST_AXIS):
        raise ArgumentTypeError(f"expected finite ends and a count from 2 to {_LONGEST_AXIS:,}, not {text!r}")
    # Rounding keeps 0.3 from being written as 0.30000000000000004.
    return name, [float(f"{value:.15g}") for value in np.linspace(low, high, int(count))]
