"""The command that writes out Pontryagin's conditions."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

import ocfish
from ocfish.cli.options import add_target, problem_of
from ocfish.cli.outcome import Folder, Outcome


def configure_conditions(parser: ArgumentParser) -> None:
    add_target(parser)
    parser.add_argument("--latex", action="store_true", help="print LaTeX, which needs amsmath")
    parser.add_argument("--present", action="store_true", help="in present value (default: current value)")


def run_conditions(args: Namespace, folder: Folder) -> Outcome:
    """Write out the Hamiltonian, the adjoint equations and the control laws."""
    problem = problem_of(args)
    conditions = ocfish.pontryagin(problem, present=args.present)
    text, latex = str(conditions), conditions.latex().rstrip()
    folder.text("conditions.txt", text)
    folder.text("conditions.tex", latex)
    return Outcome(
        "done", latex if args.latex else text, {"problem": problem.name, "text": text, "latex": latex}
    )
