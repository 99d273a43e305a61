"""Linear solvers, Newton's method, time stepping, eigenvalues and continuation."""
