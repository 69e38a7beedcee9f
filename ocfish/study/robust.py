"""One policy for many draws of the parameters, written as an ordinary problem."""

from __future__ import annotations

from typing import Any

from ocfish.errors import ModelError
from ocfish.inputs.cases import CaseSource, ColumnChoice, read_cases
from ocfish.limits import MAX_STATES
from ocfish.model import Problem, freeze
from ocfish.reductions.draws import combined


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
