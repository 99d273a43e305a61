"""From an initial condition to one accurate state: coarse searches first, then fine meshes."""
