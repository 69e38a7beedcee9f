"""Where the methods start: the user's guess, and policies that no method has optimised."""
