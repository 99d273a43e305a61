"""The names that a user gives to probes, ratios, compositions and parameters.

They stand beside the standard names in a summary, a table or a formula, so each must be new.
"""

import re

from fem_convect.case import formula
from fem_convect.case.boundary_conditions import has_simple_budget
from fem_convect.case.layers import Merged
from fem_convect.case.quantities import SI_NAMES
from fem_convect.case.schema import Settings

# The diagnostics of any model, and the other columns and keys that they are listed with.
_STANDARD = re.compile(
    r"time|step|resolution|degree|unknowns|regime|lid|error|stable|branch|period|frequency"
    r"|growth_rate|critical_value|peak_(time|rms_velocity)|drift_speed|mobility|mean_temperature"
    r"|unstable_modes|(composition_)?work|dissipation|energy_imbalance"
    r"|(nusselt|heat_flux)_(top|bottom)|(surface_)?(rms|max)_velocity|(min|max)_(viscosity|mid_.*)"
    r"|heat_content"  # by which a result is known to have the next ones
)
# The further diagnostics of a model whose heat has more ways in and out.
_OF_BUDGET = re.compile(
    r"(nusselt|heat_flux|temperature)_(top|bottom|left|right|front|back|sides)|core_temperature"
    r"|wall_work|heat_(production|loss)|(shear|latent)_heating|adiabatic_cooling"
)
# How the names of numbers in SI end.
_IN_SI = re.compile(r"(.+?)_(mW_per_m2|cm_per_yr|K_above_surface|K|nW_per_m3|per_Myr|Myr)")
# The fields of a result that no formula names.
_FIELDS = ("vorticity", "pressure_weight", "heat_flux")


def check(settings: Settings, merged: Merged) -> None:
    """Raise CaseError for the first name that would stand for two things."""
    compositions, probes = settings.composition.named, settings.diagnostics.probes
    for table in ("probes", "ratios"):
        for name in getattr(settings.diagnostics, table):
            if not re.fullmatch(r"[A-Za-z]\w{0,59}", name, re.ASCII):
                problem = "a name is made of letters, digits and underscores."
            elif _is_standard(name, settings) or name.partition("_")[2] in compositions:
                problem = "that name is taken by a standard result. Choose a new one."
            elif table == "ratios" and name in probes:
                problem = "that name is taken by a probe. Choose a new one."
            else:
                continue
            raise merged.error(f"diagnostics.{table}", f"has {name!r}, but {problem}")
    for name in compositions:
        if name in _FIELDS or SI_NAMES.fullmatch(name):
            raise merged.error(f"composition.{name}", "has a name that is taken. Choose another.")
    for name in settings.viscosity.parameters if settings.viscosity.law == "formula" else ():
        if formula.is_taken(name) or SI_NAMES.fullmatch(name):
            raise merged.error("viscosity.parameters", f"has {name!r}, a name that is taken.")


def _is_standard(name: str, settings: Settings) -> bool:
    bare = found[1] if (found := _IN_SI.fullmatch(name)) else name
    taken = [_STANDARD] + [_OF_BUDGET] * (not has_simple_budget(settings))
    return any(each.fullmatch(name) or each.fullmatch(bare) for each in taken)
