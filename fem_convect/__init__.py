"""Finite-element mantle convection. The names in `__all__` are the whole public interface."""

import importlib
from typing import TYPE_CHECKING, Any

from fem_convect.errors import CaseError, SolveError
from fem_convect.runtime import threads
from fem_convect.version import __version__

threads.cap()

if TYPE_CHECKING:
    from fem_convect.api import run
    from fem_convect.case import Case, load
    from fem_convect.comparison import compare
    from fem_convect.inverse_problem import InverseProblem
    from fem_convect.kernels_by_degree import geoid_kernels
    from fem_convect.post.campaign import Results, open_results
    from fem_convect.post.result import Result, open_result
    from fem_convect.simulation.callbacks import Callback
    from fem_convect.user_simulation import Simulation

__all__ = [
    "Callback",
    "Case",
    "CaseError",
    "InverseProblem",
    "Result",
    "Results",
    "Simulation",
    "SolveError",
    "__version__",
    "compare",
    "geoid_kernels",
    "load",
    "open_result",
    "open_results",
    "run",
]
_HOMES = {"run": "api", "compare": "comparison", "Case": "case", "load": "case"}
_HOMES |= {"Simulation": "user_simulation", "Callback": "simulation.callbacks"}
_HOMES |= {"Results": "post.campaign", "open_results": "post.campaign"}
_HOMES |= {"geoid_kernels": "kernels_by_degree", "InverseProblem": "inverse_problem"}


def __getattr__(name: str) -> Any:
    """Import on first use, which keeps `--help` instant."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES.get(name, 'post.result')}"), name)


def __dir__() -> list[str]:
    return list(__all__)
