"""Problems with known answers, which every method must pass. The benchmark keeps the registry."""

from benchmarks.known import (
    KNOWN,
    Known,
    brock_mirman,
    bryson_denham,
    catalyst,
    clark_with_floor,
    delay,
    fuller,
    minimum_time,
)

__all__ = [
    "KNOWN",
    "Known",
    "brock_mirman",
    "bryson_denham",
    "catalyst",
    "clark_with_floor",
    "delay",
    "fuller",
    "minimum_time",
]
