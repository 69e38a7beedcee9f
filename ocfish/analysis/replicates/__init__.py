"""Run a model under noise, in many replicates at once."""
