"""Run the model forward under constant controls, or under a saved policy."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import replace

import ocfish
from ocfish.cli.folder import Folder
from ocfish.cli.options import add_controls, add_target, add_tolerance
from ocfish.cli.outcome import Outcome
from ocfish.cli.target import problem_of
from ocfish.errors import ModelError
from ocfish.model import freeze
from ocfish.present.data import solution_data


def configure(parser: ArgumentParser) -> None:
    add_target(parser)
    add_controls(parser)
    parser.add_argument("--replay", metavar="FILE", help="take the other controls from a saved solution")
    add_tolerance(parser, "states and objective")


def run(args: Namespace) -> Outcome:
    problem, folder = problem_of(args), Folder(args.out)
    names, controls = freeze(problem).controls.names, dict(args.control)
    if args.replay is not None:
        saved = ocfish.load(args.replay)
        solution = ocfish.simulate(
            problem, dict.fromkeys(names, saved) | controls if controls else saved, tol=args.tol
        )
    elif set(controls) < set(names):
        missing = next(name for name in names if name not in controls)
        raise ModelError(f"Missing a value for control {missing!r}. Give it with --control {missing}=VALUE.")
    else:
        solution = ocfish.simulate(problem, controls, tol=args.tol)
    broken = [residual.name for residual in solution.certificate or ()]
    outcome = Outcome("done", str(solution), solution_data(solution) | {"broken": broken})
    folder.text("simulation.txt", outcome.text)
    folder.solution("simulation", solution)
    folder.plot("simulation", [solution])
    return replace(outcome, files=folder.files)
