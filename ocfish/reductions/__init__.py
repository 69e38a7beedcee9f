"""Each reduction turns a problem into a simpler one, and carries a solution of that one back."""
