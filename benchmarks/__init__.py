"""The benchmark of ocfish: `python -m benchmarks --help`. It is not part of the installed package."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
