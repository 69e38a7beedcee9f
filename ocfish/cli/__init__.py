"""The `ocfish` command.

Each command is two functions, listed in `_COMMANDS`: `configure(parser)` and `run(args, folder) -> Outcome`.
The docstring of `run` is its line in the help. It prints nothing itself, and imports what is heavy inside.
"""

from __future__ import annotations

import argparse
import sys
import traceback
from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

import ocfish
from ocfish.cli import analyze, catalogue, conditions, rules, scan, solutions
from ocfish.cli.console import INTERRUPTED, interruptible, logged, progress, stdout_to_stderr
from ocfish.cli.outcome import Folder, Outcome, failure, show
from ocfish.errors import ModelError, OcfishError

__all__ = ["main"]

_COMMANDS = {
    "list": (catalogue.configure_list, catalogue.run_list),
    "solve": (solutions.configure_solve, solutions.run_solve),
    "crosscheck": (solutions.configure_crosscheck, solutions.run_crosscheck),
    "simulate": (solutions.configure_simulate, solutions.run_simulate),
    "feedback": (rules.configure_feedback, rules.run_feedback),
    "evaluate": (rules.configure_evaluate, rules.run_evaluate),
    "analyze": (analyze.configure_analyze, analyze.run_analyze),
    "conditions": (conditions.configure_conditions, conditions.run_conditions),
    "scan": (scan.configure_scan, scan.run_scan),
    "reproduce": (catalogue.configure_reproduce, catalogue.run_reproduce),
}
_EPILOG = "Exit status: 0 done; 1 infeasible, not converged or a check failed; 2 bad input; 130 interrupted."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ModelError(f"{message}. See '{self.prog} --help'.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    as_json = "--json" in words  # known before parsing, so that a bad option is reported as JSON too
    try:
        args = _parser().parse_args(words)
        # The log takes the place of the progress display, which would draw over its lines.
        display = logged(args.verbose) if args.verbose else progress()
        with interruptible(as_json), stdout_to_stderr(as_json), display:
            folder = Folder(args.out)
            outcome = replace(args.run(args, folder), files=folder.files)
    except OcfishError as error:
        outcome = failure(error)
    except KeyboardInterrupt:
        outcome = INTERRUPTED
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        outcome = _unexpected(error)
    return show(outcome, as_json)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="ocfish", description=ocfish.__doc__, epilog=_EPILOG, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"ocfish {ocfish.__version__}")
    parser.set_defaults(verbose=0, out=None)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (configure, run) in _COMMANDS.items():
        about = run.__doc__
        command = commands.add_parser(name, help=about, description=about, epilog=_EPILOG, allow_abbrev=False)
        command.set_defaults(run=run)
        configure(command)
        command.add_argument("--json", action="store_true", help="print only JSON on standard output")
    return parser


def _unexpected(error: Exception) -> Outcome:
    if isinstance(error, MemoryError):
        return Outcome("error", error="Out of memory. Shorten the horizon or loosen --tol.")
    frame = traceback.extract_tb(error.__traceback__)[-1]
    fault = f"A fault in ocfish, at {frame.filename}, line {frame.lineno}: {type(error).__name__}: {error}"
    return Outcome("error", error=f"{fault}\nRun 'python -X dev -m ocfish ...' for the details to report.")
