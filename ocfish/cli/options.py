"""The options that commands share."""

from __future__ import annotations

import math
from argparse import ArgumentParser, ArgumentTypeError


def add_target(parser: ArgumentParser) -> None:
    """TARGET, --set and --out."""
    parser.add_argument(
        "target", metavar="TARGET", help="a name from 'ocfish list', or a Python file that defines `problem`"
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        type=_assignment,
        metavar="NAME=VALUE",
        help="change a parameter, horizon, steps or discount; may be repeated",
    )
    parser.add_argument("--out", metavar="DIR", help="write tables, plots and saved solutions to this folder")


def add_controls(parser: ArgumentParser) -> None:
    """--control."""
    parser.add_argument(
        "--control",
        action="append",
        default=[],
        type=_assignment,
        metavar="NAME=VALUE",
        help="keep a control at this value; may be repeated",
    )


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
    """--search."""
    parser.add_argument(
        "--search",
        choices=["auto", "local"],
        default="auto",
        help="look for better optima unless the first is shown to be global, or do not (default: auto)",
    )


def add_verbose(parser: ArgumentParser) -> None:
    """--verbose."""
    parser.add_argument(
        "-v",
        "--verbose",
        action="count",
        default=0,
        help="show each stage of a solve on standard error; twice, also IPOPT's own output",
    )


def add_tolerance(parser: ArgumentParser, of: str) -> None:
    """--tol."""
    parser.add_argument("--tol", type=_positive, default=1e-6, help=f"relative error of {of} (default: 1e-6)")


def add_accuracy(parser: ArgumentParser) -> None:
    """--tol and --time-limit."""
    add_tolerance(parser, "the objective")
    parser.add_argument("--time-limit", type=_positive, metavar="SECONDS", help="give up after this long")


def _assignment(text: str) -> tuple[str, float | tuple[float, float]]:
    name, equals, value = (part.strip() for part in text.rpartition("="))
    if not (name and equals):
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


def parse_headings(text: str) -> list[str]:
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
