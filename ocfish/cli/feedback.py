"""Find the optimal policy as a function of the states, with or without noise."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import Any

import ocfish
from ocfish.cli.folder import Folder
from ocfish.cli.options import add_accuracy, add_target, add_verbose, parse_number
from ocfish.cli.outcome import Outcome
from ocfish.cli.target import problem_of
from ocfish.present.data import trace_data
from ocfish.results.codec import number
from ocfish.results.policy import Policy


def configure(parser: ArgumentParser) -> None:
    add_target(parser)
    add_feedback(parser)


def add_feedback(parser: ArgumentParser) -> None:
    """--tol, --time-limit, --cover and --verbose."""
    add_accuracy(parser)
    parser.add_argument(
        "--cover",
        action="append",
        default=[],
        type=_range,
        metavar="STATE=LOW:HIGH",
        help="solve the feedback policy for this range too; may be repeated",
    )
    add_verbose(parser)


def optimal_policy(problem: ocfish.Problem, args: Namespace) -> Policy:
    return ocfish.feedback(problem, args.tol, cover=dict(args.cover), time_limit=args.time_limit)


def run(args: Namespace) -> Outcome:
    problem, folder = problem_of(args), Folder(args.out)
    policy = optimal_policy(problem, args)

    def draw() -> Any:
        from ocfish.present.policy_plot import policy_figure

        return policy_figure(policy, pyplot=False)

    folder.text("policy.txt", str(policy))
    folder.file("policy.json", policy.save)
    folder.file("report.html", policy.report)
    folder.figure("policy", draw)
    return Outcome("done", str(policy), _data(policy), files=folder.files)


def _data(policy: Policy) -> dict[str, Any]:
    about, names = policy.problem, list(policy.range)
    start = dict(zip(names, policy.initial, strict=True))
    return {
        "problem": about.name,
        "objective": number(policy.objective),
        "error_estimate": number(policy.error_estimate),
        "errors": {name: number(error) for name, error in policy.errors.items()},
        "tol": policy.tol,
        "parameters": dict(about.parameters),
        "initial_state": start,
        "initial_controls": dict(policy.at(0, **start)),
        "thresholds": list(policy.thresholds),
        "range": policy.range,
        "usual": dict(zip(names, policy.usual, strict=True)),
        "trace": trace_data(policy.stats.trace),
    }


def _range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = (part.strip() for part in text.rpartition("="))
    if not name or ends.count(":") != 1:
        raise ArgumentTypeError(f"expected STATE=LOW:HIGH, such as x=0.1:5, not {text!r}")
    low, high = (parse_number(end, f" for {name}") for end in ends.split(":"))
    return name, (low, high)
