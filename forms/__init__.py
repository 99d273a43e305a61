"""The equations in UFL. This package imports UFL alone."""
