"""One case on one mesh: its terms, boundary conditions and unknowns, bound into R, F′ and M."""
