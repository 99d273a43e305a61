"""Numerical continuation: how steady states and cycles change with a parameter, and bifurcate.

`arclength.py` holds the one iterator, which steps along the solutions of a `Problem`, and
`detection.py` finds the bifurcations between its points. Neither knows of finite elements.

Each folder has a `problem.py` for that iterator, and a `diagram.py` that a study starts from:

- `steady/` follows steady states in one parameter;
- `cycles/` follows periodic orbits in one parameter;
- `regimes/` follows bifurcations in two parameters, and finds the attractors between the curves.
"""
