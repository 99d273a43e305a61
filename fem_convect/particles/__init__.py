"""Particles that carry the compositions which do not diffuse."""
