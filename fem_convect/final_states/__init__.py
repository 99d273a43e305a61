"""From a start to one accurate state: coarse marches first, then fine meshes."""
