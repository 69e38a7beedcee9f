"""Find the optimal policy by one method, and verify it."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import replace

import ocfish
from ocfish.cli.folder import Folder
from ocfish.cli.options import add_accuracy, add_method, add_search, add_target, add_verbose
from ocfish.cli.outcome import Outcome, failure
from ocfish.cli.target import problem_of
from ocfish.present.data import solution_data


def configure(parser: ArgumentParser) -> None:
    add_target(parser)
    add_method(parser)
    add_accuracy(parser)
    add_search(parser)
    add_verbose(parser)


def run(args: Namespace) -> Outcome:
    problem, folder = problem_of(args), Folder(args.out)
    try:
        solution = ocfish.solve(
            problem,
            method=args.method,
            tol=args.tol,
            time_limit=args.time_limit,
            search=args.search,
            relaxation=args.relaxation,
        )
    except ocfish.NotConverged as error:
        if error.solution is None:
            raise
        # Under other names, so that no script takes a failed attempt for the answer. The report keeps
        # its name, so that a person does not open the page of an earlier run that says "solved".
        attempt = error.solution
        text = f"{attempt}\n\n{error}"
        outcome = failure(error)
        data = outcome.data | {"attempt": solution_data(attempt, accepted=False)}
        outcome = replace(outcome, text=str(attempt), data=data)
        return replace(outcome, files=_write(folder, "attempt", attempt, text))
    files = _write(folder, "solution", solution, f"{solution}\n\n{solution.certificate}")
    return Outcome("done", str(solution), solution_data(solution), files=files)


def _write(folder: Folder, stem: str, solution: ocfish.Solution, text: str) -> tuple[str, ...]:
    folder.text(f"{stem}.txt", text)
    folder.solution(stem, solution)
    folder.plot(stem, [solution])
    return folder.files
