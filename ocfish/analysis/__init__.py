"""The fishery before it is optimised: simulation, equilibria, bifurcations and reference points."""
