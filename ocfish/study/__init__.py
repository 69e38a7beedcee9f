"""From one optimum to a decision: scans, sensitivities and robust policies."""
