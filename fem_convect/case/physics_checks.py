"""Checks of the physics: its boundary conditions, its material, and what cannot go together."""

from typing import Any

import numpy as np

from fem_convect.case import boundary_checks, formula, heat_transfer, state_variables
from fem_convect.case.boundary_conditions import (
    NAMES,
    PAIRS,
    every_boundary,
    evolving_key,
    fixes_temperature_level,
    heating_compositions,
    key_of,
    periodic_axes,
)
from fem_convect.case.brittle import laws_of
from fem_convect.case.declarations import entries
from fem_convect.case.effective_settings import dimension_of
from fem_convect.case.formula import LEVEL
from fem_convect.case.layers import Merged
from fem_convect.case.quantities import parted
from fem_convect.case.relevance import ADIABATIC, has_composite_law, heating_terms, is_instantaneous
from fem_convect.case.schema import OF_LAW, Settings, Viscosity, declared
from fem_convect.case.units import expansion_of
from fem_convect.case.values import INSULATING, Profile

# The depths at which a property that varies with depth alone is examined.
_DEPTHS = np.linspace(0, 1, 1001)
# E/(R ΔT) is below 100 for any rock, and the absolute surface temperature is a few ΔT at most.
# Larger values are in SI, and have lost their units.
_MOST_ENERGY, _MOST_SURFACE_TEMPERATURE = 200, 50


def check(settings: Settings, merged: Merged) -> None:
    """Raise CaseError for the first thing that is wrong. Formulas are read first."""
    for part in (
        *(_formulas, boundary_checks.check, _material, _state, _equation_of_state),
        *(_laws, _periodic, _compressible, _evolution, heat_transfer.check),
    ):
        part(settings, merged)


def _formulas(settings: Settings, merged: Merged) -> None:
    """Refuse a formula that cannot be read with the variables that its setting declares."""
    absent = state_variables.PLANE if dimension_of(settings) == 3 else state_variables.SOLID
    for key, given, declaration in entries(settings):
        is_thermal = key.removeprefix("heat.") in NAMES
        if (
            declaration.variables
            and isinstance(given, str)
            and not (is_thermal and given == INSULATING)
        ):
            known = {name: 0.5 for name in declaration.variables_in(settings) if name not in absent}
            try:
                formula.evaluate(given, known | settings.parameters.named)
            except ValueError as error:
                hint = f' A boundary may also be "{INSULATING}".' * (is_thermal and given.isalpha())
                if barred := [
                    name
                    for name in state_variables.named_in(given)
                    if name in state_variables.of_state(settings) and name not in (*known, *absent)
                ]:
                    problem = f"cannot depend on {barred[0]}. It may use {', '.join(known)}."
                    raise merged.error(key, problem) from None
                raise merged.error(key, f"cannot be read: {error}{hint}") from None


def _material(settings: Settings, merged: Merged) -> None:
    for name, given in settings.material.properties.items():
        key = f"material.{name}"
        if isinstance(given, str) and {*formula.variables_of(given)} - {*LEVEL}:
            continue  # the model checks those at its nodes
        if isinstance(given, Profile):
            values = np.array(given.values)
        elif isinstance(given, str):
            values = np.asarray(formula.evaluate(given, {"depth": _DEPTHS, "height": 1 - _DEPTHS}))
        else:
            values = np.array(given)
        if (problem := unfit(name, values)) and (name, given) != ("conductivity", 0):
            raise merged.error(key, problem)
        sizes, most = np.abs(values), declared(key).plausible or np.inf
        if sizes.any() and (sizes.min() > most or sizes.max() < 1 / most):
            raise merged.error(
                key, f"is about {sizes.max():.2g} times its scale. If that is in SI, give its unit."
            )


def _state(settings: Settings, merged: Merged) -> None:
    """Refuse properties that define one another, and a level of temperature that is left open."""
    if chain := state_variables.circle(settings):
        key = max((f"material.{name}" for name in chain), key=merged.age)
        raise merged.error(key, f"is in a circle of definitions: {' → '.join(chain)}.")
    material = settings.material
    key = "material.table" if material.table else "material.heat_capacity"
    varies = material.table or isinstance(material.heat_capacity, str | Profile)
    if varies and not (_is_brief(settings) or fixes_temperature_level(settings)):
        raise merged.error(key, "needs a boundary with a fixed temperature, or study.end_time.")


def _equation_of_state(settings: Settings, merged: Merged) -> None:
    material, is_adiabatic = settings.material, "adiabatic" in heating_terms(settings)
    if not state_variables.has_equation_of_state(settings):
        return
    if material.table and (
        settings.units.depth is None or not settings.physics.surface_temperature
    ):
        raise merged.error(
            "material.table",
            'is in SI, so it needs [units], and physics.surface_temperature, as in "273 K".',
        )
    if not expansion_of(settings):
        raise merged.error(
            "material.density",
            "depends on the state, so its buoyancy is Ra / αΔT times its change. Give α ΔT as "
            "physics.thermal_expansion, or give [units].",
        )
    sideways = state_variables.read_by(settings, material.heat_capacity) & {*formula.PLACE}
    if is_adiabatic and sideways - {*LEVEL}:
        raise merged.error(
            "material.heat_capacity",
            "sets the reference adiabat, so of the place it may use only depth and height.",
        )
    formulas = (*material.properties.values(), *settings.composition.sources.values())
    is_read = is_adiabatic or any(formula.uses(each, "expansivity") for each in formulas)
    if (
        material.expansivity is not None
        and state_variables.density_expands(settings)
        and not is_read
    ):
        raise merged.error(
            "material.expansivity",
            "would be ignored: material.density depends on temperature, and gives the buoyancy.",
        )


def unfit(name: str, values: Any) -> str:
    """Return what is wrong with these values of a property of [material], or nothing."""
    if not np.isfinite(values).all():
        return "is not finite everywhere."
    is_fit = not declared(f"material.{name}").is_positive or (values > 0).all()
    return "" if is_fit else "must be above 0 everywhere."


def _laws(settings: Settings, merged: Merged) -> None:
    every = {name for _, law in laws_of(settings) for name in law.parameters}
    for table, law in laws_of(settings):
        _law(table, law, settings, merged)
        if foreign := [n for n in every - {*law.parameters} if formula.uses(law.formula, n)]:
            raise merged.error(
                f"{table}.formula", f"names {min(foreign)}, which is a parameter of another law."
            )


def _law(table: str, law: Viscosity, settings: Settings, merged: Merged) -> None:
    if law.law == "formula":
        if law.formula is None:
            raise merged.error(f"{table}.law", f'is "formula", so {table}.formula must give one.')
        if taken := set(law.parameters) & {*OF_LAW, "pi", "e"}:
            raise merged.error(f"{table}.parameters", f"has {min(taken)!r}, a name that is taken.")
    if law.law != "composite":
        return
    if (law.min_viscosity or 0) >= (law.max_viscosity or np.inf):
        key = max(f"{table}.min_viscosity", f"{table}.max_viscosity", key=merged.age)
        raise merged.error(key, "leaves no room between min_viscosity and max_viscosity.")
    if law.reference_temperature + (settings.physics.surface_temperature or 0) <= 0:
        raise merged.error(f"{table}.reference_temperature", "must be above absolute zero.")
    for name in ("activation_energy", "dislocation_energy"):
        if (getattr(law, name) or 0) > _MOST_ENERGY:
            raise merged.error(
                f"{table}.{name}",
                'is E/(R ΔT), and is too large. Give its unit, as "300 kJ/mol".',
            )


def _periodic(settings: Settings, merged: Merged) -> None:
    boundaries, shape = every_boundary(settings), settings.domain.shape
    for name, boundary in boundaries.items():
        if not boundary.is_periodic:
            continue
        key = key_of(settings, "boundaries", name)
        if shape not in ("box", "file") or settings.domain.gravity == "radial":
            raise merged.error(
                key,
                "is periodic, which needs a box, or a mesh with vertical gravity: joined sides "
                "share the velocity's components, which in a round domain would have to turn. "
                "Solve in the whole ring or shell.",
            )
        if not boundary.insulates:
            raise merged.error(key_of(settings, "heat", name), f"is given, but {key} is periodic.")
        for other in (each for pair in PAIRS if name in pair for each in pair):
            if not boundaries[other].is_periodic:
                raise merged.error(key, f"is periodic, so the {other} boundary must be too.")
    initial, axes = settings.initial, periodic_axes(settings)
    is_odd = any(count % 2 for mode in initial.modes for count in mode)
    if shape == "file" and boundaries["sides"].is_periodic and initial.amplitude and is_odd:
        from fem_convect.case.meshfile import read_joints

        axes = tuple(np.abs(read_joints(settings.domain).periods).argmax(axis=1))
    for mode in initial.modes if initial.amplitude else ():
        if any(mode[axis] % 2 for axis in axes if axis < len(mode)):
            raise merged.error(
                "initial.modes",
                f"holds {list(mode)}, but periodic sides need even numbers of half waves.",
            )


def _compressible(settings: Settings, merged: Merged) -> None:
    physics, terms, needs = settings.physics, heating_terms(settings), "viscosity.law"
    if ADIABATIC.holds(settings):
        is_switched = physics.approximation == "boussinesq"
        needs = f"physics.{terms[-1]}_heating" if is_switched else "physics.approximation"
        if physics.dissipation_number is None:
            raise merged.error(needs, "needs physics.dissipation_number.")
        if "shear" in terms and not physics.rayleigh and settings.units.gravity != 0:
            raise merged.error(
                "physics.rayleigh",
                "must be above 0: shear heating goes as Di/Ra. For a flow with no buoyancy, set it "
                "to 1, and material.expansivity to 0. With a boundary at a speed of 1, Di is then "
                "the Brinkman number.",
            )
        if terms and not (_is_brief(settings) or fixes_temperature_level(settings)):
            raise merged.error(
                needs, "needs a boundary with a fixed temperature, or study.end_time."
            )
    is_absolute = bool({*terms} - {"shear"}) or has_composite_law(settings)
    if is_absolute and physics.surface_temperature is None:
        raise merged.error(needs, 'needs physics.surface_temperature, as in "273 K", with [units].')
    unit = parted("physics.surface_temperature", merged.values.get("physics.surface_temperature"))[
        1
    ]
    if (physics.surface_temperature or 0) > _MOST_SURFACE_TEMPERATURE and not unit:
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


def _is_brief(settings: Settings) -> bool:
    """Return whether the study asks for no state that lasts."""
    return bool(settings.study.end_time) or is_instantaneous(settings)


def _evolution(settings: Settings, merged: Merged) -> None:
    physics = settings.physics
    if is_instantaneous(settings) and physics.prandtl < np.inf:
        raise merged.error(
            "physics.prandtl", "is finite, so the flow has inertia, and none is instantaneous."
        )
    if physics.half_life:
        is_heated = physics.internal_heating or heating_compositions(settings)
        if not (is_heated or settings.terms.heating) and settings.material.heating is None:
            raise merged.error("physics.half_life", "would be ignored: there is no heating.")
        count = len(physics.half_life) if isinstance(physics.half_life, tuple) else 1
        if count != len(physics.heating_shares or (1,)):
            raise merged.error("physics.half_life", f"needs {count} physics.heating_shares.")
    if key := evolving_key(settings):
        if not _is_brief(settings):
            raise merged.error(
                key,
                "changes in time, so it needs a transient study with study.end_time.",
            )
        if settings.solver.method == "paper":
            raise merged.error(key, "changes in time, which the paper's method does not allow.")
