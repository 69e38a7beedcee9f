"""Solve one problem for many sets of values."""

from __future__ import annotations

from collections.abc import Generator, Iterable
from contextlib import closing
from functools import partial
from typing import Any

from ocfish.driver.methods import DEFAULT_RELAXATION, method_named
from ocfish.driver.solve import checked
from ocfish.errors import unknown_name
from ocfish.inputs.cases import Case, Cases, CaseSource, ColumnChoice, read_cases
from ocfish.limits import Clock
from ocfish.model import Problem
from ocfish.names import grouped
from ocfish.results.scan import Columns, Row, Scan
from ocfish.study.job import Job, failed, work
from ocfish.study.workers import WorkerPool

_SEARCHES = ("auto", "local")
_SPREAD = 4
"""Trial cases from along the list, besides those at the extremes."""
_CASES_PER_TRIAL = 4
"""With fewer, the trials would cost more than warm starts save."""


def scan(
    problem: Problem,
    cases: CaseSource,
    executor: Any = None,
    *,
    method: str = "direct",
    tol: float = 1e-6,
    time_limit: float | None = None,
    search: str = "auto",
    relaxation: float | str = DEFAULT_RELAXATION,
    workers: int | None = None,
    warm: bool = True,
    progress: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    columns: ColumnChoice = None,
    sheet: str | None = None,
) -> Scan:
    """One row per case, in order, each with `values` and either a verified `solution` or an `error`.

    Parameters
    ----------
    problem
        The model. What a case leaves out keeps its value here.
    cases
        A list of dicts for `with_values` or a data frame, a dict of lists taken as a grid, or a file.
    executor
        A `concurrent.futures` executor or a Dask client, which is left open. By default, local processes.
    method, tol, time_limit, relaxation
        As for `solve`, in each solve.
    search
        `"auto"` looks for better optima in each case, as a separate solve does, also after a warm start.
        `"local"` does not.
    workers
        The number of local processes, without an `executor`. By default one per core, where that pays.
    warm
        Whether cases may start from the solution of another.
    progress
        Whether to show a progress bar on standard error.
    columns
        The headings to use, where the table has other columns of numbers.
    sheet, decimal, encoding
        The sheet, the decimal mark and the encoding of a file, where it leaves them in doubt.
    """
    listed = read_cases(
        problem, cases, columns=columns, sheet=sheet, decimal=decimal, encoding=encoding, strict=False
    )
    options = solve_options(problem, method, tol, time_limit, search, relaxation)
    with closing(stream(problem, listed, options, WorkerPool(executor, workers), warm)) as rows:
        return Scan(
            problem.name, columns_of(problem, listed), list(_bar(rows, len(listed)) if progress else rows)
        )


def solve_options(
    problem: Problem,
    method: str,
    tol: float,
    time_limit: float | None,
    search: str,
    relaxation: float | str = DEFAULT_RELAXATION,
) -> dict[str, Any]:
    """What would fail every case is refused before the first."""
    checked(problem, method, tol, time_limit)
    if search not in _SEARCHES:
        raise unknown_name("search", search, _SEARCHES)
    options = {"method": method, "tol": tol, "time_limit": time_limit, "search": search}
    if relaxation == DEFAULT_RELAXATION:  # the options are part of the checksum by which a table resumes
        return options
    method_named(method, relaxation)
    return options | {"relaxation": relaxation}


def columns_of(problem: Problem, cases: Cases) -> Columns:
    spec, (shortest, longest) = problem._spec, problem._span
    span = longest if shortest == longest else (shortest, longest)
    values = problem.values
    vectors = {name: [values[entry] for entry in members] for name, members in grouped(values).items()}
    return Columns(
        cases.names,
        vectors | values | {"horizon": span, "steps": span},
        any(case.label for case in cases),
        tuple(state.name for state in spec.states),
        tuple(control.name for control in spec.controls),
        tuple(limit.name for limit in spec.requirements if limit.per is None),
    )


def stream(
    problem: Problem, cases: Cases, options: dict[str, Any], pool: WorkerPool, warm: bool, first: int = 0
) -> Generator[Row, None, None]:
    """The rows from case `first` on, as they become ready. Closing it closes the pool."""
    with closing(pool):
        job = Job(problem, options)
        if warm and options["method"] == "direct" and first < len(cases):
            job = _warmed(job, cases, pool)
        yield from pool.each(Job.row, job, cases, failed, first)


def _warmed(job: Job, cases: Cases, pool: WorkerPool) -> Job:
    """The job with an anchor, if warm starts from it give the separate answers to the most distant cases."""
    trials = _trials(cases)
    if len(cases) < _CASES_PER_TRIAL * (1 + len(trials)):
        return job
    Clock().report("trying warm starts")
    run, count = partial(work, Job.row, job.packed()), len(cases)
    for index in (count // 2, count // 4, 3 * count // 4):
        if solution := pool.here(run, cases[index]).solution:
            anchored = job.anchored(solution)
            verdicts = list(pool.each(Job.trial, anchored, trials, lambda *_: False))
            sound = False not in verdicts and 2 * verdicts.count(True) >= len(trials)
            return anchored if sound else job
    return job


def _trials(cases: Cases) -> list[Case]:
    """The cases with the least and the greatest of each value, and a few along the list."""
    least: dict[str, tuple[float, int]] = {}
    most: dict[str, tuple[float, int]] = {}
    for i, case in enumerate(cases):
        for name, value in case.values.items():
            if isinstance(value, int | float) and value == value:
                # In a grid, ties put the two at opposite corners.
                least[name] = min(least.get(name, (value, i)), (value, i))
                most[name] = max(most.get(name, (value, i)), (value, i))
    spread = {(len(cases) - 1) * k // (_SPREAD - 1) for k in range(_SPREAD)} if cases else set()
    return [cases[i] for i in sorted(spread | {i for _, i in (*least.values(), *most.values())})]


def _bar(rows: Iterable[Row], total: int) -> Iterable[Row]:
    from rich.console import Console
    from rich.progress import track

    return track(rows, "Scanning", total, console=Console(stderr=True))
