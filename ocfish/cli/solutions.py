"""The commands that give a solution: solve, crosscheck and simulate."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import replace

import ocfish
from ocfish.cli.options import (
    add_accuracy,
    add_controls,
    add_method,
    add_search,
    add_target,
    add_verbose,
    missing_control,
    parse_number,
    passed_on,
    problem_of,
)
from ocfish.cli.outcome import Folder, Outcome, failure
from ocfish.model import freeze
from ocfish.present.data import crosscheck_data, solution_data


def configure_solve(parser: ArgumentParser) -> None:
    add_target(parser)
    add_method(parser)
    add_accuracy(parser)
    add_search(parser)
    add_verbose(parser)


def run_solve(args: Namespace, folder: Folder) -> Outcome:
    """Find the optimal policy by one method, and verify it."""
    problem = problem_of(args)
    try:
        solution = ocfish.solve(
            problem, **passed_on(args, "method", "tol", "time_limit", "search", "relaxation")
        )
    except ocfish.NotConverged as error:
        if error.solution is None:
            raise
        # Under other names, so that no script takes a failed attempt for the answer. The report keeps
        # its name, so that a person does not open the page of an earlier run that says "solved".
        attempt, outcome = error.solution, failure(error)
        _write(folder, "attempt", attempt, f"{attempt}\n\n{error}")
        data = outcome.data | {"attempt": solution_data(attempt, accepted=False)}
        return replace(outcome, text=str(attempt), data=data)
    _write(folder, "solution", solution, f"{solution}\n\n{solution.certificate}")
    return Outcome("done", str(solution), solution_data(solution))


def configure_crosscheck(parser: ArgumentParser) -> None:
    add_target(parser)
    parser.add_argument(
        "--textbook", action="store_true", help="add the classical forward-backward sweep as a third witness"
    )
    add_accuracy(parser)
    add_search(parser)
    add_verbose(parser)


def run_crosscheck(args: Namespace, folder: Folder) -> Outcome:
    """Solve by two methods or three, verify each, and compare them."""
    check = ocfish.crosscheck(problem_of(args), **passed_on(args, "tol", "time_limit", "search", "textbook"))
    text = f"{check.better}\n\n{check}" if check.passed else str(check)
    outcome = Outcome("done" if check.passed else "check failed", text, crosscheck_data(check))
    folder.text("crosscheck.txt", text)
    folder.text("crosscheck.json", outcome.json())
    solutions = {method: solution for method, (solution, _) in check.witnesses.items()}
    for method, solution in solutions.items():
        folder.data(method, solution)
    folder.file("report.html", check.report)
    folder.plot("crosscheck", list(solutions.values()))
    return outcome


def configure_simulate(parser: ArgumentParser) -> None:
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


def run_simulate(args: Namespace, folder: Folder) -> Outcome:
    """Run the model forward under constant controls, or under a saved policy."""
    from ocfish.simulation.ensemble import new_seed

    problem = problem_of(args)
    model, controls = freeze(problem, noisy=True), dict(args.control)
    names, seed = model.controls.names, new_seed() if args.seed is None else args.seed
    if args.replay is not None:
        saved = ocfish.load(args.replay)
        controls = dict.fromkeys(names, saved) | controls if controls else saved
    elif set(controls) < set(names):
        raise missing_control(next(name for name in names if name not in controls))
    solution = ocfish.simulate(problem, controls, tol=args.tol, seed=seed)
    broken = [residual.name for residual in solution.certificate or ()]
    data = solution_data(solution) | {"broken": broken} | ({"seed": seed} if model.graph.spec.noisy else {})
    _write(folder, "simulation", solution, str(solution))
    return Outcome("done", str(solution), data)


def _write(folder: Folder, stem: str, solution: ocfish.Solution, text: str) -> None:
    folder.text(f"{stem}.txt", text)
    folder.data(stem, solution)
    folder.file("report.html", solution.report)
    folder.plot(stem, [solution])
