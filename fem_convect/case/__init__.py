"""The settings of a run. This package imports neither DOLFINx nor MPI."""

from fem_convect.case.case import Case, custom_law, load, settings_of

__all__ = ["Case", "custom_law", "load", "settings_of"]
