"""The commands about the catalogue: list and reproduce."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections import Counter
from functools import partial
from typing import Any

from ocfish.cli.options import add_verbose
from ocfish.cli.outcome import Folder, Outcome
from ocfish.limits import Clock
from ocfish.present.text import table, wrapped
from ocfish.problems import get, names
from ocfish.problems.papers import NAMES, reproduce
from ocfish.problems.papers.claims import Claim, Paper, Values
from ocfish.results.codec import number


def configure_list(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="show this problem, with its parameters")


def run_list(args: Namespace, folder: Folder) -> Outcome:
    """List the problems in the catalogue."""
    about = names()
    values = {name: get(name).values for name in ([args.name] if args.name else about)}
    lines = table([[name, about[name]] for name in values], "<<")
    if args.name:
        lines += ["", *wrapped(" ".join(f"{name}={value:.10g}" for name, value in values[args.name].items()))]
    data = [{"name": name, "description": about[name], "parameters": v} for name, v in values.items()]
    return Outcome("done", "\n".join(lines), {"problems": data})


def configure_reproduce(parser: ArgumentParser) -> None:
    parser.add_argument("paper", nargs="?", metavar="PAPER", help=f"{', '.join(NAMES)} (default: all)")
    parser.add_argument("--out", metavar="DIR", help="write the report and the figures to this folder")
    add_verbose(parser)


def run_reproduce(args: Namespace, folder: Folder) -> Outcome:
    """Recompute the claims of the five papers, and redraw their figures."""
    papers = {}
    for name in NAMES if args.paper is None else [args.paper]:
        Clock().report(f"reproducing {name}")
        papers[name] = reproduce(name)
    claims = [(name, claim) for name, paper in papers.items() for claim in paper.claims]
    failed = [f"{name}: {claim.subject}" for name, claim in claims if not claim.holds]
    counts = Counter(claim.verdict if claim.holds else "FAILED" for _, claim in claims)
    total = f"{len(claims)} claims: {', '.join(f'{count} {verdict}' for verdict, count in counts.items())}."
    outcome = Outcome(
        "check failed" if failed else "done",
        "\n\n".join([*(_text(name, paper) for name, paper in papers.items()), total]),
        {"passed": not failed, "papers": [_data(name, paper) for name, paper in papers.items()]},
        error=f"A computed value has left its reference. {'; '.join(failed)}." if failed else "",
    )
    folder.text("reproduce.txt", outcome.text)
    folder.text("reproduce.json", outcome.json())
    if args.out is not None:
        _draw(papers, folder)
    return outcome


def _draw(papers: dict[str, Paper], folder: Folder) -> None:
    from ocfish.problems.papers.drawing import draw

    for name, paper in papers.items():
        Clock().report(f"drawing {name}")
        folder.figure(name, partial(draw, paper.panels), ["png"])
        for label, figure in paper.figures.items():
            folder.figure(f"{name}-{label}", figure, ["png"])


def _text(name: str, paper: Paper) -> str:
    lines = wrapped(f"{name}: {paper.citation}")
    for claim in paper.claims:
        rows = {"printed": claim.printed} if claim.printed else {}
        rows["computed"] = _listed(claim.computed)
        if claim.holds:
            rows["verdict"] = f"{claim.verdict}. {claim.reason}"
        else:
            rows |= {"reference": _listed(claim.reference), "verdict": "FAILED."}
        lines += ["", *wrapped(claim.subject, "  ", "  ")]
        for label, text in rows.items():
            lines += wrapped(text, f"    {label:<11}", " " * 15)
    return "\n".join(lines)


def _listed(values: Values) -> str:
    return (
        ", ".join(v if isinstance(v, str) else f"{v:.{10 if abs(v) > 1e7 else 7}g}" for v in values) or "none"
    )


def _data(name: str, paper: Paper) -> dict[str, Any]:
    def plain(values: Values) -> list[Any]:
        return [v if isinstance(v, str) else number(float(v)) for v in values]

    def row(claim: Claim) -> dict[str, Any]:
        values = {"computed": plain(claim.computed), "reference": plain(claim.reference)}
        return vars(claim) | values | ({} if claim.holds else {"verdict": "failed", "reason": ""})

    return {"name": name, "citation": paper.citation, "claims": [row(claim) for claim in paper.claims]}
