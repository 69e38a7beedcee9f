"""Plain, frozen results. Nothing here imports CasADi."""
