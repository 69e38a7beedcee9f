"""Run a model forward under given rules: once, or under noise in many replicates at once."""
