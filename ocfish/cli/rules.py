"""The commands for harvest rules: feedback and evaluate."""

from __future__ import annotations

import copy
import json
import os
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import ocfish
from ocfish.cli.options import (
    READING,
    add_accuracy,
    add_reading,
    add_repeated,
    add_target,
    add_verbose,
    named,
    parse_number,
    parse_range,
    passed_on,
    problem_of,
    target_of,
)
from ocfish.cli.outcome import Folder, Outcome
from ocfish.errors import Infeasible, ModelError, Unsupported, unknown_name
from ocfish.names import grouped, stem
from ocfish.present.data import evaluation_data, policy_data
from ocfish.results.policy import Policy

_FEEDBACK = "feedback"
_OPEN_LOOP = "open-loop"


def configure_feedback(parser: ArgumentParser) -> None:
    add_target(parser)
    _add_feedback(parser)


def _add_feedback(parser: ArgumentParser) -> None:
    """--tol, --time-limit, --cover and --verbose."""
    add_accuracy(parser)
    parse = partial(parse_range, form="STATE=LOW:HIGH, such as x=0.1:5")
    add_repeated(parser, "--cover", "STATE=LOW:HIGH", "solve the feedback policy for this range too", parse)
    add_verbose(parser)


def _optimal_policy(problem: ocfish.Problem, args: Namespace) -> Policy:
    return ocfish.feedback(problem, args.tol, cover=dict(args.cover), time_limit=args.time_limit)


def run_feedback(args: Namespace, folder: Folder) -> Outcome:
    """Find the optimal policy as a function of the states, with or without noise."""
    policy = _optimal_policy(problem_of(args), args)

    def draw() -> Any:
        from ocfish.present.policy_plot import policy_figure

        return policy_figure(policy, pyplot=False)

    folder.text("policy.txt", str(policy))
    folder.file("policy.json", policy.save)
    folder.file("report.html", policy.report)
    folder.figure("policy", draw)
    return Outcome("done", str(policy), policy_data(policy))


def configure_evaluate(parser: ArgumentParser) -> None:
    add_target(parser)
    add, number = parser.add_argument, parse_number
    add(
        "--rule",
        action="append",
        default=[],
        help=f"constants as in h=0.2,E=3; a saved policy or solution; '{_FEEDBACK}' for the optimal policy; "
        f"'{_OPEN_LOOP}' for the optimum without noise; or a name in the dict `rules` of the model's file. "
        "May be repeated (default: all of `rules`)",
    )
    add_repeated(
        parser, "--ignore", "CONSTRAINT", "solve the two optima without this constraint, but report its risk"
    )
    add("--replicates", type=int, default=1000, metavar="N", help="runs of each rule (default: 1000)")
    add("--seed", type=int, default=0, metavar="N", help="chooses the noise (default: 0)")
    add(
        "--observation-error",
        type=_errors,
        default=0,
        metavar="SD",
        help="of the logarithm of the states that a rule sees: one for all, or as in x=0.2,y=0.1",
    )
    add(
        "--span", type=number, metavar="TIME", help="what means, risks and plots cover (default: the horizon)"
    )
    add("--period", type=number, metavar="TIME", help="between observations in continuous time (default: 1)")
    add("--draws", metavar="FILE", help="a CSV or .xlsx file: a column per parameter, a row per draw")
    add_reading(parser, "draws")
    _add_feedback(parser)


def run_evaluate(args: Namespace, folder: Folder) -> Outcome:
    """Try harvest rules side by side, and report their objectives and risks."""
    problem, defined = target_of(args)
    options = passed_on(args, "replicates", "seed", "observation_error", "span", "period", "draws", *READING)
    result = ocfish.evaluate(problem, _rules(problem, defined.get("rules", {}), args), **options)

    def draw() -> Any:
        from ocfish.present.evaluation_plot import evaluation_figure

        return evaluation_figure(result, pyplot=False)

    data = evaluation_data(result)
    folder.text("evaluation.txt", str(result))
    folder.text("evaluation.json", json.dumps(data, indent=2, allow_nan=False))
    folder.file("report.html", result.report)
    folder.figure("evaluation", draw)
    return Outcome("done", str(result), data)


def _rules(problem: ocfish.Problem, own: object, args: Namespace) -> dict[str, Any]:
    """The two optima are solved last, so that a slip in another rule is found at once."""
    if not isinstance(own, Mapping):
        raise ModelError(
            f"In {args.target}, `rules` must be a dict by name, not of type {type(own).__name__}."
        )
    if not (names := args.rule or list(own)):
        raise ModelError(
            f"There is no rule to evaluate. Give --rule {_FEEDBACK} or --rule CONTROL=VALUE, or define the "
            "dict `rules` in the model's file."
        )
    eased = _without(problem, args.ignore)
    optima: dict[str, Callable[[], object]] = {
        _FEEDBACK: lambda: _optimal_policy(eased, args),
        _OPEN_LOOP: lambda: ocfish.solve(eased.without_noise(), tol=args.tol, time_limit=args.time_limit),
    }
    found = dict(own)
    for name in sorted(names, key=lambda name: name in optima):
        if name in found:
            continue
        if name in optima:
            try:
                found[name] = optima[name]()
            except (Infeasible, Unsupported) as error:
                if any(not r.role.is_bound for r in eased._spec.requirements):
                    error.args = (f"{error} To only report a constraint's risk, give --ignore CONSTRAINT.",)
                raise
        elif os.path.isfile(name) or name.endswith(".json"):
            found[name] = ocfish.load(name)
        elif "=" in name:
            try:
                found[name] = _assignments(name)
            except ArgumentTypeError as error:
                raise ModelError(f"--rule {name}: {error}.") from None
        else:
            unknown = unknown_name("rule", name, [*map(str, own), *optima])
            raise ModelError(f"{unknown} Or give CONTROL=VALUE, or the file of a saved policy or solution.")
    return {name: found[name] for name in names}


def _without(problem: ocfish.Problem, constraints: list[str]) -> ocfish.Problem:
    """No policy keeps a floor for certain if a shock has no bound, and yet its risk is wanted."""
    required, other = problem._spec.requirements, copy.copy(problem)
    known = grouped(r.name for r in required)
    for name in constraints:
        if name not in known:
            raise unknown_name("constraint", name, known)
    other._change(requirements=tuple(r for r in required if not {r.name, stem(r.name)} & set(constraints)))
    return other


def _assignments(text: str) -> dict[str, float]:
    pairs = [named(pair) for pair in text.split(",")]
    if not all(name for name, _ in pairs):
        raise ArgumentTypeError("expected NAME=VALUE with commas between them, and a decimal point in each")
    return {name: parse_number(value, f" for {name}") for name, value in pairs}


def _errors(text: str) -> float | dict[str, float]:
    return _assignments(text) if "=" in text else parse_number(text)
