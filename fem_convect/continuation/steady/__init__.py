"""Branches of steady states in one parameter, and their bifurcations."""
