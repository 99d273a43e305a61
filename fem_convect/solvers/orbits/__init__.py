"""Periodic orbits by Newton's method, and their Floquet multipliers."""
