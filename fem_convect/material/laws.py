"""From a table of viscosity to its law and numbers, and from those to a `Rheology` in UFL.

Each term is switched on by the presence of its number. So the law and the names of the numbers are
all that shapes the generated code.
"""

import math
from collections.abc import Callable, Mapping

import ufl
from ufl.core.expr import Expr

from fem_convect.case.relevance import unmet
from fem_convect.case.schema import Settings, Viscosity, declared
from fem_convect.case.units import scales_of
from fem_convect.forms.plasticity import Rheology, drucker_prager, weakened
from fem_convect.forms.viscosity import LAWS, Law, creep
from fem_convect.material.rock_values import weight_of

# How the names of the numbers begin that are no arguments of the law itself.
_BEYOND = "rheology."
#: How the names end of the numbers that are a `Rheology.rounding`.
ROUNDING = f".{_BEYOND}rounding"
_YIELDING = ("cohesion", "friction_angle", "damper", "max_yield_stress")
_BOUNDS = ("min_viscosity", "max_viscosity")


def law_and_numbers(table: Viscosity, settings: Settings) -> tuple[Law | str, dict[str, float]]:
    """Return the law or the formula of a table, and its numbers. A custom law is only named."""
    beyond = {_BEYOND + name: value for name, value in _beyond_law(table).items()}
    if table.law == "custom":
        return "custom", table.parameters | beyond
    if table.law == "formula":
        if isinstance(table.formula, str):
            return table.formula, table.parameters | beyond
        # A formula of [parameters] alone has become a number, which a study may vary.
        return "uniform", table.parameters | {"uniform": float(table.formula or 0)} | beyond
    if table.law == "creep":
        return creep, _creep_numbers(table, settings) | beyond
    own = settings.model_copy(update={"viscosity": table})
    names = {name for name, value in table if value is not None and _is_of_law(name)}
    names -= {"min_strain_rate", *_BOUNDS * (table.law != "composite")}
    names = {name for name in names if not unmet(own, f"viscosity.{name}")}
    if table.law in ("viscoplastic", "composite") and table.yield_stress:
        names.add("yield_stress")  # which [units] may have set
    numbers = {name: getattr(table, name) for name in sorted(names)}
    if table.law == "composite":
        numbers["surface_temperature"] = settings.physics.surface_temperature
    return LAWS[table.law], numbers | beyond


def _is_of_law(name: str) -> bool:
    """Return whether a setting belongs to some laws, and does not act on any."""
    return any("viscosity.law" in each.deciders for each in declared(f"viscosity.{name}").when)


def _creep_numbers(table: Viscosity, settings: Settings) -> dict[str, float]:
    """Return the arguments of the `creep` law. A prefactor in SI may be 1e-50, and in the model's
    units anything, so its logarithm is passed."""
    scales = scales_of(settings)
    assert scales is not None
    per_stress, log_time = 1 / (weight_of(settings) or math.inf), math.log(scales.time)
    found = {"surface_temperature": settings.physics.surface_temperature or 0.0}
    if table.diffusion_prefactor:
        grains = table.grain_size_exponent * math.log(table.grain_size or 1.0)
        log_rate = math.log(table.diffusion_prefactor * scales.stress) - grains
        found["diffusion_log_rate"] = log_rate + log_time
        found["diffusion_energy"] = table.activation_energy
        found["diffusion_volume"] = table.activation_volume * per_stress
    if table.dislocation_prefactor:
        energy, volume = table.dislocation_energy, table.dislocation_volume
        stresses = table.stress_exponent * math.log(scales.stress)
        found["dislocation_log_rate"] = math.log(table.dislocation_prefactor) + stresses + log_time
        found["stress_exponent"] = table.stress_exponent
        found["dislocation_energy"] = table.activation_energy if energy is None else energy
        volume = table.activation_volume if volume is None else volume
        found["dislocation_volume"] = volume * per_stress
    return found


def _beyond_law(table: Viscosity) -> dict[str, float]:
    found: dict[str, float | None] = {"min_strain_rate": table.min_strain_rate}
    if table.law != "composite":  # whose bounds are smooth, and its own
        found |= {name: getattr(table, name) for name in _BOUNDS}
    if table.law == "creep" and table.creep_pressure == "whole":
        found["whole_in_creep"] = 1.0
    if table.cohesion is not None:
        found |= {name: getattr(table, name) for name in _YIELDING} | {"rounding": 0.0}
        found |= dict.fromkeys((table.yielding, table.yield_pressure, table.yield_cone), 1.0)
    if weakening := table.weakening:
        found["first_strain"], found["last_strain"] = weakening.strain
        found |= {"cohesion_left": weakening.cohesion, "friction_left": weakening.friction}
        found["healing_rate"] = 1 / (weakening.healing_time or math.inf)
    return {name: value for name, value in found.items() if value is not None}


def is_brittle(numbers: tuple[str, ...]) -> bool:
    """Return whether a material with numbers of these names has a law with a cohesion."""
    return any(name.endswith(ROUNDING) for name in numbers)


def arguments(
    law: Law | str, numbers: Mapping[str, Expr], pressure: Callable[[bool], Expr]
) -> dict[str, Expr]:
    """Return those of a table's numbers that its law takes.

    `pressure` returns the whole pressure if it is given True, and otherwise the lithostatic one.
    """
    own = {name: value for name, value in numbers.items() if not name.startswith(_BEYOND)}
    if law is creep:
        own.pop("reference_pressure", None)
        own["pressure"] = pressure(f"{_BEYOND}whole_in_creep" in numbers)
        own["least_rate"] = numbers.get(f"{_BEYOND}min_strain_rate", 0.0)
    return own


def rheology(
    viscosity: Expr,
    strain_rate: Expr,
    numbers: Mapping[str, Expr],
    pressure: Callable[[bool], Expr],
    plastic_strain: Expr,
    strength: Expr,
) -> Rheology:
    """Return how rock deforms whose law gives this viscosity, with these numbers of its table.

    `pressure` is as in `arguments`, and `strength` is a factor on the yield stress.
    """
    own = {k.removeprefix(_BEYOND): v for k, v in numbers.items() if k.startswith(_BEYOND)}
    bounds: dict[str, Expr] = {"least": own.get("min_viscosity"), "most": own.get("max_viscosity")}
    if "cohesion" not in own:
        return Rheology(viscosity, strain_rate, **bounds)
    if "min_strain_rate" in own:
        strain_rate = ufl.max_value(strain_rate, 2**0.5 * own["min_strain_rate"])
    cohesion, angle = own["cohesion"], own["friction_angle"]
    if "last_strain" in own:
        strains = plastic_strain, own["first_strain"], own["last_strain"]
        cohesion *= weakened(*strains, own["cohesion_left"])
        angle *= weakened(*strains, own["friction_left"])
    stress = strength * drucker_prager(cohesion, angle, pressure("whole" in own), "triaxial" in own)
    if "max_yield_stress" in own:
        stress = ufl.min_value(stress, own["max_yield_stress"])
    more = {name: own[name] for name in ("damper", "healing_rate", "rounding") if name in own}
    return Rheology(viscosity, strain_rate, stress, is_smooth="smooth" in own, **bounds, **more)
