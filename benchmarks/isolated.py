"""Time and peak memory of one job, in a new process so that no earlier job hides its allocations."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing import get_context
from typing import Any

import ocfish as oc
from benchmarks.timing import cpu_seconds, memory, timed
from ocfish.results.records import Stats

_ENOUGH = 1.5
"""Seconds after which a job is not repeated."""
CRASHED = "ChildProcessError"


@dataclass(frozen=True)
class Run:
    seconds: float = math.nan
    peak: float = math.nan
    """The most resident memory of the whole process, in MB."""
    added: float = math.nan
    """How much of it came after the libraries were loaded."""
    objective: float = math.nan
    estimate: float = math.nan
    certified: bool = False
    optimality: str = ""
    stats: Stats = Stats()  # noqa: RUF009 (it is frozen)
    raised: str = ""
    """The name of the error, if there is no answer."""
    message: str = ""
    late: bool = False
    """Whether the time limit passed before the solve ended."""


def solve_alone(
    build: Callable[[], oc.Problem], method: str = "direct", repeats: int = 1, limit: float = 60, **more: Any
) -> Run:
    """Build and solve, at most `repeats` times. `build` must pickle; `limit` is in seconds."""
    context = get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    arguments = {"method": method, "time_limit": limit, **more}
    process = context.Process(target=_child, args=(sender, build, arguments, repeats))
    process.start()
    sender.close()
    try:
        # ocfish looks at its clock only between iterations.
        if receiver.poll(limit + 15):
            return receiver.recv()
        return Run(raised="TimeoutError", message=f"No answer within {limit:g} s.", late=True)
    except EOFError:
        return Run(raised=CRASHED, message="The process ended without an answer.")
    finally:
        process.kill()
        process.join()


def _child(sender: Any, build: Callable[[], oc.Problem], arguments: dict[str, Any], repeats: int) -> None:
    oc.solve(_trivial(), arguments["method"])
    loaded, began, wall = memory("VmRSS"), cpu_seconds(), time.monotonic()
    found: dict[str, Any]
    try:
        best = oc.solve(build(), **arguments)
    except oc.OcfishError as error:
        best, found = None, {"raised": type(error).__name__, "message": str(error)}
    seconds, peak = cpu_seconds() - began, memory("VmHWM")
    late = time.monotonic() - wall >= arguments["time_limit"]
    if best is not None:
        passed = best.certificate is not None and best.certificate.passed
        found = {"objective": best.objective, "estimate": best.error_estimate, "certified": passed}
        found |= {"stats": best.stats, "optimality": best.optimality}
        for _ in range(repeats - 1):
            if time.monotonic() - wall < _ENOUGH:
                seconds = min(seconds, timed(lambda: oc.solve(build(), **arguments)))
    sender.send(Run(seconds, peak, peak - loaded, late=late, **found))


def _trivial() -> oc.Problem:
    """Solving it loads the solver's libraries."""
    problem = oc.Problem("warm-up", horizon=1)
    x, u = problem.state("x", initial=1), problem.control("u")
    problem.dynamics(x=u)
    problem.minimize(x**2 + u**2)
    return problem
