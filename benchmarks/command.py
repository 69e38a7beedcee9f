"""Run parts of the benchmark. Exit status 1 means a wrong answer or a regression, and 2 bad input."""

from __future__ import annotations

import argparse
import json
import shutil
import time
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from benchmarks import ROOT, fisheries, machine, pitfalls
from benchmarks.cases import CASES
from benchmarks.parts import DRAWS, ON_REQUEST, PARTS, QUICK
from benchmarks.peers.contestant import PEERS, REQUIREMENTS, install
from benchmarks.report import METHODS, Options, Report, fill

PAGE = ROOT / "docs" / "benchmarks.md"
_KINDS = dict.fromkeys(fisheries.KINDS, "fisheries") | dict.fromkeys(pitfalls.KINDS, "pitfalls")
"""The part to which each kind of random model belongs."""
_QUICK_DRAWS = 8


def main(argv: Sequence[str] | None = None) -> int:
    args = _arguments(argv)
    options = Options(
        quick=args.quick,
        out=args.out,
        baseline=args.baseline,
        rewrite_baseline=args.rewrite_baseline,
        pythons=dict(args.python),
        methods=tuple(args.method or METHODS),
        cases=tuple(args.case),
        jobs=args.jobs,
    )
    options.out.mkdir(parents=True, exist_ok=True)
    for peer in args.install:
        install(peer)
    hardware, reports = machine.describe(), {}
    print(hardware)
    for name in args.parts or (QUICK if args.quick else [p for p in PARTS if p not in ON_REQUEST]):
        print(f"\n## {name}: {PARTS[name]}\n", flush=True)
        began = time.monotonic()
        reports[name] = report = import_module(f"benchmarks.parts.{name}").run(_for_part(name, options, args))
        print(f"{report.markdown()}\n\n({time.monotonic() - began:.0f} s)", flush=True)
        data = {"machine": hardware, "parts": {part: done.data() for part, done in reports.items()}}
        (options.out / "results.json").write_text(json.dumps(data, indent=1) + "\n", encoding="utf-8")
        if args.docs:
            _publish(name, report, hardware, options.out)
    targets = [target for report in reports.values() for target in report.targets]
    missed, failures = sum(not t.met for t in targets), sum(len(r.failures) for r in reports.values())
    print(f"\nTargets met: {len(targets) - missed} of {len(targets)}. Failures: {failures}.")
    return int(bool(failures or (args.strict and missed)))


def _for_part(name: str, options: Options, args: argparse.Namespace) -> Options:
    """The options with the seeds and the kinds that this part is to draw, if it draws any."""
    if name not in DRAWS:
        return options
    count = args.count or (_QUICK_DRAWS if args.quick else DRAWS[name])
    kinds = tuple(kind for kind in args.kind if _KINDS[kind] == name)
    return replace(options, seeds=range(args.first_seed, args.first_seed + count), kinds=kinds)


def _publish(name: str, report: Report, hardware: str, out: Path) -> None:
    page = fill(PAGE.read_text(encoding="utf-8"), name, report.markdown())
    PAGE.write_text(fill(page, "machine", hardware), encoding="utf-8")
    if (picture := out / f"{name}.png").exists():
        shutil.copy(picture, PAGE.parent)


def _peer_python(text: str) -> tuple[str, Path]:
    name, _, path = text.partition("=")
    if name not in (known := {*PEERS, *REQUIREMENTS}) or not Path(path).is_file():
        raise argparse.ArgumentTypeError(
            f"expected one of {', '.join(sorted(known))}, '=' and an existing Python"
        )
    return name, Path(path)


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog="parts:\n" + "\n".join(f"  {name:11}{about}" for name, about in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"by default all but {', '.join(ON_REQUEST)}")
    add("--quick", action="store_true", help=f"fewer problems and repeats; by default {', '.join(QUICK)}")
    add("--out", type=Path, default=Options.out, metavar="DIR", help="for results.json and pictures")
    add("--docs", action="store_true", help="also write the tables and pictures into docs/")
    add("--strict", action="store_true", help="exit 1 on a missed target too")
    add("--baseline", type=Path, default=Options.baseline, metavar="FILE", help="to compare accuracy with")
    add("--rewrite-baseline", action="store_true", help="store accuracy and work instead of comparing them")
    add("--install", nargs="+", default=[], choices=list(REQUIREMENTS), help="make these peers' environments")
    add("--python", action="append", default=[], type=_peer_python, metavar="PEER=PATH", help="use this one")
    add("--method", action="append", choices=METHODS, help="for cases and random models; by default both")
    add("--case", action="append", default=[], choices=list(CASES), metavar="NAME", help="only this case")
    add("--kind", action="append", default=[], choices=list(_KINDS), help="only this kind of random model")
    add("--jobs", type=int, help="processes for the random models (default one for each core)")
    add("--count", type=int, help="how many random models of each kind (default 200 fisheries, 30 pitfalls)")
    add("--first-seed", type=int, default=0, metavar="SEED", help="the seed of the first")
    args = parser.parse_args(argv)
    if unknown := [name for name in args.parts if name not in PARTS]:
        parser.error(f"unknown part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if stray := [kind for kind in args.kind if _KINDS[kind] not in args.parts]:
        parser.error(f"the kind {stray[0]!r} belongs to the part {_KINDS[stray[0]]!r}, which is not named")
    if args.docs and (args.quick or args.method or args.case or args.kind):
        parser.error("--docs needs a full run; leave out --quick, --method, --case and --kind")
    if args.first_seed < 0 or any(n is not None and n < 1 for n in (args.count, args.jobs)):
        parser.error("--count and --jobs must be positive, and --first-seed not negative")
    return args
