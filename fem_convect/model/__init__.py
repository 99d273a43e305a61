"""Mesh, spaces, walls and initial state: binds the forms into R, F′ and M."""
