"""Run the model forward under constant controls, or under a saved policy."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import replace

import ocfish
from ocfish.cli.folder import Folder
from ocfish.cli.options import add_controls, add_target, parse_number
from ocfish.cli.outcome import Outcome
from ocfish.cli.target import problem_of
from ocfish.errors import ModelError
from ocfish.model import freeze
from ocfish.present.data import solution_data


def configure(parser: ArgumentParser) -> None:
    add_target(parser)
    add_controls(parser)
    parser.add_argument(
        "--replay", metavar="FILE", help="take the other controls from a saved solution or policy"
    )
    parser.add_argument(
        "--tol",
        type=parse_number,
        help="relative error of states and objective (default: 1e-6; with diffusion, 1e-2)",
    )
    parser.add_argument(
        "--seed", type=int, metavar="N", help="chooses the noise (default: a new one each time)"
    )


def run(args: Namespace) -> Outcome:
    from ocfish.simulation.ensemble import new_seed

    problem, folder = problem_of(args), Folder(args.out)
    model, controls = freeze(problem, noisy=True), dict(args.control)
    names, seed = model.controls.names, new_seed() if args.seed is None else args.seed
    if args.replay is not None:
        saved = ocfish.load(args.replay)
        solution = ocfish.simulate(
            problem, dict.fromkeys(names, saved) | controls if controls else saved, tol=args.tol, seed=seed
        )
    elif set(controls) < set(names):
        missing = next(name for name in names if name not in controls)
        raise ModelError(f"Missing a value for control {missing!r}. Give it with --control {missing}=VALUE.")
    else:
        solution = ocfish.simulate(problem, controls, tol=args.tol, seed=seed)
    broken = [residual.name for residual in solution.certificate or ()]
    data = solution_data(solution) | {"broken": broken} | ({"seed": seed} if model.graph.spec.noisy else {})
    outcome = Outcome("done", str(solution), data)
    folder.text("simulation.txt", outcome.text)
    folder.solution("simulation", solution)
    folder.plot("simulation", [solution])
    return replace(outcome, files=folder.files)
