"""Compiling and assembling UFL forms. Nothing here knows any physics."""
