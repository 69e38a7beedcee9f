"""Solve by two methods or three, verify each, and compare them."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import replace

import ocfish
from ocfish.cli.folder import Folder
from ocfish.cli.options import add_accuracy, add_search, add_target, add_verbose
from ocfish.cli.outcome import Outcome
from ocfish.cli.target import problem_of
from ocfish.present.data import crosscheck_data


def configure(parser: ArgumentParser) -> None:
    add_target(parser)
    parser.add_argument(
        "--textbook", action="store_true", help="add the classical forward-backward sweep as a third witness"
    )
    add_accuracy(parser)
    add_search(parser)
    add_verbose(parser)


def run(args: Namespace) -> Outcome:
    problem, folder = problem_of(args), Folder(args.out)
    check = ocfish.crosscheck(
        problem, tol=args.tol, time_limit=args.time_limit, search=args.search, textbook=args.textbook
    )
    text = f"{check.better}\n\n{check}" if check.passed else str(check)
    outcome = Outcome("done" if check.passed else "check failed", text, crosscheck_data(check))
    folder.text("crosscheck.txt", text)
    folder.text("crosscheck.json", outcome.json())
    solutions = {method: solution for method, (solution, _) in check.witnesses.items()}
    for method, solution in solutions.items():
        folder.data(method, solution)
    folder.report(check)
    folder.plot("crosscheck", list(solutions.values()))
    return replace(outcome, files=folder.files)
