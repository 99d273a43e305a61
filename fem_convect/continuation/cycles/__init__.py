"""Periodic states that are solved for, and their branches."""
