"""The rock's density as our scales, buoyancies and phases.

ASPECT's force is the whole ρg. So `units.density` is the density at the top's temperature, and the
expansivity is that which gives the density its slope from there.
"""

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.aspect.algebra import (
    PRESSURE,
    TEMPERATURE,
    Term,
    Value,
    names_in,
    total,
    with_unit,
)
from fem_convect.case.aspect.data_files import as_table
from fem_convect.case.aspect.equations import Equations
from fem_convect.case.aspect.fields import Field
from fem_convect.case.aspect.geometry import Places
from fem_convect.case.aspect.rock import State
from fem_convect.case.aspect.states import States

# A step of temperature so long that a slope which is taken over it keeps all its digits.
_LONG_STEP = 1e6
# A density that depends on temperature gives all the buoyancy, so this is a mere scale, in 1/K.
_ANY_EXPANSIVITY = 3e-5
# How closely a material's density must follow a reference density that is given apart from it.
_LIKENESS = 2e-3


def write_density(equations: Equations, states: States) -> None:
    """Give a linear density by expansivities and buoyancies, and any other as a formula."""
    draft, rock = equations.draft, equations.rock
    settings, density = draft.settings, rock.density - rock.of_phases
    used = [each for each in equations.fields.carried if each.ours in names_in(density)]
    expansivity = states.on_top(rock.expansivity)
    if density == 0:
        draft.is_weightless, settings["units.gravity"] = True, 0
        settings.pop("material.gravity", None)
    if equations.is_anelastic:
        _write_anelastic(equations, used)
    elif density == 0 or _is_linear(states, density, used):
        expansivity = _write_linear(equations, states, density, used)
    else:
        if not (used or names_in(density) & {TEMPERATURE.text, PRESSURE.text}):
            density += Term("0 * T_si")  # or it would be a reference density, with no weight
        if TEMPERATURE.text in names_in(density) and expansivity <= 0:
            expansivity = _ANY_EXPANSIVITY
        settings["material.density"] = with_unit(equations.fields.bounded(density), "kg/m3")
    settings["units.density"] = with_unit(states.density, "kg/m3")
    if not equations.is_isothermal or TEMPERATURE.text in names_in(density):
        settings["units.thermal_expansivity"] = with_unit(max(expansivity, 0), "1/K")
    weight = states.density * states.on_top(equations.gravity)
    for number, phase in enumerate(rock.phases, start=1):
        slope = with_unit(phase["clapeyron"] * weight, "Pa/K")
        settings[f"phases.transition_{number}"] = phase | {"clapeyron": slope}


def _is_linear(states: States, density: Value, fields: list[Field]) -> bool:
    """Return whether a density is its scale, plus terms in T, in each field and in both."""
    warmth = states.scattered[TEMPERATURE.text] - states.surface
    amounts = [states.scattered[each.ours] for each in fields]
    slopes = (each * warmth / np.ptp(warmth) for each in (1.0, *amounts))
    table, values = np.transpose([*amounts, *slopes]), states.anywhere(density) - states.density
    misfit = np.abs(table @ np.linalg.lstsq(table, values)[0] - values).max()
    return bool(misfit <= 1e-13 * states.density + 1e-7 * np.ptp(values))


def _write_linear(equations: Equations, states: States, density: Value, used: list[Field]) -> float:
    """Add the buoyancies, and any expansivity that varies. Return the scale of expansivity."""
    cold, warm = (states.by_field(density, used, states.surface + t) for t in (0, _LONG_STEP))
    usual, *own = ((a - b) / _LONG_STEP / states.density for a, b in zip(cold, warm, strict=True))
    for field, each in zip(used, cold[1:], strict=True):
        if extra := _difference(each, cold[0]):
            equations.fields.table(field)["buoyancy"] = with_unit(extra, "kg/m3")
    changes = (_difference(each, usual) * f.value for f, each in zip(used, own, strict=True))
    expansivity, scale = usual + total(changes), usual if usual > 0 else max([0.0, *own])
    if expansivity != scale:
        equations.draft.settings["material.expansivity"] = with_unit(expansivity, "1/K")
    return scale


def _difference(one: float, other: float) -> float:
    """Return a difference without the digits that rounding has spoilt."""
    return float(f"{one - other:.10g}") if abs(one - other) > 1e-12 * abs(one) else 0.0


def _write_anelastic(equations: Equations, used: list[Field]) -> None:
    """Give the reference density, which the buoyancy and the heat equation both have."""
    draft, reference, settings = equations.draft, equations.reference, equations.draft.settings
    section, column = draft.root / "Formulation", draft.geometry.column(reference.depths)
    state = State(reference.temperature, reference.pressure, reference)
    own = equations.material.properties(state).density
    if equations.rock.phases or used:
        section.lack("Formulation", "this approximation with changes of phase or compositions.")
    elif not np.allclose(draft.sampled(own, column), reference.densities, rtol=_LIKENESS):
        section.lack("Formulation", "a reference density that is not the material's own.")
    is_truncated = PRESSURE.text not in names_in(equations.rock.density)
    settings["physics.approximation"] = "truncated-anelastic" if is_truncated else "anelastic"
    if not is_truncated:
        section.remark("The buoyancy of pressure follows from the slope of the reference density.")
    rows = reference.rows or (reference.depths[::20], reference.densities[::20])
    settings["material.density"] = as_table(*rows, "kg/m3")
    if table := equations.material.tables.get("thermal_expansivity"):
        settings["material.expansivity"] = as_table(*table, "1/K")


def initial_weights(equations: Equations, states: States, places: Places) -> Floats | None:
    """Return the weight of a m³ of rock at some places at time 0, or None if a file decides it."""
    draft, density = equations.draft, equations.rock.density
    if PRESSURE.text in names_in(density):
        section, key = (
            draft.root / "Boundary traction model",
            "Prescribed traction boundary indicators",
        )
        section.lack(key, "the lithostatic pressure of rock that it compresses.")
    is_warm = TEMPERATURE.text in names_in(density)
    if equations.fields.reads_data(density) or (
        is_warm and draft.has_data(equations.temperatures.initial)
    ):
        return None
    return states.at_start(density * equations.gravity, places)
