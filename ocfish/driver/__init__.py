"""What the public `solve` adds to a method: checks of the call, infinite horizons, and diagnosis."""
