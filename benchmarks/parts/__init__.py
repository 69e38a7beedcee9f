"""Each part is a module with `run(options: Options) -> Report`, listed here and in docs/benchmarks.md."""

PARTS = {
    "accuracy": "known answers by both methods, against the baseline",
    "precision": "work against precision for the three methods",
    "peers": "YAPSS, Opti, rockit and GEKKO",
    "large": "models of real size against bare shooting and Opti",
    "feedback": "policies under noise against known answers and QuantEcon",
    "resolve": "solving again after with_values",
    "methods": "the sweep against the direct method",
    "scaling": "time and memory of larger problems",
    "scans": "a scan against separate solves, on one core and on two",
    "robust": "a robust policy over 10 draws and over 100",
    "rules": "1,000 replicates of a rule against one simulation",
    "startup": "the cost of imports",
    "refusal": "problems past the size limits",
    "stopping": "the wait after a time limit or Ctrl-C",
    "search": "the cost of the search for better optima, and thresholds",
    "cases": "models from elsewhere, by both methods",
    "fisheries": "random fisheries of nine kinds, with outside judges",
    "pitfalls": "random models with two peaks, fixed costs or branches, with outside judges",
}
DRAWS = {"fisheries": 200, "pitfalls": 30}
"""The parts that draw random models, and how many of each kind they draw by default."""
ON_REQUEST = tuple(DRAWS)
QUICK = ("accuracy", "cases", "startup", "refusal")
