"""The options that commands share."""

from __future__ import annotations

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from typing import Any

from ocfish.errors import ModelError

READING = ("columns", "sheet", "decimal", "encoding")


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
