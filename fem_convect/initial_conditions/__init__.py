"""The state at time 0, and other first guesses of a solution."""
