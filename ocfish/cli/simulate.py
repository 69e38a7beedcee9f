"""Run the model forward under constant controls, or under a saved policy."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import replace

import ocfish
from ocfish.cli.folder import Folder
from ocfish.cli.options import _assignment, _positive, add_target
from ocfish.cli.outcome import Outcome
from ocfish.cli.target import problem_of
from ocfish.errors import ModelError
from ocfish.model import freeze
from ocfish.present.data import solution_data


def configure(parser: ArgumentParser) -> None:
    add_target(parser)
    parser.add_argument(
        "--control",
        action="append",
        default=[],
        type=_assignment,
        metavar="NAME=VALUE",
        help="keep a control at this value; may be repeated",
    )
    parser.add_argument("--replay", metavar="FILE", help="take the other controls from a saved solution")
    parser.add_argument(
        "--tol", type=_positive, default=1e-6, help="relative error of states and objective (default: 1e-6)"
    )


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
