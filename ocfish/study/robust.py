"""One policy for many draws of the parameters: its problem, what it costs, and what it spares."""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import mean
from typing import Any

from ocfish.driver.solve import solve
from ocfish.errors import ModelError, OcfishError
from ocfish.inputs.cases import CaseSource, ColumnChoice, read_cases
from ocfish.limits import MAX_STATES
from ocfish.model import Problem, freeze
from ocfish.reductions.draws import combined
from ocfish.results.robustness import Robustness, Trial
from ocfish.results.solution import Solution
from ocfish.simulation.simulate import simulate

_STOPPED = "cannot be run to the end"


def robust(
    problem: Problem,
    draws: CaseSource,
    aim: str = "mean",
    *,
    columns: ColumnChoice = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Problem:
    """The problem of one open-loop policy that meets the constraints in every draw.

    Controls and decisions are shared. Draw k has its own states, outputs and constraints, named
    `x[k]`; entry i of a vector is `N[k][i]`. Parameters that the draws do not vary stay parameters.

    Parameters
    ----------
    problem
        The model.
    draws
        Values of its parameters: a list of dicts, or the path of a table with a row for each draw.
    aim
        `"mean"` optimises the mean objective over the draws, and `"worst"` that of the worst draw.
    columns
        The headings to use, where the table has other columns of numbers.
    sheet, decimal, encoding
        The sheet, the decimal mark and the encoding of a file, where it leaves them in doubt.
    """
    cases = drawn(problem, draws, columns=columns, sheet=sheet, decimal=decimal, encoding=encoding)
    return combined(cases, aim)


def drawn(problem: Problem, draws: CaseSource, **reading: Any) -> list[Problem]:
    """The problem under each draw. `reading` holds options of `read_cases`."""
    freeze(problem)
    found = []
    # Each draw has at least one state of its own.
    for k, case in enumerate(read_cases(problem, draws, most=MAX_STATES, **reading)):
        try:
            found.append(problem.with_values(**case.values))
            freeze(found[-1])
        except ModelError as error:
            raise ModelError(f"Draw {k} (counting from 0): {error}") from None
    if not found:
        raise ModelError("There are no draws. Give at least one.")
    return found


def robustness(
    problem: Problem,
    draws: CaseSource,
    aim: str = "mean",
    *,
    method: str = "direct",
    tol: float = 1e-6,
    columns: ColumnChoice = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Robustness:
    """Solve `robust(problem, draws, aim)` and the problem at the draws' mean, and replay both in each draw.

    Policies are replayed as functions of time, so neither reacts to the stock that it meets.

    Parameters
    ----------
    problem
        The model.
    draws
        Values of its parameters: a list of dicts, or the path of a table with a row for each draw.
    aim
        `"mean"` optimises the mean objective over the draws, and `"worst"` that of the worst draw.
    method, tol
        As for `solve`, in both solves.
    columns
        The headings to use, where the table has other columns of numbers.
    sheet, decimal, encoding
        The sheet, the decimal mark and the encoding of a file, where it leaves them in doubt.
    """
    cases = drawn(problem, draws, columns=columns, sheet=sheet, decimal=decimal, encoding=encoding)
    whole = combined(cases, aim)
    central = cases[0].with_values(**{name: mean(c.values[name] for c in cases) for name in problem.values})
    if len({case.discount for case in cases}) > 1 and not cases[0]._discount.names:
        central.discount = mean(case.discount for case in cases)
    # The two optima are compared, so a lesser local optimum in either would misstate the cost of robustness.
    nominal, hedged = (
        _trial(solve(each, method, tol, search="auto"), central, cases) for each in (central, whole)
    )
    return Robustness(aim, nominal, hedged)


def _trial(policy: Solution, central: Problem, cases: Sequence[Problem]) -> Trial:
    objectives, broken = zip(*(_replay(policy, case) for case in cases), strict=True)
    return Trial(policy, _replay(policy, central)[0], objectives, broken)


def _replay(policy: Solution, case: Problem) -> tuple[float, tuple[str, ...]]:
    """The objective, and the constraints that are broken, with the periods of one counted together."""
    model = freeze(case)
    try:
        run = simulate(case, policy)
    except OcfishError:
        limits = zip(model.controls.names, model.controls.lower, model.controls.upper, strict=True)
        outside = [n for n, low, high in limits if policy[n].min() < low or policy[n].max() > high]
        return math.nan, tuple(f"bounds on {name}" for name in outside) or (_STOPPED,)
    periodic = {r.name for r in model.graph.spec.requirements if r.per}
    names = [r.name for r in run.certificate or ()]
    merged = (whole if (whole := name.rpartition("[")[0]) in periodic else name for name in names)
    return run.objective, tuple(dict.fromkeys(merged))
