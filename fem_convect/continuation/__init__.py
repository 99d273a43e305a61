"""Following steady states and cycles as a parameter varies, and locating their bifurcations."""
