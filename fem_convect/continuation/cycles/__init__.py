"""Periodic orbits that are solved for, their branches, and the bifurcations of those."""
