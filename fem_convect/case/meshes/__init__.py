"""The steps from a mesh file to a mesh that can be solved on. `case/meshfile.py` takes them."""
