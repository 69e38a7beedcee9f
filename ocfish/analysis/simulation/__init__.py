"""The parts of `simulate`: rules, the path so far, the two kinds of time, and the checks on the result."""
