"""List the problems in the catalogue."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

from ocfish.cli.outcome import Outcome
from ocfish.present.text import table, wrapped
from ocfish.problems import get, names


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="show this problem, with its parameters")


def run(args: Namespace) -> Outcome:
    about = names()
    values = {name: get(name).values for name in ([args.name] if args.name else about)}
    lines = table([[name, about[name]] for name in values], "<<")
    if args.name:
        lines += ["", *wrapped(" ".join(f"{name}={value:.10g}" for name, value in values[args.name].items()))]
    data = [{"name": name, "description": about[name], "parameters": v} for name, v in values.items()]
    return Outcome("done", "\n".join(lines), {"problems": data})
