"""Seeded random fisheries of several kinds, and judges of their answers that use no solver of ocfish."""

from benchmarks.fisheries.kinds import KINDS, draw
from benchmarks.fisheries.records import Draw
from benchmarks.fisheries.verdicts import VERDICTS, Judgement, judge

__all__ = ["KINDS", "VERDICTS", "Draw", "Judgement", "draw", "judge"]
