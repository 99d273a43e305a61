"""The former name of the solver of cycles."""

from fem_convect.solvers.orbits.cycle_solver import CycleSolver

Arc = CycleSolver
