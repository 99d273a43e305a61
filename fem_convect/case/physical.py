"""Checks of the physics: its walls, its material, and what cannot go together."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fem_convect.case import formula
from fem_convect.case.boundary_conditions import (
    PAIRS,
    every_boundary,
    evolving_key,
    heating_compositions,
    holds_temperature,
    key_of,
    periodic_axes,
)
from fem_convect.case.effective_settings import dimension_of
from fem_convect.case.formula import LEVEL, PLACE
from fem_convect.case.layers import Merged
from fem_convect.case.schema import Settings
from fem_convect.case.values import INSULATING, PERIODIC, Profile

#: The names that each property's formula may use.
PROPERTIES = {
    "viscosity": PLACE,
    "expansivity": LEVEL,
    "conductivity": PLACE,
    "heating": (*PLACE, "time"),
    "density": LEVEL,
}
OF_LAW = ("temperature", "T", "strain_rate", *PLACE)
# A property that is nowhere within this factor of 1 is in SI, and has lost its unit.
_PLAUSIBLE = {
    "viscosity": 1e10,
    "expansivity": 1e3,
    "conductivity": 1e6,
    "density": 100,
    "heating": 1e6,
}


def check(settings: Settings, merged: Merged) -> None:
    """Raise CaseError for the first thing that is wrong. Formulas are read first."""
    for part in (_boundaries, _material, _law, _periodic, _compressible, _evolution):
        part(settings, merged)


def read(settings: Settings, merged: Merged, key: str, given: Any, names: Iterable[str]) -> None:
    """Raise CaseError if a setting is a formula that cannot be read."""
    if isinstance(given, str):
        is_solid = dimension_of(settings) == 3
        try:
            known = {name: 0.5 for name in names if name != "z" or is_solid}
            formula.evaluate(given, known | settings.parameters.named)
        except ValueError as error:
            hint = f' A wall may also be "{INSULATING}".' * (
                key.startswith("heat.") and given.isalpha()
            )
            raise merged.error(key, f"cannot be read: {error}{hint}") from None


def _boundaries(settings: Settings, merged: Merged) -> None:
    dimension, names = dimension_of(settings), (*PLACE, "time")
    for name, boundary in every_boundary(settings).items():
        slip, heat = (key_of(settings, table, name) for table in ("boundaries", "heat"))
        if not isinstance(boundary.slip, str) and len(boundary.velocity) != dimension:
            raise merged.error(
                slip, f"needs a velocity with {dimension} components, along the axes."
            )
        held = [(heat, boundary.temperature), *((slip, each) for each in boundary.velocity)]
        for key, given in [*held, (heat, boundary.flux)]:
            read(settings, merged, key, given, names)


def _material(settings: Settings, merged: Merged) -> None:
    depth = np.linspace(0, 1, 1001)
    for name, variables in PROPERTIES.items():
        key, given = f"material.{name}", getattr(settings.material, name)
        read(settings, merged, key, given, variables)
        if given is None or formula.uses(given, *set(variables) - set(LEVEL)):
            continue  # the model checks those at its nodes
        if isinstance(given, Profile):
            values = np.array(given.values)
        elif isinstance(given, str):
            values = np.asarray(formula.evaluate(given, {"depth": depth, "height": 1 - depth}))
        else:
            values = np.array(given)
        if problem := unfit(name, values):
            raise merged.error(key, problem)
        sizes, most = np.abs(values), _PLAUSIBLE[name]
        if sizes.any() and (sizes.min() > most or sizes.max() < 1 / most):
            raise merged.error(
                key, f"is about {sizes.max():.2g} times its scale. If that is in SI, give its unit."
            )


def unfit(name: str, values: Any) -> str:
    """What is wrong with these values of a property, or nothing."""
    if not np.isfinite(values).all():
        return "is not finite everywhere."
    is_signed = name not in ("viscosity", "conductivity", "density")
    return "" if is_signed or (values > 0).all() else "must be above 0 everywhere."


def _law(settings: Settings, merged: Merged) -> None:
    law = settings.viscosity
    if law.law == "formula":
        if law.formula is None:
            raise merged.error("viscosity.law", 'is "formula", so viscosity.formula must give one.')
        if taken := set(law.parameters) & {*OF_LAW, "pi", "e"}:
            raise merged.error("viscosity.parameters", f"has {min(taken)!r}, a name that is taken.")
        names = (*OF_LAW, *law.parameters, *settings.composition.named)
        read(settings, merged, "viscosity.formula", str(law.formula), names)
    if law.law != "composite":
        return
    if law.min_viscosity >= law.max_viscosity:
        key = max("viscosity.min_viscosity", "viscosity.max_viscosity", key=merged.age)
        raise merged.error(key, "leaves no room between min_viscosity and max_viscosity.")
    if law.reference_temperature + (settings.physics.surface_temperature or 0) <= 0:
        raise merged.error("viscosity.reference_temperature", "must be above absolute zero.")
    for name in ("activation_energy", "dislocation_energy"):
        if (getattr(law, name) or 0) > 200:
            raise merged.error(
                f"viscosity.{name}",
                'is E/(R ΔT), and is too large. Give its unit, as "300 kJ/mol".',
            )


def _periodic(settings: Settings, merged: Merged) -> None:
    boundaries, shape = every_boundary(settings), settings.domain.shape
    for name, boundary in boundaries.items():
        if boundary.slip != PERIODIC:
            continue
        key = key_of(settings, "boundaries", name)
        if shape not in ("box", "file") or settings.domain.gravity == "radial":
            raise merged.error(
                key, "is periodic, which needs a box, or a mesh with vertical gravity."
            )
        if not boundary.insulates:
            raise merged.error(key_of(settings, "heat", name), f"is given, but {key} is periodic.")
        for other in (each for pair in PAIRS if name in pair for each in pair):
            if boundaries[other].slip != PERIODIC:
                raise merged.error(key, f"is periodic, so the {other} wall must be too.")
    initial = settings.initial
    for mode in initial.modes if initial.amplitude else ():
        axes = (
            periodic_axes(settings)
            if shape == "box"
            else range(2 * (boundaries.get("sides", boundaries["top"]).slip == PERIODIC))
        )
        if any(mode[axis] % 2 for axis in axes if axis < len(mode)):
            raise merged.error(
                "initial.modes",
                f"holds {list(mode)}, but periodic sides need even numbers of half waves.",
            )


def _compressible(settings: Settings, merged: Merged) -> None:
    physics = settings.physics
    if physics.approximation != "boussinesq":
        if physics.dissipation_number is None:
            raise merged.error("physics.approximation", "needs physics.dissipation_number.")
        if not physics.rayleigh:
            raise merged.error("physics.rayleigh", "must be above 0: shear heating goes as Di/Ra.")
        if not settings.study.end_time and not holds_temperature(settings):
            raise merged.error(
                "physics.approximation", "needs a wall that holds a temperature, or study.end_time."
            )
    needs = "physics.approximation" if physics.approximation != "boussinesq" else "viscosity.law"
    is_absolute = physics.approximation != "boussinesq" or settings.viscosity.law == "composite"
    if is_absolute and physics.surface_temperature is None:
        raise merged.error(needs, 'needs physics.surface_temperature, as in "273 K", with [units].')
    if (physics.surface_temperature or 0) > 50:
        raise merged.error(
            "physics.surface_temperature", 'is over ΔT, or else needs its unit: "273 K".'
        )
    for name, boundary in every_boundary(settings).items():
        coldest = -(physics.surface_temperature or 0)
        if (
            is_absolute
            and isinstance(boundary.temperature, float)
            and boundary.temperature < coldest
        ):
            raise merged.error(key_of(settings, "heat", name), "is below absolute zero.")


def _evolution(settings: Settings, merged: Merged) -> None:
    physics = settings.physics
    if physics.half_life:
        is_heated = physics.internal_heating or heating_compositions(settings)
        if not is_heated and settings.material.heating is None:
            raise merged.error("physics.half_life", "would be ignored: there is no heating.")
        count = len(physics.half_life) if isinstance(physics.half_life, tuple) else 1
        if count != len(physics.heating_shares or (1,)):
            raise merged.error("physics.half_life", f"needs {count} physics.heating_shares.")
    if key := evolving_key(settings):
        if not settings.study.end_time:
            raise merged.error(
                key,
                "changes in time, so it needs a transient study with study.end_time.",
            )
        if settings.solver.method == "paper":
            raise merged.error(key, "changes in time, which the paper's method does not allow.")
