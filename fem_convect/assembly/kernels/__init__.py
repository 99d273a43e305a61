"""C kernels for quadrilaterals and hexahedra, generated from UFL forms.

FFCx's kernels take one cell at a time, with dense tables. These take four cells in each vector
instruction, apply the tables one axis at a time, and can apply a matrix without making it.
`assembly/coverage.py` says which forms they know.
"""
