"""Try harvest rules side by side, and report their objectives and risks."""

from __future__ import annotations

import copy
import json
import os
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Mapping
from typing import Any

import ocfish
from ocfish.cli.feedback import add_feedback, optimal_policy
from ocfish.cli.folder import Folder
from ocfish.cli.options import add_target, parse_headings, parse_number
from ocfish.cli.outcome import Outcome
from ocfish.cli.target import target_of
from ocfish.errors import Infeasible, ModelError, Unsupported, unknown_name
from ocfish.names import grouped, stem

_FEEDBACK, _OPEN_LOOP = "feedback", "open-loop"
_PASSED_ON = ("span", "period", "draws", "columns", "sheet", "decimal", "encoding")


def configure(parser: ArgumentParser) -> None:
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
    add(
        "--ignore",
        action="append",
        default=[],
        metavar="CONSTRAINT",
        help="solve the two optima without this constraint, but report its risk; may be repeated",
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
    add(
        "--columns",
        type=parse_headings,
        action="extend",
        metavar="A,B",
        help="the columns of the draws to use",
    )
    add("--sheet", metavar="NAME", help="the sheet of the draws, if their workbook has several")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark of the draws: '.' or ','")
    add("--encoding", metavar="NAME", help="the encoding of the draws, such as cp1251")
    add_feedback(parser)


def run(args: Namespace) -> Outcome:
    from ocfish.present.evaluation import evaluation_data

    (problem, defined), folder = target_of(args), Folder(args.out)
    options = {name: getattr(args, name) for name in _PASSED_ON}
    rules = _rules(problem, defined.get("rules", {}), args)
    result = ocfish.evaluate(
        problem, rules, args.replicates, args.seed, observation_error=args.observation_error, **options
    )

    def draw() -> Any:
        from ocfish.present.evaluation_plot import evaluation_figure

        return evaluation_figure(result, pyplot=False)

    data = evaluation_data(result)
    folder.text("evaluation.txt", str(result))
    folder.text("evaluation.json", json.dumps(data, indent=2, allow_nan=False))
    folder.file("report.html", result.report)
    folder.figure("evaluation", draw)
    return Outcome("done", str(result), data, files=folder.files)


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
        _FEEDBACK: lambda: optimal_policy(eased, args),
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
    pairs = [[part.strip() for part in pair.rpartition("=")[::2]] for pair in text.split(",")]
    if not all(name for name, _ in pairs):
        raise ArgumentTypeError("expected NAME=VALUE with commas between them, and a decimal point in each")
    return {name: parse_number(value, f" for {name}") for name, value in pairs}


def _errors(text: str) -> float | dict[str, float]:
    return _assignments(text) if "=" in text else parse_number(text)
