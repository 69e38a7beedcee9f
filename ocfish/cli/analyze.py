"""The command analyze."""

from __future__ import annotations

import json
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from dataclasses import asdict, is_dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

import ocfish
from ocfish.cli.options import add_controls, add_target, missing_control, parse_range, problem_of
from ocfish.cli.outcome import Folder, Outcome
from ocfish.errors import ModelError, unknown_name
from ocfish.model import Problem, freeze
from ocfish.present.text import notes
from ocfish.results.codec import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawings = dict[str, Callable[[], "Figure"]]


def configure_analyze(parser: ArgumentParser) -> None:
    add_target(parser)
    add_controls(parser)
    parser.add_argument(
        "--vary",
        type=partial(parse_range, form="NAME=LOW:HIGH, such as tau=0:2"),
        metavar="NAME=LOW:HIGH",
        help="find bifurcations in a parameter, lag or control",
    )
    parser.add_argument("--effort", metavar="NAME", help="find reference points over this control or state")
    parser.add_argument("--catch", metavar="NAME", help="the output that is the yield (default: catch)")
    parser.add_argument(
        "--stock",
        action="append",
        metavar="NAME",
        help="a state that is at rest at the reference points; may be repeated (default: all but the effort)",
    )


def run_analyze(args: Namespace, folder: Folder) -> Outcome:
    """List the equilibria and their stability, and on request bifurcations and reference points."""
    problem = problem_of(args)
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always", UserWarning)
        sections, results, drawings = _analysed(problem, args)
        doubts = list(dict.fromkeys(str(warning.message) for warning in caught))
        text = "\n\n".join(filter(None, [*sections, "\n".join(notes(doubts))]))
        data = {"problem": problem.name, "parameters": problem.values, "controls": dict(args.control)}
        outcome = Outcome("done", text, _plain(data | results | {"notes": doubts}))
        folder.text("analysis.txt", text)
        folder.text("analysis.json", json.dumps(outcome.data, indent=2))
        for stem, draw in drawings.items():
            folder.figure(stem, draw)
    return outcome


def _analysed(problem: Problem, args: Namespace) -> tuple[list[str], dict[str, Any], Drawings]:
    """The sections of the text, the results by their key in the JSON, and how to draw them."""
    from ocfish.stability.bifurcations import diagram
    from ocfish.stability.reference import Yields

    model, controls = freeze(problem), dict(args.control)
    _check(model.controls.names, args)
    sections: list[str] = []
    results: dict[str, Any] = {}
    drawings: Drawings = {}
    if set(controls) == set(model.controls.names):
        results["equilibria"] = ocfish.equilibria(problem, controls)
        sections.append(_section(f"Equilibria of {problem.name}", results["equilibria"]))
        drawings["phase"] = lambda: ocfish.plot_phase(problem, controls, pyplot=False)
    if args.vary:
        name, span = args.vary
        found = diagram(problem, name, span, controls)
        results["bifurcations"] = found.bifurcations
        sections.append(
            _section(f"Bifurcations for {name} from {span[0]:g} to {span[1]:g}", found.bifurcations)
        )
        drawings["bifurcations"] = lambda: _diagrams().bifurcation_figure(
            found, range(found.steady.n)[:4], False
        )
    if args.effort:
        yields = Yields(problem, args.catch or "catch", args.effort, controls, args.stock)
        results["reference_points"] = yields.points()
        sections.append(_section("Reference points", str(results["reference_points"]).split("\n")))
        drawings["yield"] = lambda: _diagrams().yield_figure(yields, False)
    return sections, results, drawings


def _diagrams() -> Any:
    """Matplotlib is slow to import, and only --out needs it."""
    from ocfish.present import diagrams

    return diagrams


def _check(names: Sequence[str], args: Namespace) -> None:
    """Before any work, and in the words of the command line."""
    if (args.catch or args.stock) and not args.effort:
        raise ModelError("--catch and --stock are for reference points. Name the effort too, with --effort.")
    given = dict(args.control)
    for name in given:
        if name not in names:
            raise unknown_name("control", name, names)
    varied = [name for name in (args.vary and args.vary[0], args.effort) if name]
    for name in names:
        if name not in given and set(varied) != {name}:
            raise missing_control(name)


def _section(heading: str, lines: Sequence[object]) -> str:
    return "\n  ".join([heading, *map(str, lines or ["none found"])])


def _plain(value: Any) -> Any:
    """Strict JSON data. A complex number becomes its real and imaginary parts."""
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | np.ndarray):
        return [_plain(part) for part in value]
    if isinstance(value, complex):
        return [number(value.real), number(value.imag)]
    return number(value) if isinstance(value, float) else value
