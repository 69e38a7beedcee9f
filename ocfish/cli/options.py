"""The options that commands share, and the problem that TARGET and --set name."""

from __future__ import annotations

import inspect
import math
import os
import sys
import traceback
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import casadi as ca

from ocfish.errors import ModelError, OcfishError, UnknownName
from ocfish.files import as_path, marked_encoding, read_bytes
from ocfish.model import Problem
from ocfish.problems import get

READING = ("columns", "sheet", "decimal", "encoding")
_MODULE = "__ocfish_model__"
_MAX_BYTES = 50_000_000
_TRUTH = (
    "A symbol has no value yet, so `if`, `max` and `min` cannot compare it. "
    "Use casadi.if_else, casadi.fmax and casadi.fmin."
)


def add_repeated(
    parser: ArgumentParser, flag: str, form: str, meaning: str, parse: Callable[[str], object] = str
) -> None:
    """An option whose values make a list."""
    text = f"{meaning}; may be repeated"
    parser.add_argument(flag, action="append", default=[], type=parse, metavar=form, help=text)


def add_target(parser: ArgumentParser) -> None:
    """TARGET, --set and --out."""
    parser.add_argument(
        "target", metavar="TARGET", help="a name from 'ocfish list', or a Python file that defines `problem`"
    )
    add_repeated(parser, "--set", "NAME=VALUE", "change a parameter, horizon, steps or discount", _assignment)
    parser.add_argument("--out", metavar="DIR", help="write tables, plots and saved solutions to this folder")


def add_controls(parser: ArgumentParser) -> None:
    add_repeated(parser, "--control", "NAME=VALUE", "keep a control at this value", _assignment)


def missing_control(name: str) -> ModelError:
    return ModelError(f"Missing a value for control {name!r}. Give it with --control {name}=VALUE.")


def add_method(parser: ArgumentParser) -> None:
    """--method and --relaxation."""
    parser.add_argument(
        "--method", choices=["direct", "sweep", "textbook"], default="direct", help="(default: direct)"
    )
    parser.add_argument(
        "--relaxation",
        type=_relaxation,
        default=0.5,
        metavar="WEIGHT",
        help="for --method textbook: the weight of the new control, or auto to choose the step and the grid "
        "(default: 0.5)",
    )


def add_search(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--search",
        choices=["auto", "local"],
        default="auto",
        help="look for better optima unless the first is shown to be global, or do not (default: auto)",
    )


def add_verbose(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-v",
        "--verbose",
        action="count",
        default=0,
        help="show each stage of a solve on standard error; twice, also IPOPT's own output",
    )


def add_accuracy(parser: ArgumentParser) -> None:
    """--tol and --time-limit."""
    parser.add_argument(
        "--tol", type=_positive, default=1e-6, help="relative error of the objective (default: 1e-6)"
    )
    parser.add_argument("--time-limit", type=_positive, metavar="SECONDS", help="give up after this long")


def add_reading(parser: ArgumentParser, table: str) -> None:
    """The options of `READING`, which say how to read the file of this `table`."""
    add = parser.add_argument
    add(
        "--columns",
        action="extend",
        type=_headings,
        metavar="A,B",
        help=f"the columns of the {table} to use; other columns of numbers are then ignored",
    )
    add("--sheet", metavar="NAME", help=f"the sheet of the {table}, if the workbook has several")
    add("--decimal", choices=[".", ","], metavar="MARK", help=f"the decimal mark of the {table}: '.' or ','")
    add("--encoding", metavar="NAME", help=f"the encoding of the {table}, such as cp1251")


def passed_on(args: Namespace, *names: str) -> dict[str, Any]:
    """These options, as keyword arguments of the same names."""
    return {name: getattr(args, name) for name in names}


def named(text: str) -> tuple[str, str]:
    """The two sides of NAME=VALUE. Without the sign, the name is empty."""
    name, _, value = text.rpartition("=")
    return name.strip(), value.strip()


def parse_range(text: str, form: str) -> tuple[str, tuple[float, float]]:
    name, ends = named(text)
    if not name or ends.count(":") != 1:
        raise ArgumentTypeError(f"expected {form}, not {text!r}")
    low, high = (parse_number(end, f" for {name}") for end in ends.split(":"))
    return name, (low, high)


def _assignment(text: str) -> tuple[str, float | tuple[float, float]]:
    name, value = named(text)
    if not name:
        raise ArgumentTypeError(f"expected NAME=VALUE, such as K=1e6, not {text!r}")
    if name == "horizon" and ":" in value:
        shortest, _, longest = value.partition(":")
        return name, (parse_number(shortest), parse_number(longest))
    return name, parse_number(value, f" for {name}")


def parse_number(text: str, purpose: str = "") -> float:
    """For the `type` of an option. Infinity is a number; NaN is not."""
    try:
        if not math.isnan(value := float(text)):
            return value
    except ValueError:
        pass
    hint = "; write a decimal point, and no thousands separator" if "," in text else ""
    raise ArgumentTypeError(f"expected a number{purpose}, not {text!r}{hint}")


def _headings(text: str) -> list[str]:
    if not all(headings := [heading.strip() for heading in text.split(",")]):
        raise ArgumentTypeError(f"expected headings with commas between them, such as r,K, not {text!r}")
    return headings


def _relaxation(text: str) -> float | str:
    if text == "auto":
        return text
    if not 0 < (value := parse_number(text, " or auto")) <= 1:
        raise ArgumentTypeError(f"expected auto, or a number above 0 and at most 1, not {text!r}")
    return value


def _positive(text: str) -> float:
    if not 0 < (value := parse_number(text)) < math.inf:
        raise ArgumentTypeError(f"expected a finite number above zero, not {text!r}")
    return value


def problem_of(args: Namespace) -> Problem:
    """The target, with the values of --set. A catalogue name comes before a file of the same name."""
    return target_of(args)[0]


def target_of(args: Namespace) -> tuple[Problem, dict[str, Any]]:
    """`problem_of`, and all that the target defines if it is a file."""
    target, defined = args.target, {}
    try:
        problem = get(target)
    except UnknownName as error:
        if not (target.endswith(".py") or os.path.dirname(target) or os.path.isfile(target)):
            if os.path.isfile(f"{target}.py"):
                raise ModelError(f"{target!r} is not in the catalogue. Did you mean {target}.py?") from None
            raise ModelError(f"{error} Or give a Python file that defines `problem`.") from None
        defined = _from_file(as_path(target))
        problem = defined["problem"]
    return problem.with_values(**dict(args.set)), defined


def _from_file(path: Path) -> dict[str, Any]:
    data = read_bytes(path, _MAX_BYTES)
    module = ModuleType(_MODULE)
    module.__file__ = os.path.abspath(path)
    folder, argv = os.path.dirname(module.__file__), sys.argv
    # As when Python runs the file: it can import its neighbours, and does not see our arguments.
    sys.modules[_MODULE], sys.argv = module, [str(path)]
    sys.path.insert(0, folder)
    try:
        encoding = marked_encoding(data)
        source = data.decode(encoding) if encoding else data
        exec(compile(source, module.__file__, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise ModelError(_located(error, path, module.__file__)) from None
    finally:
        sys.argv = argv
        if folder in sys.path:
            sys.path.remove(folder)

    if "problem" not in vars(module):
        others = [name for name, value in vars(module).items() if isinstance(value, Problem)]
        remedy = f"Add: problem = {others[0]}" if others else "Add, unindented: problem = ocfish.Problem(...)"
        raise ModelError(f"{path} does not define `problem`. {remedy}")
    if not isinstance(module.problem, Problem):
        kind = type(module.problem).__name__
        raise ModelError(f"In {path}, `problem` must be an ocfish.Problem, not of type {kind}.")
    return vars(module)


def _located(error: BaseException, path: Path, filename: str) -> str:
    """The error, after the innermost line of the user's file that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == filename]
    reason = f"{type(error).__name__}: {error}"
    if isinstance(error, OcfishError):
        reason = str(error)
    elif isinstance(error, SystemExit):
        reason = 'The file exits. Put that under `if __name__ == "__main__":`.'
    elif isinstance(error, SyntaxError) and not lines:
        lines, reason = [error.lineno], f"{type(error).__name__}: {error.msg}"
    elif frames[-1].name == "__bool__" and frames[-1].filename == inspect.getfile(ca.SX):
        reason = _TRUTH
    return f"{path}, line {lines[-1]}: {reason}" if lines and lines[-1] else f"{path}: {reason}"
