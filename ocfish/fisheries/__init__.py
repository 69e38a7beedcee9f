"""Ready-made models of fisheries."""
