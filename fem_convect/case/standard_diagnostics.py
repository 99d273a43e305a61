"""The table of diagnostics. The reserved names and the conversions to SI follow from it.

A row with an integrand needs nothing more: its mean is computed for every state, and so appears in
the time series and the summary, with its error. The code in `diagnostics/` gives the other rows.
"""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from fem_convect.case.boundary_conditions import every_boundary, has_simple_budget
from fem_convect.case.relevance import FREE_SURFACE, is_instantaneous
from fem_convect.case.scales import YEAR, Scales
from fem_convect.case.schema import Settings
from fem_convect.case.schema.stress import ELASTIC


class Unit(NamedTuple):
    """A unit of results: how a name in it ends, and how many of it a dimensionless 1 makes."""

    suffix: str
    factor: Callable[[Scales], float]


SPEED = Unit("cm_per_yr", lambda s: s.depth / s.time * 100 * YEAR)
FLUX = Unit("mW_per_m2", lambda s: 1e3 * s.heat_flux)
HEATING = Unit("nW_per_m3", lambda s: 1e9 * s.heat_flux / s.depth)
#: A number in this unit is also given as an absolute one, in `K`, if the surface's is known.
TEMPERATURE = Unit("K_above_surface", lambda s: s.temperature)
RATE = Unit("per_Myr", lambda s: 1 / (s.time / (1e6 * YEAR)))
TIME = Unit("Myr", lambda s: s.time / (1e6 * YEAR))
HEIGHT = Unit("m", lambda s: s.depth)
DYNAMIC_TOPOGRAPHY = Unit("m", lambda s: s.topography)
GEOID = Unit("m", lambda s: s.geoid if s.gravity else math.nan)
GRAVITY_ANOMALY = Unit("mGal", lambda s: 1e5 * s.gravity_anomaly)
HEAT = Unit("J_per_m3", lambda s: s.heat_flux / s.depth * s.time)
#: If the case sets Ra to 0, these four have no scale, and so no value in SI.
VISCOSITY = Unit("Pa_s", lambda s: s.viscosity if s.has_stress else math.nan)
POWER = Unit(
    "nW_per_m3", lambda s: 1e9 * (s.buoyancy or s.stress) / s.time if s.has_stress else math.nan
)
STRESS = Unit("MPa", lambda s: s.stress / 1e6 if s.has_stress else math.nan)
ENERGY = Unit("J_per_m3", lambda s: s.stress if s.has_stress else math.nan)

#: How the name begins of an integral whose volume mean is the diagnostic with the rest of the name.
MEAN = "mean."


class Diagnostic(NamedTuple):
    """One number of a result, or if `name` is a regular expression, a family of them."""

    name: str
    unit: Unit | None = None
    #: A UFL expression, given a `forms.integrals.Sample` of the solution.
    integrand: Callable[[Any], Any] | None = None
    #: What the mean is taken over: "volume", "top" or "bottom".
    over: str = "volume"
    #: Turns the mean into the diagnostic.
    finish: Callable[[float], float] = float
    #: The name of its integral, if other code reads that.
    integral: str = ""
    #: Whether a case may have it. In any other, a user's probe may take its name.
    when: Callable[[Settings], bool] = lambda _: True

    @property
    def key(self) -> str:
        """The name of its integral among the model's."""
        return self.integral or f"{self.over}_mean_of_{self.name}"


def _speed_squared(at: Any) -> Any:
    return at.dot(at.velocity, at.velocity)


def _work(at: Any) -> Any:
    return at.material.lightness(at.temperature) * at.dot(at.velocity, at.up)


def _has_budget(settings: Settings) -> bool:
    """Return whether heat has more than two ways in and out."""
    return not has_simple_budget(settings)


def _admits_rock(settings: Settings) -> bool:
    return any(boundary.admits_rock for boundary in every_boundary(settings).values())


def _has_maps(settings: Settings) -> bool:
    """Return whether the maps of a round domain give diagnostics, as for an instantaneous flow."""
    domain = settings.domain
    return is_instantaneous(settings) and (domain.is_round or domain.gravity == "radial")


_SIDES = "(left|right|front|back|sides)"
#: The integrands are those of Tosi et al. 2015, equations 12, 14, 15 and 19.
DIAGNOSTICS = (
    Diagnostic("nusselt_(top|bottom)"),
    Diagnostic("heat_flux_(top|bottom)", FLUX),
    Diagnostic(f"nusselt_{_SIDES}", when=_has_budget),
    Diagnostic(f"heat_flux_{_SIDES}", FLUX, when=_has_budget),
    Diagnostic("rms_velocity", SPEED, _speed_squared, "volume", math.sqrt, "speed_squared"),
    Diagnostic(
        "surface_rms_velocity", SPEED, _speed_squared, "top", math.sqrt, "top_speed_squared"
    ),
    Diagnostic("surface_max_velocity", SPEED),
    Diagnostic("mean_temperature", TEMPERATURE, lambda at: at.temperature, integral="temperature"),
    Diagnostic("work", POWER, _work, integral="work"),
    Diagnostic("max_velocity|(min|max)_mid_radial_velocity", SPEED),
    Diagnostic("(min|max)_mid_temperature", TEMPERATURE),
    Diagnostic("(min|max)_viscosity", VISCOSITY),
    Diagnostic("composition_work|force_work|dissipation", POWER),
    Diagnostic("mobility|energy_imbalance"),
    Diagnostic("temperature_(top|bottom)|core_temperature", TEMPERATURE, when=_has_budget),
    Diagnostic(f"temperature_{_SIDES}", TEMPERATURE, when=_has_budget),
    Diagnostic("heat_content", HEAT),  # by which a result is known to have the whole budget
    Diagnostic("heat_production|capacity_heating", HEATING, when=_has_budget),
    Diagnostic("heat_loss|(shear|latent)_heating|adiabatic_cooling", HEATING, when=_has_budget),
    Diagnostic(f"outflow_(top|bottom|{_SIDES})", SPEED, when=_admits_rock),
    Diagnostic("wall_work", POWER, when=_has_budget),
    Diagnostic("(max|min|mean)_topography", HEIGHT, when=FREE_SURFACE.holds),
    Diagnostic("heat_dilution", HEATING, when=FREE_SURFACE.holds),
    Diagnostic("surface_work", POWER, when=FREE_SURFACE.holds),
    Diagnostic("rms_stress", STRESS, when=ELASTIC.holds),
    Diagnostic("elastic_energy", ENERGY, when=ELASTIC.holds),
    Diagnostic("elastic_work", POWER, when=ELASTIC.holds),
    Diagnostic("rms_geoid", GEOID, when=_has_maps),
    Diagnostic("rms_gravity_anomaly", GRAVITY_ANOMALY, when=_has_maps),
    Diagnostic("rms_topography_(top|bottom)", DYNAMIC_TOPOGRAPHY, when=_has_maps),
    Diagnostic("geoid_correlation", when=_has_maps),
    Diagnostic("(surface_)?net_rotation", SPEED, when=_has_maps),
    # The other columns and keys that diagnostics are listed with.
    Diagnostic("drift_speed|peak_rms_velocity", SPEED),
    Diagnostic("period|diagnostics_period|time|peak_time", TIME),
    Diagnostic("growth_rate|frequency", RATE),
    Diagnostic("step|resolution|degree|unknowns|regime|lid|error|stable|branch"),
    Diagnostic("critical_value|unstable_modes"),
)
#: The rows that are computed from their integrands.
MEANS = tuple(each for each in DIAGNOSTICS if each.integrand)


def standard(name: str) -> Diagnostic | None:
    """Return the row of the table that a name belongs to, if there is one."""
    return next((each for each in DIAGNOSTICS if re.fullmatch(each.name, name)), None)


def is_reserved(name: str, settings: Settings) -> bool:
    """Return whether a case's result may have a standard number of this name, in any unit."""

    def spellings(row: Diagnostic) -> str:
        if not row.unit:
            return row.name
        absolute = "|_K" if row.unit is TEMPERATURE else ""
        return f"({row.name})(_{row.unit.suffix}{absolute})?"

    return any(re.fullmatch(spellings(row), name) and row.when(settings) for row in DIAGNOSTICS)
