"""ASPECT's heat equation as our scales, properties, sources and boundary conditions.

Ours has the density of [units]. Where ASPECT's has another, the heat capacity makes up for it.
"""

from typing import Any

import numpy as np

from fem_convect.case.aspect.algebra import TIME, Term, Value, compared, names_in, total, with_unit
from fem_convect.case.aspect.data_files import as_table
from fem_convect.case.aspect.equations import Equations
from fem_convect.case.aspect.flow_boundaries import by_side
from fem_convect.case.aspect.heating import ADIABATIC, LATENT, SHEAR
from fem_convect.case.aspect.states import States

# A property that varies by less than this part of itself is uniform.
_UNIFORM = 1e-8
# The greatest rise of temperature by heating that is taken as the scale, in K.
_HOTTEST = 1e4


def write_heat(equations: Equations, states: States, span: float) -> float:
    """Add the heat equation of a run that lasts so many seconds. Return its typical diffusivity."""
    draft, rock, settings = equations.draft, equations.rock, equations.draft.settings
    settings["physics.surface_temperature"] = with_unit(states.surface, "K")
    if equations.is_isothermal:
        settings["units.temperature_drop"] = 0
        return 0.0
    by_volume = equations.heat_density * rock.heat_capacity
    own = rock.heat_capacity if equations.is_anelastic else by_volume / states.density
    capacity = _typical(equations, states, "heat_capacity", own, "J/kg/K")
    if table := equations.is_anelastic and equations.material.tables.get("specific_heat"):
        settings["material.heat_capacity"] = as_table(*table, "J/kg/K")
    if not capacity > 0:
        section = draft.root / "Material model"
        raise section.error("Model name", "has no heat capacity, or no density.")
    own = rock.diffusivity * by_volume if rock.conductivity is None else rock.conductivity
    conductivity = _typical(equations, states, "conductivity", own, "W/m/K")
    diffusivity = conductivity / (states.density * capacity)
    # The rise of temperature for each W/m² that is put in, by the end or in the steady state.
    depth = draft.geometry.depth
    resistance = min(span / (states.density * capacity * depth), depth / (conductivity or 1e-300))
    settings["units.heat_capacity"] = with_unit(capacity, "J/kg/K")
    settings["units.thermal_diffusivity"] = with_unit(diffusivity, "m2/s")
    settings["units.temperature_drop"] = with_unit(_drop(equations, states, resistance), "K")
    settings["initial.temperature"] = with_unit(equations.temperatures.initial, "K")
    conditions = {w: _condition(equations, w, bool(diffusivity)) for w in draft.geometry.walls}
    by_side(draft, "heat", conditions, "insulating")
    _write_sources(equations)
    return diffusivity


def _typical(equations: Equations, states: States, name: str, value: Value, unit: str) -> float:
    """Return a property's typical value. If it varies, give it as a formula too."""
    values, usual = states.anywhere(value), states.on_top(value)
    if np.ptp(values) > _UNIFORM * np.abs(values).max():
        bounded = equations.fields.bounded(value)
        equations.draft.settings[f"material.{name}"] = with_unit(bounded, unit)
    return usual if usual > 0 else float(np.abs(values).mean())


def _drop(equations: Equations, states: States, resistance: float) -> float:
    """Return the scale of temperature: the drop across the layer, or else the likely range."""
    draft, given, spread = equations.draft, equations.temperatures, states.hottest - states.coldest
    top, bottom = given.held.get("top"), given.held.get("bottom")
    if isinstance(top, float) and isinstance(bottom, float) and abs(bottom - top) > spread / 10:
        return abs(bottom - top)
    heat = total(v for name, v in equations.sources.items() if name not in (SHEAR, ADIABATIC))
    fluxes = [draft.geometry.depth * states.anywhere(heat)]
    fluxes += [draft.sampled(v, draft.geometry.on(wall)) for wall, v in given.fluxes.items()]
    flux = sum(float(np.abs(each).mean()) for each in fluxes)
    rise = min(flux * resistance, _HOTTEST) if flux else 0.0
    return float(f"{max(spread, rise) or states.surface / 10 or 1:.3g}")


def _condition(equations: Equations, wall: str, conducts: bool) -> Any:
    """Return the thermal condition of one boundary."""
    draft, given = equations.draft, equations.temperatures
    if wall in draft.geometry.periodic:
        return "insulating"
    is_passable, flux = wall in equations.boundaries.passable, given.fluxes.get(wall, 0.0)
    natural = {"flux": with_unit(flux, "W/m2") if flux else 0}
    if wall not in given.held:
        return natural if is_passable or flux else "insulating"
    held = with_unit(given.held[wall], "K")
    if given.holds_outflow or not is_passable:
        return held
    if not conducts:
        return {"inflow": held}
    outflow = equations.boundaries.given_outflow(wall)
    if outflow is None or TIME.text in names_in(outflow):
        (draft.root / "Boundary temperature model").lack(
            "Allow fixed temperature on outflow boundaries",
            "a fixed temperature on parts of a boundary that change with the flow.",
        )
        return held
    if isinstance(leaves := draft.settled(compared(outflow, ">", 0.0), wall), Term):
        return [{"where": leaves.text} | natural, held]
    return natural if leaves else held


def _write_sources(equations: Equations) -> None:
    """Switch on those of our terms that are ASPECT's too, and give the rest as a formula."""
    draft, sources, is_anelastic = equations.draft, dict(equations.sources), equations.is_anelastic
    is_simplified = "vertical_velocity_si" in names_in(sources.get(ADIABATIC, 0.0))
    switches = {
        SHEAR: SHEAR in sources and not draft.is_weightless,  # ours is scaled by Ra
        ADIABATIC: is_anelastic and is_simplified,
        LATENT: LATENT in sources and bool(equations.rock.phases),
    }
    for name, is_on in switches.items():
        if is_on != is_anelastic:
            draft.settings[f"physics.{name.split()[0]}_heating"] = is_on
    if (heat := total(v for name, v in sources.items() if not switches.get(name))) != 0:
        is_plain = not isinstance(heat, Term) and heat > 0
        key = "physics.internal_heating" if is_plain else "material.heating"
        draft.settings[key] = with_unit(heat, "W/m3")
