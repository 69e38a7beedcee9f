"""Run a model forward under given rules: once, or under noise in many replicates at once.

An `Ensemble` and its `rules` make one `ClosedLoop`, which `fixed_step` or `adaptive` advances. A `Path` keeps
the whole of a single run, for `simulate`. A `Tally` reduces the steps of many replicates, for `evaluate`.
"""
