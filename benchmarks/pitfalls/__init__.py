"""Seeded random models on which sampled evidence misleads, and judges that share nothing with ocfish."""

from benchmarks.pitfalls.kinds import KINDS, draw
from benchmarks.pitfalls.verdicts import VERDICTS, Judgement, judge

__all__ = ["KINDS", "VERDICTS", "Judgement", "draw", "judge"]
