"""The names that a user gives to diagnostics, compositions and a law's parameters.

They stand beside the standard names in a summary, a table or a formula, so each must be new.
"""

import re

from fem_convect.case import formula
from fem_convect.case.layers import Merged
from fem_convect.case.quantities import SI_NAMES
from fem_convect.case.relevance import FREE_SURFACE
from fem_convect.case.schema import Settings
from fem_convect.case.standard_diagnostics import is_reserved

# The fields of a result that no formula names.
_FIELDS = ("vorticity", "pressure_weight", "heat_flux")
# How the names of a composition's diagnostics begin.
_OF_COMPOSITIONS = ("mass", "drift", "entrainment", "misplaced")


def check(settings: Settings, merged: Merged) -> None:
    """Raise CaseError for the first name that would stand for two things."""
    taken: dict[str, str] = {}
    for key, kind, names in (
        ("diagnostics.probes", "probe", settings.diagnostics.probes),
        ("diagnostics.ratios", "ratio", settings.diagnostics.ratios),
        ("diagnostics.means", "mean", settings.diagnostics.means),
        ("terms.diagnostic", "diagnostic", settings.terms.diagnostic),
    ):
        for name in names:
            owner = "standard result" if _is_standard(name, settings) else taken.get(name)
            if not re.fullmatch(r"[A-Za-z]\w{0,59}", name, re.ASCII):
                problem = "a name is made of letters, digits and underscores."
                raise merged.error(key, f"has {name!r}, but {problem}")
            if owner:
                problem = f"that name is taken by a {owner}. Choose a new one."
                raise merged.error(key, f"has {name!r}, but {problem}")
            taken[name] = kind
    for name in settings.composition.named:
        is_surface = name in ("topography", "surface_height") and FREE_SURFACE.holds(settings)
        if name in _FIELDS or SI_NAMES.fullmatch(name) or is_surface:
            raise merged.error(f"composition.{name}", "has a name that is taken. Choose another.")
    for name in settings.viscosity.parameters if settings.viscosity.law == "formula" else ():
        if formula.is_taken(name) or SI_NAMES.fullmatch(name):
            raise merged.error("viscosity.parameters", f"has {name!r}, a name that is taken.")


def _is_standard(name: str, settings: Settings) -> bool:
    """Return whether a result of this case may have a number of this name, in any unit."""
    kind, _, composition = name.partition("_")
    is_of_composition = kind in _OF_COMPOSITIONS and composition in settings.composition.named
    return is_of_composition or is_reserved(name, settings)
