"""The settings of a run. This package imports neither DOLFINx nor MPI."""

from fem_convect.case.case import Case, load

__all__ = ["Case", "load"]
