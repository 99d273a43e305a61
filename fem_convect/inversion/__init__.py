"""From what is observed to what caused it: unknowns, data, the optimiser, and errors."""
